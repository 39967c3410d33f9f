"""Telling from one observed step whether the plant has departed from the certificate's model."""

from fractions import Fraction
from typing import Any

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate import Certificate
from cbc_filter.runtime.graph import FALSE, TRUE, Stage, all_of, evaluate, negation, variables
from cbc_filter.runtime.plant import UPWARD, Plant, floats
from cbc_filter.runtime.program import Program
from cbc_filter.runtime.step import Step


class Monitor:
    """Compares the next state with the enclosure that the filter relies on.

    A step is judged only where the model holds: with the input within its limits and the whole enclosure in the
    model's box. Nothing is judged for a differential equation whose `period` is unknown.
    """

    def __init__(self, certificate: Certificate, period: Fraction | None) -> None:
        self._certificate, self._period = certificate, period
        plant = Plant(certificate)
        x, u, after = variables(plant.n), variables(plant.m), variables(plant.n)
        seen, v, mismatch = plant.z(after), plant.v(u), FALSE
        if period or plant.problem.discrete:
            step = Step(plant, period)
            centre, generators, in_box, _ = step.predict(plant.z(x), v)
            radius = [sum((abs(generator[i]) for generator in generators), step.radius[i]) for i in range(plant.n)]
            judged = all_of(
                in_box,
                *(1 + error - abs(entry) for entry, error in zip(v, plant.input_error, strict=True)),
                *(1 - r - abs(c) for r, c in zip(radius, centre, strict=True)),
            )
            fits = (UPWARD * (radius[i] + plant.state_error[i]) - abs(seen[i] - centre[i]) for i in range(plant.n))
            mismatch = all_of(judged, negation(all_of(*fits)))
        outputs, (done,) = variables(2), variables(1)
        barrier = evaluate(floats(plant.claim.barrier), plant.y(seen))
        stage = Stage.of("compare", (outputs, [mismatch, barrier]), (done, TRUE))
        self._program = Program(x, [*u, *after], outputs, done, [stage])
        self._given, self._out = np.empty(plant.m + plant.n), np.empty(2)
        self._action, self._after = np.split(self._given, [plant.m])

    def one(self, state: Array, action: Array, after: Array) -> tuple[bool, float]:
        """Whether the step from the finite `state` contradicts the model, and the barrier after it."""
        self._action[...], self._after[...] = action, after
        self._program.one(state, self._given, self._out)
        mismatch, barrier = self._out.tolist()
        return mismatch >= 0, barrier

    def many(self, states: Array, actions: Array, after: Array) -> tuple[Array, Array]:
        out = np.empty((len(states), 2))
        self._program.many(states, np.hstack((actions, after)), out)
        return out[:, 0] >= 0, out[:, 1]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._certificate, self._period)
