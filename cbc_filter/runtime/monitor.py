"""Telling from one observed step whether the plant has departed from the certificate's model."""

from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate import Certificate
from cbc_filter.runtime.assurance import membership, surely_unsafe
from cbc_filter.runtime.graph import (
    FALSE,
    TRUE,
    Node,
    Stage,
    Value,
    all_of,
    any_of,
    maximum,
    minimum,
    negation,
    variables,
)
from cbc_filter.runtime.plant import ROUNDING, UPWARD, Plant, at, bounds, size, slopes
from cbc_filter.runtime.program import Program
from cbc_filter.runtime.step import Step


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


class Monitor:
    """Judges a step by three tests. The model holds only in its box, so each needs a reason why the path stays there.

    1. The next state is in the enclosure that the filter relies on, if all of that lies in the box.
    2. Otherwise it is in a cruder one, if the action was `filtered` at a state that may be in the certified set.
    3. It is in the certified set, if the first state was known to be `held` there.

    The first two need the `period` of a differential equation. States are (n,) or (batch, n).
    """

    def __init__(self, certificate: Certificate, period: Fraction | None) -> None:
        self._certificate, self._period = certificate, period
        self._plant = plant = Plant(certificate)
        self._given, self._out = np.empty(plant.m + plant.n + 2), np.empty(5)
        self._action, self._after, _ = np.split(self._given, [plant.m, -2])

    def look(self, state: Array) -> Finding:
        """What a reading shows by itself."""
        rows = state.shape[:-1]
        idle = np.zeros((*rows, self._plant.m))
        return Finding(*self.judge(np.zeros_like(state), idle, state, filtered=False, held=False)[:3])

    def judge(self, state: Array, action: Array, after: Array, filtered: Any, held: Any) -> Finding:
        """What the reading `after` shows, one period from the finite `state`."""
        if state.ndim == 1:
            given = self._given
            self._action[...], self._after[...], given[-2], given[-1] = action, after, filtered, held
            self._program.one(state, given, self._out)
            barrier, inside, unsafe, judged, mismatch = self._out.tolist()
        else:
            out, flags = np.empty((len(state), 5)), (np.broadcast_to(flag, len(state)) for flag in (filtered, held))
            self._program.many(state, np.column_stack((action, after, *flags)), out)
            barrier, inside, unsafe, judged, mismatch = out.T
        return Finding(barrier, inside >= 0, unsafe >= 0, judged >= 0, mismatch >= 0)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._certificate, self._period)

    @cached_property
    def _program(self) -> Program:
        plant = self._plant
        x, u, after, flags = variables(plant.n), variables(plant.m), variables(plant.n), variables(2)
        filtered, held = (flag - 0.5 for flag in flags)
        barrier, inside, may_be_inside = membership(plant, after)
        tests = [(held, may_be_inside)]  # (whether it applies, whether it is passed)
        if self._period or plant.problem.discrete:
            z, v, end = plant.z(x), plant.v(u), plant.z(after)
            admissible = all_of(*(1 + error - abs(entry) for entry, error in zip(v, plant.input_error, strict=True)))
            in_box, centre, radius = _enclosure(Step(plant, self._period), z, v)
            tests.append((all_of(admissible, in_box), _near(plant, end, centre, radius)))
            from_set = all_of(admissible, negation(in_box), filtered, membership(plant, x)[2])
            tests.append((from_set, _near(plant, end, *_crude_enclosure(plant, self._period, z, v))))
        judged = any_of(*(applies for applies, _ in tests))
        mismatch = any_of(FALSE, *(all_of(applies, negation(passed)) for applies, passed in tests))
        outputs, (done,) = variables(5), variables(1)
        findings = [barrier, inside, surely_unsafe(plant, after), judged, mismatch]
        return Program(x, [*u, *after, *flags], outputs, done, [Stage.of("judge", (outputs, findings), (done, TRUE))])


def _near(plant: Plant, seen: list[Node], centre: list[Value], radius: list[Value]) -> Value:
    return all_of(*(UPWARD * (radius[i] + plant.state_error[i]) - abs(seen[i] - centre[i]) for i in range(plant.n)))


def _enclosure(step: Step, z: list[Value], v: list[Value]) -> tuple[Value, list[Value], list[Value]]:
    """Whether the filter's own enclosure lies in the box, and its centre and radius."""
    centre, generators, in_box, _ = step.predict(z, v)
    radius = [sum((abs(generator[i]) for generator in generators), step.radius[i]) for i in range(len(z))]
    return all_of(in_box, *(1 - r - abs(c) for r, c in zip(radius, centre, strict=True))), centre, radius


def _crude_enclosure(
    plant: Plant, period: Fraction | None, z: list[Value], v: list[Value]
) -> tuple[list[Value], list[Value]]:
    """The centre and radius of the next z, for any true path that stays in the box: Euler's step and its error.

    The field is taken at the point of the box nearest to the reading. The true state starts within twice the
    reading's error of that point, and strays from it no faster than the greatest speed in the box.
    """
    model, n = plant.model, plant.n
    nearest = [minimum(maximum(entry, -1.0), 1.0) for entry in z]
    field = [at(poly, nearest, v) for poly in model.field]
    gain = sum(slopes(vector, range(n, n + plant.m)) for vector in (model.field, *model.channels))
    forcing = plant.remainder + gain @ plant.input_error + sum(map(bounds, model.channels))
    forcing += ROUNDING * np.array([size(poly) for poly in model.field])
    jacobian, start = slopes(model.field, range(n)), 2 * plant.state_error
    if plant.problem.discrete:
        return field, list(jacobian @ start + forcing)
    h = float(period or 0)
    stray = np.minimum(start + h / 2 * (bounds(model.field) + forcing), 2)  # its mean over the period
    centre = [entry + h * rate for entry, rate in zip(z, field, strict=True)]
    return centre, list(plant.state_error + h * (jacobian @ stray + forcing))
