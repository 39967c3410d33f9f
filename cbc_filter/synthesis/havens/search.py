"""Chooses a plant's havens, or says why it has none."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from math import inf
from typing import cast

import numpy as np

from cbc_filter.certificate.havens.berth import Berth
from cbc_filter.certificate.havens.checker import check, kind
from cbc_filter.certificate.havens.claim import Halt, Havens, Loop, Rotation
from cbc_filter.certificate.havens.symmetry import translations
from cbc_filter.certificate.tubes.estimate import Estimate, pieces
from cbc_filter.certificate.tubes.motion import MOST_GROUPS, MOST_PIECES, Motion
from cbc_filter.errors import InputError, ProofError, SynthesisError
from cbc_filter.problem import Problem
from cbc_filter.synthesis.havens.effort import Effort
from cbc_filter.synthesis.havens.halts import find_halt
from cbc_filter.synthesis.havens.loops import find_hold, find_turns
from cbc_filter.synthesis.havens.merging import lasts
from cbc_filter.synthesis.havens.places import obstruction
from cbc_filter.synthesis.havens.rests import Unsuited, rests, too_rough
from cbc_filter.synthesis.havens.roaming import find_roaming, resting_poses
from cbc_filter.synthesis.havens.rotations import find_rotation
from cbc_filter.synthesis.sos.solvers import OutOfTime

_CREEP = 0.005  # of a state's scale in a day; a halt that creeps more is the last resort
_GROUPS = (32, 96)
_HOLD, _ROAM = "hold a resting point", "hold the pose that it stops in"
_RESTS, _LARGE = 3, 12  # the resting points that are tried, and the most states of an arm for which they all are
_FINER = 4  # times the pieces, as a last resort: a disturbance is enclosed loosely over a long one
_TRIAL = 2  # tubes that are followed with fewer groups than those
_NEARLY_ALL = 0.9  # of its poses; a roaming hold that can stand at fewer gets a fixed one beside it
_ROOMY = 0.02  # of each speed's scale; a smaller halt takes long to reach

Found = tuple[Loop | Halt, Berth]


class NoHaven(SynthesisError):
    """Says why, for each kind."""


def find_havens(problem: Problem, deadline: float = inf) -> tuple[Havens, tuple[Berth, ...]]:
    """Proved havens: a halt if it is the freest and barely creeps, else a hold that roams or one that does not, else
    turns, else any halt.

    Raises `NoHaven`, or `OutOfTime` if it has nothing by the `deadline`.
    """
    motion = Motion(problem, pieces(problem), MOST_GROUPS if problem.input_values else None)
    estimate, reasons = Estimate(motion), dict[str, str]()
    rotation = find_rotation(estimate)

    def attempt(name: str, find: Callable[[], Sequence[Found]]) -> list[Found]:
        try:
            return list(find())
        except Unsuited as reason:
            reasons[name] = str(reason)
        except OutOfTime:
            if not halts:
                raise
        return []

    halts: list[Found] = []
    halts += attempt("brake to a stop", lambda: [_safe_halt(estimate)])
    freedom = len(translations(motion)) + (rotation is not None)
    found = [each for each in halts if _is_best(estimate, each[1], freedom)]
    roaming, share = list[Found](), 0.0
    if not found:
        try:
            roaming, share = _roaming(estimate, freedom)
        except Unsuited as reason:
            reasons[_ROAM] = str(reason)
    # A large arm that cannot be held by its stiff law is slow to try with another, and unlikely to be held by it.
    brief = _ROAM in reasons and motion.n > _LARGE
    found += roaming * (share >= _NEARLY_ALL)
    # Tubes with few groups make a quick filter, so more are kept only once those have failed.
    for groups in sorted({motion.groups, *(each for each in _GROUPS if each > motion.groups)}):
        if found or (halts and groups > _GROUPS[0]) or (brief and groups > motion.groups):
            break
        thinner = Estimate(Motion(problem, motion.pieces, groups)) if groups > motion.groups else estimate
        holding, turning = (Effort(deadline, _TRIAL if brief or groups < _GROUPS[0] else inf) for _ in range(2))
        found = attempt(_HOLD, partial(_holds, thinner, rotation, holding, brief))
        if not (found or halts or holding.tubes < 0) and groups != _GROUPS[-1]:
            found = attempt("circle", partial(find_turns, thinner, rotation, turning))
        motion = thinner.motion if found else motion
        if not (holding.spent or turning.spent):
            break
    rough = problem.disturbances and reasons.get(_HOLD) == too_rough(problem)
    if rough and motion.flows and not (found or halts or roaming or brief):
        motion = Motion(problem, min(_FINER * motion.pieces, MOST_PIECES), max(motion.groups, _GROUPS[-1]))
        found = attempt(_HOLD, partial(_holds, Estimate(motion), rotation, Effort(deadline)))
    if len(found) == 1 and kind(found[0][0]) == "hold":
        motion, found = _lasting(estimate, motion, found[0])
    if roaming and roaming[0] not in found and (problem.bodies or not found):
        found += roaming
    if halts and halts[0] not in found and (problem.bodies or not found):  # only a halt can wait for a moving obstacle
        found += halts
    if not found:
        lines = [f"It cannot {name}: {reason}." for name, reason in reasons.items()]
        raise NoHaven("\n".join(["the plant has no haven, a small set in which it can stay for good.", *lines]))
    return Havens(motion.pieces, tuple(haven for haven, _ in found), motion.groups), tuple(berth for _, berth in found)


def _lasting(estimate: Estimate, motion: Motion, found: Found) -> tuple[Motion, list[Found]]:
    """The hold again with more groups, if plans need them."""
    hold, choices = cast(Loop, found[0]), [each for each in (motion.groups, *_GROUPS) if each >= motion.groups]
    groups = next((each for each in choices if lasts(estimate, hold, each)), choices[-1])
    if groups > motion.groups:
        with suppress(ProofError, InputError):
            more = Motion(motion.problem, motion.pieces, groups)
            (berth,) = check(motion.problem, Havens(more.pieces, (hold,), groups))
            return more, [(hold, berth)]
    return motion, [found]


def _roaming(estimate: Estimate, freedom: int) -> tuple[list[Found], float]:
    """A roaming hold, if that is freer than the symmetries are; and the share of poses that it can hold."""
    motion, rest = estimate.motion, next(rests(estimate), None)
    if rest is None or estimate.loose.any() or estimate.problem.input_values:
        return [], 0.0
    free, states, inputs, share = resting_poses(estimate, *rest)
    if freedom < free.sum() == motion.n / 2 <= motion.m:
        return [find_roaming(estimate, free, states, inputs)], share
    return [], 0.0


def _holds(estimate: Estimate, rotation: Rotation | None, effort: Effort, brief: bool = False) -> list[Found]:
    return [find_hold(estimate, rotation, effort, 1 if brief else _RESTS)]


def _safe_halt(estimate: Estimate) -> Found:
    """As free as can be. Failing that, a plant that travels on may steady all but the distance that it has gone."""
    try:
        return _standing(estimate, *find_halt(estimate))
    except Unsuited:
        if not estimate.ignored.any():
            raise
    return _standing(estimate, *find_halt(estimate, travelling=True))


def _standing(estimate: Estimate, halt: Halt, berth: Berth) -> Found:
    """The halt, if it can stand anywhere."""
    creep = np.ptp(berth.fixed[:, : estimate.motion.n], axis=0) / estimate.scale[: estimate.motion.n]
    culprit = obstruction(estimate, berth)
    if culprit is None and not (estimate.problem.bodies and _creep(estimate, berth) > 100 * _CREEP):
        return halt, berth
    names = estimate.problem.states
    unbounded = estimate.loose[: len(names)] & ~np.isfinite(estimate.motion.assumed).all(0) & (creep > 1)
    if unbounded.any():
        name = names[int(unbounded.argmax())]
        raise Unsuited(
            f"stopping does not keep {culprit}, since nothing bounds {name}, which no input reaches "
            f'(if the world does, say so under [sets], as in assume = ["0 <= {name} <= 30"]; '
            "if it is an obstacle's place, leave it out, state [bodies], and give the filter the obstacle as it runs)"
        )
    drifting = np.where(estimate.loose[: len(names)] | estimate.ignored, 0, creep)
    if drifting.max() > _CREEP:
        cause = "its disturbances, its noise or a state that no input reaches"
        raise Unsuited(f"once it has stopped, {cause} can still move {names[int(drifting.argmax())]} without end")
    raise Unsuited(f"at rest it breaks {culprit}")


def _creep(estimate: Estimate, berth: Berth) -> float:
    """In a day, as a share of the scale, among the states that no loose state drives."""
    n, loose = estimate.motion.n, estimate.loose[: estimate.motion.n]
    own = ~loose & ~estimate.ignored & ~estimate.motion.depends[:, :n][:, loose].any(1)
    return float((np.ptp(berth.fixed[:, :n], axis=0) / estimate.scale[:n])[own].max(initial=0))


def _is_best(estimate: Estimate, berth: Berth, freedom: int) -> bool:
    """Whether no hold could serve better than this halt."""
    roomy = (abs(berth.basis) @ estimate.scale).max() <= 1 / _ROOMY
    return _creep(estimate, berth) <= _CREEP and len(berth.directions) >= freedom + (not roomy)
