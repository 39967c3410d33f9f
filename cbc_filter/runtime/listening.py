"""Noticing that a filter would pass next to nothing, and finding out why. No guarantee rests on this file.

Sampled actions are assessed at sampled states of the certified set. If few states pass any, each source of error is
taken away in turn, and the cause is whichever makes the difference.
"""

from collections.abc import Collection
from copy import copy
from fractions import Fraction
from itertools import combinations

import numpy as np

from cbc_filter.algebra.exact import rational
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate import Certificate
from cbc_filter.compiler.graph import nonnegative, variables
from cbc_filter.compiler.interpreter import interpret
from cbc_filter.errors import InputError
from cbc_filter.runtime.bound.barrier import held_step, instant_rate
from cbc_filter.runtime.bound.series import undisturbed_flow
from cbc_filter.runtime.bound.step import StepBound
from cbc_filter.runtime.model import ScaledModel, U, X

_STATES, _ACTIONS = 64, 4
_FEW = 0.1  # of the states: a filter that passes an action at fewer is in effect its controller
_SHORTER = 2, 4, 16, 256  # the parts of the period that are tried
# For each attribute of the model that holds a source of error: its name, and the remedy.
_SOURCES = {
    "noise": ("the measurement noise", "state less noise"),
    "channels": ("the disturbances and ranged parameters", "narrow their ranges"),
    "remainder": ("the error of the polynomial model", "certify a smaller safe set or a higher degree"),
}


def why_only_controller(certificate: Certificate, model: ScaledModel, step: StepBound | None) -> str | None:
    """A warning, if the filter that has this `step` would nearly always apply the certified controller."""
    if step is None and not model.noise.any():
        return None  # under continuous feedback, only noise keeps an action from being judged
    try:
        trials = _Trials(certificate)
    except InputError:  # the set is too small to sample, which says nothing of the filter
        return None
    if trials.pass_with(model, step):
        return None
    cause = _cause(trials, model) if step else "the measurement noise hides the set's boundary. State less noise."
    return f"This filter will nearly always apply the certified controller in place of the nominal action: {cause}"


class _Trials:
    """States from the middle of the set to its edge, each with the controller's action and some random ones."""

    def __init__(self, certificate: Certificate) -> None:
        rng, problem = np.random.default_rng(0), certificate.problem
        states = certificate.sample(rng, _STATES)
        middle = states[certificate.barrier(states).argmax()]
        drawn_in = middle + rng.random((_STATES, 1)) * (states - middle)
        states = np.where(certificate.contains(drawn_in)[:, None], drawn_in, states)
        actions = rng.uniform(problem.input_low, problem.input_high, (_ACTIONS, _STATES, len(problem.inputs)))
        actions[0] = np.clip(certificate.control(states), problem.input_low, problem.input_high)
        self._columns: Array = np.concatenate([np.broadcast_to(states, (_ACTIONS, *states.shape)), actions], 2).T

    def pass_with(self, model: ScaledModel, step: StepBound | None) -> bool:
        """Whether enough states pass some action. A rate's floor is the mode's own choice, and is left out."""
        x, u = variables(model.n), variables(model.m)
        margin, _, clear = held_step(step, X(x), U(u)) if step else instant_rate(model, X(x), U(u))
        passes = nonnegative(margin) & clear if step else clear
        (sign,) = interpret([passes.sign], dict(zip([*x, *u], self._columns, strict=True)))
        return bool((sign >= 0).any(1).mean() >= _FEW)


def _cause(trials: _Trials, model: ScaledModel) -> str:
    period = None if model.problem.discrete else model.problem.dt
    if period and undisturbed_flow(model, rational(period)) is None:
        return (
            "the plant is too stiff or too fast to follow over one period. "
            "Shorten dt, or replace the fastest state by its steady value and a disturbance."
        )

    def passes(removed: Collection[str], dt: Fraction | None) -> bool:
        other = _without(model, removed)
        return trials.pass_with(other, StepBound(other, dt))

    shorter = next((period / k for k in _SHORTER if passes((), period / k)), None) if period else None
    shorten = [f"shorten dt (actions pass at {float(shorter):.3g} s)"] if shorter else []
    present = [name for name in _SOURCES if (model.channels if name == "channels" else getattr(model, name).any())]
    for count in range(1, len(present) + 1):
        for removed in combinations(present, count):
            if passes(removed, period):
                names, remedies = zip(*map(_SOURCES.__getitem__, removed), strict=True)
                return (
                    f"its bound of what {' and '.join(names)} can do in one step leaves no room in the certified set. "
                    f"{', or '.join([' and '.join(remedies), *shorten]).capitalize()}."
                )
    if shorter:
        return (
            f"one period is too long for the step bound, even with no noise or disturbance. {shorten[0].capitalize()}."
        )
    return (
        "no step can be shown to end in the certified set, even with no noise or disturbance. The set may be too "
        "thin for float32 states, or for the plant's pace. Move the states' origin nearer, or certify a larger set."
    )


def _without(model: ScaledModel, sources: Collection[str]) -> ScaledModel:
    other = copy(model)
    for name in sources:
        setattr(other, name, () if name == "channels" else np.zeros(model.n))
    return other
