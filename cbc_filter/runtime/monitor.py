"""Telling from one observed step whether the plant has departed from the certificate's model."""

from fractions import Fraction
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate import Certificate
from cbc_filter.certificate.allowances import ROUNDING, UPWARD
from cbc_filter.compiler.graph import (
    TRUE,
    Condition,
    Value,
    absolute,
    any_of,
    difference,
    flags,
    maximum,
    minimum,
    nonnegative,
    sizes,
    total,
    variables,
)
from cbc_filter.compiler.program import Program
from cbc_filter.compiler.stage import Stage
from cbc_filter.runtime.assurance import surely_unsafe
from cbc_filter.runtime.bound.barrier import locate
from cbc_filter.runtime.bound.step import StepBound, model_error
from cbc_filter.runtime.bound.suprema import bounds, slopes, term_sizes
from cbc_filter.runtime.model import ScaledModel, U, V, X, Z, at


class Finding(NamedTuple):
    """What a reading shows. For a batch, each field is an array with an entry per row.

    `inside` (the certified set) and `unsafe` hold of every state that fits the reading. `mismatch` says that the step
    to it contradicts the model, and is false if that step was not `judged`.
    """

    barrier: Any
    inside: Any
    unsafe: Any
    judged: Any = False
    mismatch: Any = False


finding = partial(tuple.__new__, Finding)  # from all five fields, in half the constructor's time


class Monitor:
    """Judges a step by three tests. The model holds only in its box, so each needs a reason why the path stays there.

    1. The next state is in the enclosure that the filter relies on, if all of that lies in the box.
    2. Otherwise it is in a cruder one, if the action was `filtered` at a state that may be in the certified set.
    3. It is in the certified set, if the first state was known to be `held` there.

    The first two need the `period` of a differential equation. States are (n,) or (batch, n).
    """

    def __init__(self, certificate: Certificate, period: Fraction | None) -> None:
        self._certificate, self._period = certificate, period
        self._plant = plant = ScaledModel(certificate)
        self._given, self._out = np.empty(plant.m + plant.n + 2), np.empty(5)
        self._action, self._after, known = np.split(self._given, [plant.m, -2])
        self._known: Any = known.data  # which takes a bool faster than NumPy does

    def look(self, state: Array) -> Finding:
        """What a reading shows by itself."""
        rows = state.shape[:-1]
        idle = np.zeros((*rows, self._plant.m))
        return Finding(*self.judge(np.zeros_like(state), idle, state, filtered=False, held=False)[:3])

    def judge(self, state: Array, action: Array, after: Array, filtered: Any, held: Any) -> Finding:
        """What the reading `after` shows, one period from the finite `state`."""
        found: Any
        if state.ndim == 1:
            self._action[...], self._after[...], self._known[0], self._known[1] = action, after, filtered, held
            self._program.one(state, self._given, self._out)
            found = self._out.tolist()
        else:
            out, known = np.empty((len(state), 5)), (np.broadcast_to(flag, len(state)) for flag in (filtered, held))
            self._program.many(state, np.column_stack((action, after, *known)), out)
            found = out.T
        barrier, inside, unsafe, judged, mismatch = found
        return finding((barrier, inside >= 0, unsafe >= 0, judged >= 0, mismatch >= 0))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._certificate, self._period)

    @cached_property
    def _program(self) -> Program:
        plant = self._plant
        x, u, after, known = variables(plant.n), variables(plant.m), variables(plant.n), variables(2)
        filtered, held = (nonnegative(bit - 0.5) for bit in known)
        location = locate(plant, X(after))
        tests = [(held, location.maybe_inside)]  # (whether it applies, whether it is passed)
        if self._period or plant.problem.discrete:
            z, v, end = plant.z(X(x)), plant.v(U(u)), plant.z(X(after))
            admissible = nonnegative(*difference(1 + plant.input_error, sizes(v)))
            in_box, centre, radius = _enclosure(StepBound(plant, self._period), z, v)
            tests.append((admissible & in_box, _near(plant, end, centre, radius)))
            from_set = admissible & ~in_box & filtered & locate(plant, X(x)).maybe_inside
            tests.append((from_set, _near(plant, end, *_crude_enclosure(plant, self._period, z, v))))
        (barrier,), (inside, unsafe, judged, mismatch, done) = variables(1), flags(5)
        stage = Stage.of(
            "judge",
            (barrier, location.barrier),
            (inside, location.surely_inside),
            (unsafe, surely_unsafe(plant, X(after))),
            (judged, any_of(applies for applies, _ in tests)),
            (mismatch, any_of(applies & ~passed for applies, passed in tests)),
            (done, TRUE),
        )
        return Program(x, [*u, *after, *known], [barrier, inside, unsafe, judged, mismatch], done, [stage])


def _near(plant: ScaledModel, seen: Z, centre: Z, radius: list[Value]) -> Condition:
    room = [UPWARD * (r + error) for r, error in zip(radius, plant.state_error, strict=True)]
    return nonnegative(*difference(room, sizes(difference(seen, centre))))


def _enclosure(step: StepBound, z: Z, v: V) -> tuple[Condition, Z, list[Value]]:
    """Whether the filter's own enclosure lies in the box, and its centre and radius."""
    centre, generators, in_box, _ = step.predict(z, v)
    radius = [total((absolute(generator[i]) for generator in generators), step.radius[i]) for i in range(len(z))]
    return in_box & nonnegative(*(1 - r - absolute(c) for r, c in zip(radius, centre, strict=True))), centre, radius


def _crude_enclosure(plant: ScaledModel, period: Fraction | None, z: Z, v: V) -> tuple[Z, list[Value]]:
    """The centre and radius of the next z, for any true path that stays in the box: Euler's step and its error.

    The field is taken at the point of the box nearest to the reading. The true state starts within twice the
    reading's error of that point, and strays from it no faster than the greatest speed in the box.
    """
    nearest = Z([minimum(maximum(entry, -1.0), 1.0) for entry in z])
    field = [at(poly, nearest, v) for poly in plant.field]
    forcing = model_error(plant) + sum(map(bounds, plant.channels)) + ROUNDING * term_sizes(plant.field)
    jacobian, start = slopes(plant.field, range(plant.n)), 2 * plant.state_error
    if plant.problem.discrete:
        return Z(field), list(jacobian @ start + forcing)
    h = float(period or 0)
    stray = np.minimum(start + h / 2 * (bounds(plant.field) + forcing), 2)  # its mean over the period
    centre = [entry + h * rate for entry, rate in zip(z, field, strict=True)]
    return Z(centre), list(plant.state_error + h * (jacobian @ stray + forcing))
