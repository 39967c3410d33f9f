"""One round of the search: unknown polynomials in fixed coordinates, and the steps that move them."""

from dataclasses import replace
from typing import Any

import numpy as np

from cbc_filter.algebra.exact import dot, dyadic, ring
from cbc_filter.certificate.checker import least_rounding
from cbc_filter.certificate.claim import Claim
from cbc_filter.certificate.obligations import Candidate, obligations
from cbc_filter.certificate.setting import Setting, inverse
from cbc_filter.problem import Problem
from cbc_filter.synthesis.framing import Collapsed, Level, chart, shape_of
from cbc_filter.synthesis.geometry import Ruler
from cbc_filter.synthesis.grids import symmetric_monomials
from cbc_filter.synthesis.relaxation import Constraint, Relaxation, Step
from cbc_filter.synthesis.solvers import Solver
from cbc_filter.synthesis.symbolic import Algebra, Evaluator, Unknown
from cbc_filter.synthesis.symmetry import Symmetry

import os
# An uncertain term's size, as a share of the barrier's typical change, decides how it is bounded.
_TINY_TERM = 1e-3  # a constant will do
_LARGE_TERM = 1e-2  # worth trying sign by sign
_ROOM = 1.2  # of the frame's ball, over the set's radius


class Round:
    """The unknowns of `claim` at `level`. `constant_rate` asks for a control barrier function instead."""

    def __init__(self, problem: Problem, claim: Claim, level: Level, symmetry: Symmetry, solver: Solver, constant_rate: bool = False) -> None:
        self.start, self.symmetry, self.solver = claim, symmetry, solver
        self.setting = Setting(problem, claim.model, claim.frame)
        self.algebra = Algebra(self.setting.n)
        self.shape = shape_of(claim)
        self.barrier = self._unknown(level.barrier)
        self.barrier.assign(claim.barrier)
        self.controller = self._laws(level.controller, claim.controller)
        held = self.setting.dt is not None and not problem.discrete
        self.drift = self._laws(level.controller, claim.drift) if held and level.drift else []
        self.reach, self.rounding = self._unknown(0), self._unknown(0)
        self.bounds: dict[str, Unknown] = {}
        self._ruler = Ruler(self.barrier.exponents)
        self._refresh()

        self._choose_bounds(level)
        self.obligations = obligations(self.setting, self._candidate(lambda name, *_: self._bound(name)))
        varied = [self.barrier, *self.controller, *self.drift, *self.bounds.values()]
        self.relaxation = Relaxation(self.algebra, symmetry.group, varied, self.shape)
        for obligation in self.obligations:
            self.relaxation.require(obligation, constant_rate=constant_rate and obligation.name.startswith("barrier at"))

    @property
    def volume(self) -> float:
        return self.shape.volume * abs(float(np.linalg.det(chart(self.start)[1])))

    @property
    def worst(self) -> Constraint:
        return max(self.relaxation.constraints, key=lambda constraint: constraint.violation)

    @property
    def distortion(self) -> float:
        """How far the set has moved from being a unit ball: 1 at the round's start."""
        radii = np.sqrt(abs(np.linalg.eigvalsh(self.shape.spread(np.zeros(self.setting.n), self.symmetry.group))))
        return float(max(radii.max(), 1 / radii.min()))

    def step(self, *, barrier: bool = True, controller: bool = True, multipliers: bool = True, **options: float) -> Step:
        """Take a step of `Relaxation.step` in the chosen unknowns and the bounds."""
        free = [*self.bounds.values()]
        free += [self.barrier] * barrier + [*self.controller, *self.drift] * controller
        free += [*self.relaxation.multipliers.values()] * multipliers
        step = self.relaxation.step(self.solver, [u for u in free if len(u.value)], self.shape, self.barrier, **options)
        shape = self._ruler(self.barrier.value, float(self.reach.value[0]))
        if shape is None or not shape.volume > 0:
            raise Collapsed
        self.shape = shape
        return step

    def make_room(self) -> None:
        """Fit the frame's ball and the rounding margin to the present set and controller."""
        self._refresh()

    def claim(self) -> Claim:
        """The present values, rounded to rationals."""
        points = np.vstack([np.zeros(self.setting.n), self.shape.interior])
        inner = points[Evaluator(points)(self.algebra(self.barrier)).value.argmax()]
        controller, reach = self._rounded(self.controller), dyadic(self.reach.value[0], 20)
        return replace(
            self.start,
            frame=replace(self.start.frame, reach=reach),
            barrier=self.barrier.rounded(),
            controller=controller,
            drift=self._rounded(self.drift),
            rounding=self._least_rounding(1 + 2**-10),
            hold_axes=self.symmetry.mixing,
            bounds={name: unknown.rounded() for name, unknown in self.bounds.items()},
            interior=tuple(dyadic(value, 20) for value in inner),
        )

    def _refresh(self) -> None:
        self.reach.value = np.array([float(dyadic(_ROOM * self.shape.radius, 20))])
        self.rounding.value = np.array([float(self._least_rounding(1.5))])

    def _least_rounding(self, factor: float) -> Any:
        least = least_rounding(self.setting, self._rounded(self.controller), dyadic(self.reach.value[0], 20))
        return dyadic(float(least) * factor, 40)

    def _unknown(self, degree: int, character: Any = 0, scale: float = 1.0) -> Unknown:
        exponents = symmetric_monomials(self.symmetry.group, degree, character)
        return Unknown(exponents, np.zeros(len(exponents)), scale)

    def _laws(self, degree: int, values: Any) -> list[Unknown]:
        """One unknown per mixed input, starting from the scaled inputs `values` if there are any."""
        unknowns = [self._unknown(degree, character) for character in self.symmetry.inputs]
        if values:
            for unknown, row in zip(unknowns, inverse(self.symmetry.mixing), strict=True):
                unknown.assign(dot(values, row))
        return unknowns

    def _mixed(self, laws: list[Any]) -> tuple[Any, ...]:
        return tuple(dot(laws, row) for row in self.symmetry.mixing) if laws else ()

    def _rounded(self, laws: list[Unknown]) -> tuple[Any, ...]:
        return self._mixed([law.rounded() for law in laws])

    def _candidate(self, bound: Any) -> Candidate:
        algebra = self.algebra
        return Candidate(
            barrier=algebra(self.barrier),
            controller=self._mixed([algebra(law) for law in self.controller]),
            drift=self._mixed([algebra(law) for law in self.drift]),
            hold_axes=self.symmetry.mixing,
            rounding=algebra(self.rounding) if self.setting.sampled else algebra(0),
            reach=algebra(self.reach),
            constant=self._constant,
            bound=bound,
        )

    def _constant(self, name: str) -> Any:
        if name not in self.bounds:
            self.bounds[name] = self._unknown(0)
            self.bounds[name].assign(self.start.bounds.get(name, ring(self.setting.n).constant(dyadic(0.05, 10))))
        return self._bound(name)

    def _bound(self, name: str) -> Any:
        return self.algebra(self.bounds[name]) if name in self.bounds else None

    def _choose_bounds(self, level: Level) -> None:
        """Make a bound for each uncertain term, but for the largest few, whose signs are tried one by one."""
        at = Evaluator(self.shape.boundary[:: max(1, len(self.shape.boundary) // 200)])
        found: dict[str, tuple[float, float]] = {}

        def size(value: Any) -> float:
            return float(np.sqrt(np.mean(at(self.algebra(value)).value ** 2)))

        def note(name: str, slope: Any, radius: Any) -> Any:
            found[name] = size(slope * radius), size(slope)
            return self.algebra(0)

        listed = obligations(self.setting, self._candidate(note))
        typical = max((size(each.claim) for each in listed if each.name.startswith("barrier at")), default=1.0)
        splits = level.splits
        for name, (effect, slope) in sorted(found.items(), key=lambda item: -item[1][0]):
            share = effect / (1.0 if name.startswith("noise") else max(typical, 1e-300))
            if splits and (share > _LARGE_TERM or name.startswith("landing")) and not name.startswith("noise"):
                splits -= 1
                continue
            degree = 0 if share < _TINY_TERM or name.startswith("noise") else min(level.barrier, int(os.environ.get("BD", 4)))
            self.bounds[name] = self._unknown(degree, scale=slope or 1.0)
            self.bounds[name].value[0] = 0.0
