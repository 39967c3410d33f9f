"""Chooses a plant's havens, or says why it has none."""

from collections.abc import Callable

import numpy as np

from cbc_filter.certificate.havens.berth import Berth
from cbc_filter.certificate.havens.checker import kind
from cbc_filter.certificate.havens.claim import Halt, Havens, Loop
from cbc_filter.certificate.havens.symmetry import translations
from cbc_filter.certificate.tubes.estimate import Estimate, pieces
from cbc_filter.certificate.tubes.motion import MOST_GROUPS, Motion
from cbc_filter.errors import SynthesisError
from cbc_filter.problem import Problem
from cbc_filter.synthesis.havens.halts import find_halt
from cbc_filter.synthesis.havens.loops import can_be_held, find_hold, find_turn
from cbc_filter.synthesis.havens.rests import Unsuited, obstruction, rests
from cbc_filter.synthesis.havens.rotations import find_rotation

_CREEP = 0.005  # of a state's scale in a day; a halt that creeps more is the last resort
_MANY_GROUPS = 96
_ROOMY = 0.02  # of each speed's scale; a smaller halt takes long to reach

Found = tuple[Loop | Halt, Berth]


class NoHaven(SynthesisError):
    """`rests` is whether the plant has a resting point at all, which a larger polynomial set would need too."""

    rests = False
    tight = False  # whether feedback was found, so that thinner tubes might do


def find_havens(problem: Problem, report: Callable[[str], None]) -> tuple[Havens, tuple[Berth, ...]]:
    """Proved havens: a halt if it is the freest and barely creeps, else a hold, else turns, else any halt."""
    motion = Motion(problem, pieces(problem), MOST_GROUPS if problem.input_values else None)
    try:
        return _find(Estimate(motion), report)
    except NoHaven as failure:
        if not failure.tight or motion.groups == MOST_GROUPS:
            raise
    return _find(Estimate(Motion(problem, motion.pieces, _MANY_GROUPS)), report)


def _find(estimate: Estimate, report: Callable[[str], None]) -> tuple[Havens, tuple[Berth, ...]]:
    problem, motion = estimate.problem, estimate.motion
    rotation, reasons = find_rotation(estimate), dict[str, str]()

    def attempt(name: str, find: Callable[[], Found]) -> list[Found]:
        try:
            return [find()]
        except Unsuited as reason:
            reasons.setdefault(name, str(reason))
            return []

    halts = attempt("halt", lambda: _safe_halt(estimate))
    freedom = len(translations(estimate.motion)) + (rotation is not None)
    found = [each for each in halts if _is_best(estimate, each[1], freedom)]
    found = found or attempt("hold", lambda: find_hold(estimate, rotation))
    if not found and not halts:
        found = attempt("turn", lambda: find_turn(estimate, rotation, 1))
        found += attempt("turn", lambda: find_turn(estimate, rotation, -1))
    if halts and halts[0] not in found and (problem.bodies or not found):  # only a halt can wait for a moving obstacle
        found += halts
    if not found:
        raise _failure(estimate, reasons)
    for haven, berth in found:
        report(f"proved a {kind(haven)} haven, free along {len(berth.directions) + bool(berth.rotation)} coordinates")
    return Havens(motion.pieces, tuple(haven for haven, _ in found), motion.groups), tuple(berth for _, berth in found)


def _safe_halt(estimate: Estimate) -> Found:
    halt, berth = find_halt(estimate)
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
            f'(if the world does, say so under [sets], as in assume = ["0 <= {name} <= 30"])'
        )
    drifting = np.where(estimate.loose[: len(names)], 0, creep)
    if drifting.max() > _CREEP:
        cause = "its disturbances, its noise or a state that no input reaches"
        raise Unsuited(f"once it has stopped, {cause} can still move {names[int(drifting.argmax())]} without end")
    raise Unsuited(f"at rest it breaks {culprit}")


def _creep(estimate: Estimate, berth: Berth) -> float:
    """In a day, as a share of the scale, among the states that no loose state drives."""
    n, loose = estimate.motion.n, estimate.loose[: estimate.motion.n]
    own = ~loose & ~estimate.motion.depends[:, :n][:, loose].any(1)
    return float((np.ptp(berth.fixed[:, :n], axis=0) / estimate.scale[:n])[own].max(initial=0))


def _is_best(estimate: Estimate, berth: Berth, freedom: int) -> bool:
    """Whether no hold could serve better than this halt."""
    roomy = (abs(berth.basis) @ estimate.scale).max() <= 1 / _ROOMY
    return _creep(estimate, berth) <= _CREEP and len(berth.directions) >= freedom + (not roomy)


def _failure(estimate: Estimate, reasons: dict[str, str]) -> NoHaven:
    kinds = {"halt": "brake to a stop", "hold": "hold a resting point", "turn": "circle"}
    lines = [f"It cannot {kinds[name]}: {reason}." for name, reason in reasons.items()]
    failure = NoHaven("\n".join(["the plant has no haven, a small set in which it can stay for good.", *lines]))
    failure.tight = can_be_held(estimate)
    failure.rests = next(rests(estimate), None) is not None
    return failure
