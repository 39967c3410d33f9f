"""Which degrees the search tries, and how much work it may spend, from the problem's size alone."""

import os
from dataclasses import dataclass, replace
from math import comb

from cbc_filter.certificate import limits
from cbc_filter.errors import InputError
from cbc_filter.problem import Problem

_HIGHEST_DEGREE = 10  # that is tried unasked
_TERMS_PER_STATE = 165  # of the largest polynomial that is tried unasked
_MOST_TERMS = 2400
_HIGHEST_TOTAL_DEGREE = 24  # beyond it, floating point loses the monomial coefficients
_ASSUMED_MEMORY = 8 * 2**30  # where the system does not say


@dataclass(frozen=True)
class Level:
    """The degrees of a stage of the search.

    `loop` caps the degree of the closed loop's model, and `splits` the uncertain terms that are tried sign by sign.
    A `rough` stage ignores what its model leaves out. It proves nothing, and only warms up the next.
    """

    barrier: int
    controller: int
    loop: int
    splits: int
    rough: bool = False


def budget(problem: Problem) -> float:
    """The work that one start may take, in the estimated seconds of `Relaxation.work`."""
    return min(30 * max(len(problem.states) / 2, 1) ** 2, 1000)


def _total_degree(problem: Problem, barrier: int, loop: int) -> int:
    return barrier * loop if problem.discrete else barrier + loop - loop % 2


def _affordable(problem: Problem, degree: int) -> bool:
    n = len(problem.states)
    return degree <= _HIGHEST_TOTAL_DEGREE and comb(n + degree, n) <= min(_TERMS_PER_STATE * n, _MOST_TERMS)


def barrier_degrees(problem: Problem, highest: int | None) -> list[int]:
    if highest is not None:
        return list(range(2, highest + 1, 2))
    loop = 2 if problem.discrete else 3
    return [2, *(d for d in range(4, _HIGHEST_DEGREE + 1, 2) if _affordable(problem, _total_degree(problem, d, loop)))]


def choices(problem: Problem, barrier: int) -> list[Level]:
    """The levels with this degree of barrier, from the richest controller down to a linear one."""
    n, wanted = len(problem.states), 1 if barrier == 2 else 3 if barrier <= 6 or problem.discrete else 5
    loops = [loop for loop in range(2, wanted + 7) if _affordable(problem, _total_degree(problem, barrier, loop))]
    loop = max(loops, default=1)
    terms = comb(n + _total_degree(problem, barrier, loop), n)
    splits = 2 if n <= 3 else 1 if n <= 5 or terms < 200 else 0
    return [Level(barrier, controller, loop, splits) for controller in range(min(wanted, loop), 0, -1)]


def warm_up(problem: Problem, first: Level) -> Level | None:
    """A cheap stage on the linearised plant, where growing a small first guess at `first` would be slow."""
    return replace(first, loop=1, rough=True) if first.loop > 1 and len(problem.states) >= 4 else None


def check_size(problem: Problem, barrier: int) -> None:
    """Refuse a search that could not fit in this machine's memory, or whose result the checker would refuse."""
    n, m, level = len(problem.states), len(problem.inputs), choices(problem, barrier)[0]
    degree = _total_degree(problem, barrier, level.loop)
    terms, rows = comb(n + degree, n), comb(n + degree // 2, n)
    held = problem.dt is not None and not problem.discrete
    constraints = 2 * n + 2 * m + 6 + held * m * (6 + 4 * m)
    needed, memory = 8 * terms**2 * (3 * constraints + 10), _memory()
    size = (
        f"A barrier of degree {barrier} in {n} states needs about {constraints} SOS constraints of {terms:,} terms, "
        f"Gram matrices of {rows:,} rows and {needed / 2**30:,.1f} GiB of memory"
    )
    if needed > memory:
        raise InputError(
            f"{size}, and this machine has {memory / 2**30:.1f} GiB. Lower the degree, or use fewer states."
        )
    if rows > limits.GRAM_ROWS or degree > _HIGHEST_TOTAL_DEGREE:
        raise InputError(
            f"{size}. The search is limited to degree {_HIGHEST_TOTAL_DEGREE} and {limits.GRAM_ROWS} rows. "
            "Lower the degree, or use fewer states."
        )


def _memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY
