"""Functions on a box, as `algebra.linearised` has them, for equations that are too long to compile as one formula.

They are recorded as a list of steps, which `run` carries out with each step's slopes in one vector. A step is
factor * a * b + c, or a rule applied to a, where a, b and c are slots that hold earlier results.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from cbc_filter.algebra.numbers import ROUNDING, UPWARD
from cbc_filter.algebra.numeric import Array
from cbc_filter.compiler.routines import Formula

VALUE, ROUGH, ERROR, DEVIATION = range(4)
_ZERO, _ONE, _FIRST = range(3)  # slots; the variables follow
_PLAIN = -1  # in place of a rule's number
_LANES = 8


class _Step(NamedTuple):
    rule: int
    a: int
    b: int
    c: int
    factor: float


@dataclass(frozen=True, eq=False)
class Term:
    """factor * a * b, which is not yet a step. It stands in for a `Linearised`, while a tape is recorded."""

    domain: "Tape"
    factor: Fraction
    a: int
    b: int
    support: frozenset[int]  # the variables that it depends on
    curved: bool

    def scaled(self, factor: Fraction) -> "Term":
        return Term(self.domain, self.factor * factor, self.a, self.b, self.support, self.curved)

    def __mul__(self, other: "Term") -> "Term":
        (left, a), (right, b) = self._single(), other._single()
        curved = self.curved or other.curved or bool(self.support and other.support)
        return Term(self.domain, left * right, a, b, self.support | other.support, curved)

    def __add__(self, other: "Term") -> "Term":
        product, rest = (self, other) if other.factor == 1 and _ONE in (other.a, other.b) else (other, self)
        slot = self.domain.record(_Step(_PLAIN, product.a, product.b, rest.slot(), float(product.factor)))
        return Term(self.domain, Fraction(1), slot, _ONE, self.support | other.support, self.curved or other.curved)

    def through(self, name: str) -> "Term":
        slot = self.domain.record(_Step(self.domain.rule(name), self.slot(), _ONE, _ZERO, 1.0))
        return Term(self.domain, Fraction(1), slot, _ONE, self.support, True)

    def slot(self) -> int:
        factor, slot = self._single()
        return slot if factor == 1 else self.domain.record(_Step(_PLAIN, slot, _ONE, _ZERO, float(factor)))

    def _single(self) -> tuple[Fraction, int]:
        """As a multiple of one slot."""
        if _ONE in (self.a, self.b):
            return self.factor, self.b if self.a == _ONE else self.a
        return Fraction(1), self.domain.record(_Step(_PLAIN, self.a, self.b, _ZERO, float(self.factor)))


class Tape:
    """`functions` of `count` variables. `formula_of` gives a rule's formula, from (a, r) to (value, slope, bend)."""

    def __init__(
        self, functions: Callable[[Sequence[Any]], list[Any]], count: int, formula_of: Callable[[str], Formula]
    ) -> None:
        self._count = count
        self._steps: dict[_Step, int] = {}
        self._names: list[str] = []
        self.terms: list[Term] = functions(
            [Term(self, Fraction(1), _FIRST + j, _ONE, frozenset([j]), False) for j in range(count)]
        )
        outputs = [term.slot() for term in self.terms]
        self.columns = sorted(set[int]().union(*(term.support for term in self.terms)))  # the variables with a lane
        self.lanes, self.length = max(-(-len(self.columns) // _LANES), 1) * _LANES, len(self._steps)
        self.variables = tuple((lane, j, _FIRST + j) for lane, j in enumerate(self.columns))
        self.rules = tuple(enumerate(map(formula_of, self._names)))
        self._lay_out(outputs)

    def constant(self, value: Fraction) -> Term:
        return Term(self, value, _ONE, _ONE, frozenset(), False)

    def rule(self, name: str) -> int:
        self._names += [name] * (name not in self._names)
        return self._names.index(name)

    def record(self, step: _Step) -> int:
        return self._steps.setdefault(step, _FIRST + self._count + len(self._steps))

    def _lay_out(self, outputs: list[int]) -> None:
        """Each row of `steps` is (rule, a, b, c, result, whether its deviation is used). Slots are used again."""
        fixed = _FIRST + self._count
        last = {slot: k for k, step in enumerate(self._steps) for slot in step[1:4]} | dict.fromkeys(outputs, -1)
        measured = {slot for step in self._steps for slot in step[1:3] if step.rule != _PLAIN or _ONE not in step[1:3]}
        home, free, rows, self.slots = {slot: slot for slot in range(fixed)}, list[int](), [], fixed
        for k, (step, slot) in enumerate(self._steps.items()):
            free += [home[each] for each in set(step[1:4]) if each >= fixed and last[each] == k]
            home[slot] = free.pop() if free else self.slots
            self.slots = max(self.slots, home[slot] + 1)
            rows.append([step.rule, *(home[each] for each in (*step[1:4], slot)), slot in measured])
        self.steps, self.factors = np.array(rows, int).reshape(-1, 6), np.array([step.factor for step in self._steps])
        self.outputs = np.array([home[slot] for slot in outputs], int)


def run(tape: Tape, centre: Array, radii: Array, parts: Array, slopes: Array) -> None:
    """Write each function's parts and slopes. A deviation that is not used is left as 0, and only multiplies 0."""
    held, rows, reach = np.empty((tape.slots, 4)), np.empty((tape.slots, tape.lanes)), np.zeros(tape.lanes)
    held[_ZERO], held[_ONE], rows[_ZERO], rows[_ONE] = 0.0, 0.0, 0.0, 0.0
    held[_ONE, VALUE], tangent = 1.0, np.empty(3)
    for lane, j, slot in tape.variables:
        reach[lane], rows[slot] = radii[j], 0.0
        rows[slot, lane] = 1.0
        _write(held[slot], centre[j], radii[j], 0.0)
        held[slot, DEVIATION] = radii[j]
    for k in range(tape.length):
        step, factor = tape.steps[k], tape.factors[k]
        a, b, c, result = held[step[1]], held[step[2]], held[step[3]], held[step[4]]
        if step[0] == _PLAIN:
            left, right = factor * b[VALUE], factor * a[VALUE]
            row = left * rows[step[1]] + right * rows[step[2]] + rows[step[3]]
            product, rough = left * a[VALUE], abs(left) * a[ROUGH] + abs(right) * b[ROUGH] + c[ROUGH]
            error = abs(left) * a[ERROR] + abs(right) * b[ERROR] + abs(factor) * a[DEVIATION] * b[DEVIATION] + c[ERROR]
            _write(result, product + c[VALUE], rough, error + ROUNDING * (abs(product) + abs(c[VALUE]) + rough))
        else:
            for number, rule in tape.rules:
                if number == step[0]:
                    rule(a[VALUE], a[DEVIATION], tangent)
            row, rough = tangent[1] * rows[step[1]], abs(tangent[1]) * a[ROUGH]
            error = abs(tangent[1]) * a[ERROR] + tangent[2]
            _write(result, tangent[0], rough, error + ROUNDING * (abs(tangent[0]) + rough))
        rows[step[4]] = row
        if step[5]:
            result[DEVIATION] = (abs(row) @ reach + result[ERROR]) * UPWARD
    for i in range(len(tape.outputs)):
        parts[i], slopes[i] = held[tape.outputs[i]], rows[tape.outputs[i]]


def _write(parts: Array, value: float, rough: float, error: float) -> None:
    parts[VALUE], parts[ROUGH], parts[ERROR], parts[DEVIATION] = value, rough, error, 0.0
