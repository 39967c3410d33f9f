"""The built-in controllers, aimed at the goal that the env shows."""

from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np

from cbc_envs import ODEEnv
from cbc_envs.controllers import Pursuit, needs_pursuit
from cbc_filter.algebra.numeric import Array
from cbc_filter.problem import Problem

Goal = Mapping[str, float] | None


class GoalSeeker:
    """`linear(problem, goal)`, or `Pursuit` where no linear law steers. With no `goal`, it follows the env's."""

    def __init__(self, linear: Callable[..., Any], problem: Problem, goal: Goal, env: gymnasium.Env) -> None:
        self._linear, self._problem, self._env = linear, problem, env
        self._follows = goal is None and bool(problem.bodies)
        self._aim(goal)

    def __call__(self, state: Array) -> Array:
        if self._follows and (goal := _named_goal(self._env, self._problem)) != self._goal:
            self._aim(goal)
        return self._controller(state)

    def reset(self, seed: int | None = None) -> None:
        self._controller.reset(seed)

    def _aim(self, goal: Goal) -> None:
        build = Pursuit if needs_pursuit(self._problem, goal) else self._linear
        self._goal, self._controller = goal, build(self._problem, goal)


def shown_goal(env: gymnasium.Env, problem: Problem) -> Array | None:
    """`env.unwrapped.goal`, if that is a point in the space of the problem's bodies."""
    try:
        goal = np.array(getattr(env.unwrapped, "goal", ()), float)
    except (TypeError, ValueError):
        return None
    return goal if problem.bodies and goal.shape == (len(problem.equations.bodies[0]),) else None


def _named_goal(env: gymnasium.Env, problem: Problem) -> Goal:
    """By state name. Another env's goal can be named only if a body's coordinates are states."""
    if isinstance(base := env.unwrapped, ODEEnv):
        named = zip(problem.states, base.task.target.tolist(), base.task.tracked, strict=True)
        return {name: value for name, value, tracked in named if tracked}
    if (goal := shown_goal(env, problem)) is not None:
        for body in problem.bodies.values():
            if set(body.at) <= set(problem.state_symbols):
                return dict(zip(map(str, body.at), goal.tolist(), strict=True))
    return None
