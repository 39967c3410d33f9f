"""The exact check of a certificate's havens: ball arithmetic, and no solver."""

import numpy as np
from flint import ctx

from cbc_filter.certificate.havens import halt, loop
from cbc_filter.certificate.havens.berth import Berth
from cbc_filter.certificate.havens.claim import Halt, Havens, Loop, Roaming
from cbc_filter.certificate.tubes.motion import MOST_GROUPS, MOST_PIECES, Motion
from cbc_filter.certificate.tubes.tube import PRECISION
from cbc_filter.errors import InputError, ProofError
from cbc_filter.problem import Problem

MOST_HAVENS, MOST_PERIODS = 8, 4096
_MOST_WORK = 2**27  # entries of generators, summed over the pieces of a loop
_MOST_PIECES_IN_ALL = 2**16  # of all loops: a piece takes milliseconds however few its generators


def kind(haven: Loop | Halt) -> str:
    return "halt" if isinstance(haven, Halt) else "turn" if haven.laps else "roaming hold" if haven.roaming else "hold"


def check(problem: Problem, havens: Havens) -> tuple[Berth, ...]:
    """What is proved of each haven. Raises `ProofError` naming the first that fails."""
    check_shape(problem, havens)
    motion, berths = Motion(problem, havens.pieces, havens.groups), []
    for number, haven in enumerate(havens.each):
        try:
            berths.append(prove(motion, haven))
        except ProofError as error:
            raise ProofError(f"haven {number}, a {kind(haven)}, fails: {error}") from None
    return tuple(berths)


def prove(motion: Motion, haven: Loop | Halt) -> Berth:
    with ctx.workprec(PRECISION), np.errstate(all="ignore"):
        return halt.prove(motion, haven) if isinstance(haven, Halt) else loop.prove(motion, haven)


def check_shape(problem: Problem, havens: Havens) -> None:
    if not (1 <= havens.pieces <= MOST_PIECES and 1 <= len(havens.each) <= MOST_HAVENS):
        raise InputError(
            f"a certificate has 1 to {MOST_HAVENS} havens, and crosses a period in 1 to {MOST_PIECES} pieces"
        )
    if not 3 <= havens.groups <= MOST_GROUPS:
        raise InputError(f"a certificate's tubes keep 3 to {MOST_GROUPS} groups of generators")
    motion = Motion(problem, havens.pieces, havens.groups)
    for number, haven in enumerate(havens.each):
        for name, shape in shapes(motion, haven).items():
            array = getattr(haven, name)
            if array.shape != shape or not (abs(array) < 1e100).all():
                raise ProofError(f"haven {number} does not fit its problem: {name} must be {shape} moderate numbers")
        if isinstance(haven, Loop):
            stages = len(haven.references)
            if not (0 < stages <= haven.periods <= MOST_PERIODS and haven.periods % stages == 0):
                raise ProofError(f"haven {number} must repeat all its stages, for at most {MOST_PERIODS} periods")
            if abs(haven.laps) > 1 or not (haven.reach > 0).all():
                raise ProofError(f"haven {number} must go round at most once, and have a positive reach")
            if haven.roaming and not _fits(haven.roaming, motion.n):
                raise ProofError(f"haven {number} must name distinct speeds, and give a moderate response for each")
            if haven.periods * motion.pieces * motion.groups * motion.sources * motion.rows > _MOST_WORK:
                raise InputError(f"haven {number} would take too long to check. Synthesize the certificate again.")
    if sum(haven.periods for haven in havens.each if isinstance(haven, Loop)) * motion.pieces > _MOST_PIECES_IN_ALL:
        raise InputError("the havens would take too long to check. Synthesize the certificate again.")


def _fits(roaming: Roaming, n: int) -> bool:
    count = len(set(roaming.speeds) & set(range(n)))
    shaped = 0 < count == len(roaming.speeds) and roaming.response.shape == (count, n)
    return shaped and bool((abs(roaming.response) < 1e100).all())


def shapes(motion: Motion, haven: Loop | Halt) -> dict[str, tuple[int, ...]]:
    n, m, size = motion.n, motion.m, motion.size
    if isinstance(haven, Halt):
        count = len(haven.speeds)
        return {"rest": (n,), "command": (m,), "gain": (m, count), "basis": (count, count), "domain": (2, n)}
    stages = len(haven.references)
    laws = {"references": (stages, size), "commands": (stages, m), "gains": (stages, m, size)}
    return laws | {"basis": (size, size), "reach": (n,)}
