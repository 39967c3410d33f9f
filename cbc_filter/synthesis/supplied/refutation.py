"""Searches for a state at which a supplied barrier is wrong. Sampling finds it, and exact arithmetic confirms it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations, pairwise, product
from typing import Any

import numpy as np
import sympy
from flint import fmpq, fmpq_mat

from cbc_filter.algebra.enclosure import enclose
from cbc_filter.algebra.exact import Poly, dot, from_expression, magnitude, rational, ring
from cbc_filter.algebra.numeric import Array, Polynomials
from cbc_filter.certificate.claim import unscaled
from cbc_filter.errors import InputError
from cbc_filter.problem import Problem

_SAMPLES = 20_000
_MOST_CORNERS = 64


@dataclass(frozen=True)
class Counterexample:
    state: Array
    reason: str


class Refuter:
    """Tries the conditions on `barrier` and `controller` (or on every admissible input, for None) in turn."""

    def __init__(self, problem: Problem, barrier: sympy.Expr, controller: Sequence[sympy.Expr] | None) -> None:
        self.problem, self.barrier, self.controller = problem, barrier, controller
        self.rng, self.n = np.random.default_rng(0), len(problem.states)
        self.box = np.array(problem.box, float)
        self.middle, self.half = self.box.mean(1), np.ptp(self.box, axis=1) / 2
        ranges = [
            (rational(c) - rational(h), rational(c) + rational(h)) for c, h in zip(self.middle, self.half, strict=True)
        ]
        self._scaled = dict(zip(problem.state_symbols, unscaled(ranges, ring(self.n).gens()), strict=True))
        self.height = self._numeric([barrier])
        self.gradient = [barrier.diff(symbol) for symbol in problem.state_symbols]
        self.initial = problem.sample_initial(self.rng, 2000)
        spans = np.repeat([1, 1.1, 1.5, 4], _SAMPLES // 4)[:, None]
        self.states = np.vstack(
            [self.initial, self.middle + self.half * spans * self.rng.uniform(-1, 1, (_SAMPLES, self.n))]
        )

    def find(self) -> Counterexample | None:
        return next(self._counterexamples(), None)

    def _counterexamples(self) -> Iterator[Counterexample]:
        problem = self.problem
        for inequality in problem.safe:
            yield from self._breach(
                inequality.expression, f"the barrier is >= 0 at a state that breaks {inequality.text}"
            )
        state = self._worst(self.initial, lambda x: np.where(problem.is_initial(x), self.height(x)[:, 0], np.inf))
        initial = problem.initial and all(self._at(each.expression, state) >= 0 for each in problem.initial)
        if initial and self._at(self.barrier, state) < 0:
            yield Counterexample(state, "the barrier is negative at an initial state")
        if self.controller:
            laws = dict(zip(problem.input_symbols, self.controller, strict=True))
            for text, limit in _limits(problem):
                yield from self._breach(
                    limit.xreplace(laws), f"the controller breaks {text} at a state where the barrier is >= 0"
                )
        yield from self._escape_by_step() if problem.discrete else self._escape_by_flow()

    def _numeric(self, expressions: Sequence[sympy.Expr]) -> Callable[[Array], Array]:
        polys = Polynomials.of([from_expression(expression, self._scaled) for expression in expressions])
        return lambda x: polys((x - self.middle) / self.half)

    def _point(self, state: Array) -> dict[Any, Poly]:
        return {s: ring(1).constant(rational(float(x))) for s, x in zip(self.problem.state_symbols, state, strict=True)}

    def _at(self, expression: sympy.Expr, state: Array) -> fmpq:
        return from_expression(expression, self._point(state))(fmpq(0))

    def _worst(self, states: Array, score: Callable[[Array], Array]) -> Array:
        """A state of low `score`: the best of `states`, improved by ever nearer random tries."""
        for spread in np.geomspace(0.2, 1e-4, 16):
            best = states[np.argsort(np.nan_to_num(score(states), nan=np.inf))[:10]]
            states = np.vstack(
                [best, np.repeat(best, 40, 0) + spread * self.half * self.rng.normal(size=(40 * len(best), self.n))]
            )
        return best[0]

    def _breach(self, limit: sympy.Expr, reason: str) -> Iterator[Counterexample]:
        """A state with barrier >= 0 and `limit` < 0."""
        both = self._numeric([-self.barrier, limit])
        sizes = abs(both(self.states[: len(self.initial) + _SAMPLES // 4])).mean(0) + 1e-300
        state = self._worst(self.states, lambda x: (both(x) / sizes).max(1))
        if self._at(self.barrier, state) >= 0 > self._at(limit, state):
            yield Counterexample(state, reason)

    def _outcomes(self, x: Array, inputs: Array, value: Callable[[Array], Array]) -> Array:
        """For each corner of the disturbances, the best `value` of the dynamics over `inputs`, or the controller's."""
        tries = [self._laws(x)] if self.controller else [np.tile(u, (len(x), 1)) for u in inputs]
        return np.array(
            [
                np.max([value(self.problem.evaluate(x, u, np.array(d, float))) for u in tries], axis=0)
                for d in self._winds()
            ]
        )

    def _laws(self, x: Array) -> Array:
        return self._numeric(self.controller or [])(x)

    def _winds(self) -> list[tuple[Fraction, ...]]:
        ranges = list(self.problem.disturbances.values())
        if 2 ** len(ranges) <= _MOST_CORNERS:
            return list(product(*ranges))
        picks = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, len(ranges)))
        return [tuple(pair[side] for pair, side in zip(ranges, row, strict=True)) for row in picks]

    def _negative(
        self, expression: sympy.Expr, states: Mapping[Any, Poly], wind: int, inputs: Sequence[Sequence[Any]]
    ) -> bool:
        """Whether `expression` is surely negative under the controller, or else for each entry of `inputs`."""
        problem, zero = self.problem, next(iter(states.values())) * 0
        values = {
            **states,
            **{s: zero + rational(d) for s, d in zip(problem.disturbance_symbols, self._winds()[wind], strict=True)},
        }
        if self.controller:
            expression = expression.xreplace(dict(zip(problem.input_symbols, self.controller, strict=True)))
            inputs = [[0] * len(problem.inputs)]
        for choice in inputs:
            try:
                bound = enclose(
                    expression, values | {s: zero + u for s, u in zip(problem.input_symbols, choice, strict=True)}
                )
            except InputError:
                return False
            centre = bound.polynomial(*[fmpq(0)] * zero.context().nvars())
            if centre + magnitude(bound.polynomial - centre) + bound.radius >= 0:
                return False
        return True

    def _subject(self) -> str:
        return "the controller" if self.controller else "every admissible input"

    def _escape_by_flow(self) -> Iterator[Counterexample]:
        """A point of the boundary where the barrier falls. It lies between two states a hair apart."""
        corners, slopes = _input_corners(self.problem), self._numeric(self.gradient)
        floats = np.array(corners, float)

        def onto_edge(x: Array) -> Array:
            for _ in range(12):
                direction = slopes(x) * self.half**2
                x = x - self.height(x) * direction / ((direction * slopes(x)).sum(1, keepdims=True) + 1e-300)
            return x

        def rates(x: Array) -> Array:
            return self._outcomes(x, floats, lambda velocity: (slopes(x) * velocity).sum(1))

        def score(x: Array) -> Array:
            x = onto_edge(x)
            size = np.linalg.norm(slopes(x) * self.half, axis=1)
            return np.where(abs(self.height(x)[:, 0]) < 1e-10 * size, rates(x).min(0) / size, np.inf)

        state = onto_edge(self._worst(self.states[::4], score)[None])
        normal = slopes(state)[0] * self.half
        if not np.isfinite(offset := 1e-9 * self.half * normal / np.linalg.norm(normal)).all():
            return
        inner, outer, t = state[0] + offset, state[0] - offset, ring(1).gens()[0]
        if self._at(self.barrier, inner) >= 0 > self._at(self.barrier, outer):
            ends = zip(self._point(inner).items(), self._point(outer).values(), strict=True)
            segment = {symbol: (a + b) / 2 + t * (a - b) / 2 for (symbol, a), b in ends}
            if self._negative(dot(self.gradient, self.problem.dynamics), segment, int(rates(state).argmin()), corners):
                yield Counterexample(inner, f"under {self._subject()} the barrier can fall at a state of its boundary")

    def _escape_by_step(self) -> Iterator[Counterexample]:
        """A state with barrier >= 0 whose next state has barrier < 0."""
        problem, m = self.problem, len(self.problem.inputs)
        cells = max(1, int(16 ** (1 / m)))
        edges = [
            [rational(low + (high - low) * Fraction(k, cells)) for k in range(cells + 1)]
            for low, high in problem.inputs.values()
        ]
        floats = np.array(list(product(*edges)), float)

        def heights(x: Array) -> Array:
            return self._outcomes(x, floats, lambda after: self.height(after)[:, 0])

        state = self._worst(self.states[::4], lambda x: np.maximum(heights(x).min(0), -self.height(x)[:, 0]))
        point = {s: ring(m).constant(rational(float(x))) for s, x in zip(problem.state_symbols, state, strict=True)}
        parts = [unscaled(cell, ring(m).gens()) for cell in product(*(map(pairwise, edges)))]
        after = self.barrier.xreplace(dict(zip(problem.state_symbols, problem.dynamics, strict=True)))
        if self._at(self.barrier, state) >= 0 and self._negative(
            after, point, int(heights(state[None]).argmin()), parts
        ):
            yield Counterexample(
                state, f"under {self._subject()} one step can lead from this state to a negative barrier"
            )


def _limits(problem: Problem) -> list[tuple[str, sympy.Expr]]:
    """Each input constraint's text, and an expression that it keeps >= 0."""
    limits = [(each.text, each.expression) for each in problem.input_set]
    for symbol, (low, high) in zip(problem.input_symbols, problem.inputs.values(), strict=True):
        limits.append((f"{symbol} >= {float(low):g}", symbol - sympy.Rational(low)))
        limits.append((f"{symbol} <= {float(high):g}", sympy.Rational(high) - symbol))
    return limits


def _input_corners(problem: Problem) -> list[list[fmpq]]:
    """The exact vertices of the input set."""
    if not problem.input_set:
        return [list(map(rational, corner)) for corner in product(*problem.inputs.values())]
    m = len(problem.inputs)
    zero, values = [fmpq(0)] * m, dict(zip(problem.input_symbols, ring(m).gens(), strict=True))
    rows, corners = [from_expression(limit, values) for _, limit in _limits(problem)], []
    for chosen in combinations(rows, m):
        matrix = fmpq_mat([[row.derivative(k)(*zero) for k in range(m)] for row in chosen])
        if matrix.det():
            corner = matrix.solve(fmpq_mat([[-row(*zero)] for row in chosen])).entries()
            if corner not in corners and all(row(*corner) >= 0 for row in rows):
                corners.append(corner)
    return corners
