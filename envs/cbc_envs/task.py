"""The task of every plant: get to a goal, the sooner the better."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from cbc_filter.errors import InputError
from cbc_filter.problem import Problem

Goal: TypeAlias = Mapping[str, float] | Sequence[float] | NDArray[np.floating]


def span(problem: Problem) -> NDArray[np.float64]:
    """The problem's box, (n, 2). A state with no bound, such as a heading, gets half a turn on that side."""
    low, high = problem.extent
    if np.isfinite(high - low).all():
        return np.array(problem.box, float)
    middle = problem.middle
    return np.column_stack(
        [np.where(np.isfinite(low), low, middle - math.pi), np.where(np.isfinite(high), high, middle + math.pi)]
    )


class Task:
    """The reward is exp(-2 * distance), measured on the goal's states in half-widths of the problem's box.

    It knows nothing of the limits, so it pays for speeding and tilting on the way.

    Attributes:
        target: (n,), the goal, with the initial set's centre for the states that it leaves free.
        tracked: (n,), whether the goal names each state.
    """

    def __init__(self, problem: Problem, goal: Goal | None = None) -> None:
        self.target = np.array(problem.initial_box, float).mean(1)
        self.tracked = np.ones(len(problem.states), bool)
        names = ", ".join(problem.states)
        if isinstance(goal, Mapping):
            if not goal or not set(goal) <= set(problem.states):
                raise InputError(f"The goal names {list(goal)}. Name one or more of the states: {names}.")
            self.tracked = np.array([name in goal for name in problem.states])
            self.target[self.tracked] = [goal[name] for name in problem.states if name in goal]
        elif goal is not None:
            self.target = np.array(goal, float)
        if self.target.shape != self.tracked.shape or not np.isfinite(self.target).all():
            raise InputError(f"The goal needs a finite number for each state ({names}), or names. It is {goal!r}.")
        self._weights = 2 * self.tracked / np.ptp(span(problem), axis=1)

    def distance(self, state: NDArray[np.floating]) -> float:
        return math.hypot(*((state - self.target) * self._weights).tolist())

    def reward(self, state: NDArray[np.floating]) -> float:
        return math.exp(-2 * self.distance(state))
