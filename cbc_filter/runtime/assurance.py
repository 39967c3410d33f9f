"""What is sure of the true state, given a reading that may be off by noise and rounding."""

from collections.abc import Sequence
from math import prod

import numpy as np

from cbc_filter.algebra.exact import dot, from_expression, ring
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate.setting import unscaled
from cbc_filter.runtime.barrier import expand, held_step
from cbc_filter.runtime.graph import TRUE, Stage, Value, all_of, any_of, evaluate, negation, taylor, variables
from cbc_filter.runtime.plant import ROUNDING, UPWARD, Plant, floats
from cbc_filter.runtime.program import Program
from cbc_filter.runtime.step import Step


def membership(plant: Plant, x: Sequence[Value]) -> tuple[Value, Value, Value]:
    """The barrier at the reading; whether all states that fit it are in the certified set; whether any may be."""
    z, error = plant.z(x), _error(plant)
    value, gradient, slack = expand(plant, z, error)
    doubt = slack + dot(error, map(abs, gradient))
    near_box = all_of(*(1 + most - abs(entry) for entry, most in zip(z, error, strict=True)))
    return value, all_of(value - doubt, near_box), all_of(value + doubt, near_box)


def surely_unsafe(plant: Plant, x: Sequence[Value]) -> Value:
    """Whether one inequality of the safe set fails at all states that fit the reading, or that is not finite."""
    z, error = plant.z(x), _error(plant)
    states = dict(zip(plant.problem.state_symbols, unscaled(plant.model.box, ring(plant.n).gens()), strict=True))
    holds = [np.finfo(float).max - abs(entry) for entry in z]
    for inequality in plant.problem.safe:
        wall = floats(from_expression(inequality.expression, states))
        series = taylor(wall, z, max(map(sum, wall), default=0))
        highest = sum(UPWARD * prod(error**index) * abs(term) if any(index) else term for index, term in series.items())
        size = evaluate({monomial: abs(c) for monomial, c in wall.items()}, [abs(entry) for entry in z])
        holds.append(highest + ROUNDING * size)
    return negation(all_of(*holds))


def _error(plant: Plant) -> Array:
    return UPWARD * (plant.state_error + plant.frame_error)


class Assurance:
    """Whether one answer of the filter is sure to be safe, with nothing known of earlier steps.

    It is if the true state is surely in the certified set, or if the action passes the step bound, which covers every
    state that fits the reading. A reading whose barrier is at least `deep` needs neither test.
    """

    def __init__(self, plant: Plant, step: Step | None) -> None:
        x, u, (sure, done) = variables(plant.n), variables(plant.m), variables(2)
        reasons = [membership(plant, x)[1]]
        if step is not None:
            margin, _, clear = held_step(step, x, u)
            reasons.append(all_of(margin, clear))
        self._program = Program(x, u, [sure], done, [Stage.of("assure", (sure, any_of(*reasons)), (done, TRUE))])
        self._one = self._program.one  # compiled now, so that no later step of a running loop waits for it
        # The certified set has |y_i| < reach, and there the barrier changes by no more than its majorant does.
        reach, shift = float(plant.claim.frame.reach), UPWARD * (abs(plant.inverse) @ _error(plant))
        sizes = {monomial: abs(c) for monomial, c in floats(plant.claim.barrier).items()}
        near, far = (evaluate(sizes, list(reach + offset)) for offset in (0 * shift, shift))
        self.deep = float(far - near + 2 * ROUNDING * far)

    def one(self, x: Array, action: Array) -> bool:
        out = np.empty(1)
        self._one(x, action, out)
        return bool(out[0] >= 0)

    def many(self, x: Array, actions: Array) -> Array:
        out = np.empty((len(x), 1))
        self._program.many(x, actions, out)
        return out[:, 0] >= 0
