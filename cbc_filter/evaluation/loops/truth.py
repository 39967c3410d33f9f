"""Where the plant truly is, and how far it left the safe set."""

from math import tau
from typing import Any

import gymnasium
import numpy as np

from cbc_envs.bodies import Bodies
from cbc_filter.algebra.numeric import Array
from cbc_filter.errors import InputError
from cbc_filter.problem import Problem
from cbc_filter.wrappers.scenes import shown
from cbc_filter.wrappers.stack import layers, repeats

_TURNS = (tau, 360.0)
_GRAZE = 1e-9  # the depth of a contact that the bodies do not show


class Truth:
    """The true state is `unwrapped.state` if that agrees with the observed one at the reset, and else the observed.

    An angle that the simulator lets run on, and the observation wraps, is wrapped. `own` envs need neither test.
    """

    def __init__(self, env: gymnasium.Env, problem: Problem, own: bool) -> None:
        self._env, self._problem, self._own = env, problem, own
        self._noise = np.array(problem.noise, float)
        self._exposed, self._wound = own, np.zeros(len(self._noise))
        self._bodies = Bodies(problem) if problem.bodies else None
        self._inner: list[tuple[Array, dict[str, Any]]] = []
        # A wrapper that repeats an action shows only its last step, so the others are watched from beneath it.
        for layer in [layer for layer in layers(env) if repeats(layer) > 1][-1:]:
            beneath = layer.env.env if isinstance(layer.env, _Watched) else layer.env
            layer.env = self._watched = _Watched(beneath, self._inner)

    def begin(self, seen: Array) -> Array:
        """The state at a reset."""
        self._inner.clear()
        state = _exposed_state(self._env)
        if not self._own:
            self._exposed = state.shape == seen.shape and all(self._agree(state - self._turns(state, seen), seen))
        if not self._exposed:
            return seen
        self._wound = self._turns(state, seen)
        return state - self._wound

    def advance(self, seen: Array, info: dict[str, Any]) -> tuple[Array, float, bool]:
        """The state after a step, the depth of its worst violation, and whether the robot touched an obstacle.

        The instants that the env records count too. Its own word on contact, `info["contact"]`, is believed.
        """
        state, infos = seen, [info, *(each for _, each in self._inner)]
        depths = [0.0, *(float(each.get("violation_depth", 0.0)) for each in infos)]
        if self._exposed:
            state = _exposed_state(self._env)
            turns = self._turns(state, seen)
            # An earlier state is wrapped as the last one was, or as the one before the step.
            depths += [min(self._depth(each - turns), self._depth(each - self._wound)) for each, _ in self._inner]
            state, self._wound = state - turns, turns
        self._inner.clear()
        touched = False
        if self._bodies:
            overlap = -float(self._bodies.clearance(state, shown(self._env)))
            told = [each["contact"] for each in infos if isinstance(each.get("contact"), bool | np.bool_)]
            touched = any(told) if told else overlap > 0
            depths += [overlap, _GRAZE] * touched
        return state, max(*depths, self._depth(state)), touched

    @property
    def last_observation(self) -> Any:
        """That of the last step beneath a wrapper that repeats actions."""
        return self._watched.observation

    def _turns(self, state: Array, seen: Array) -> Array:
        """The whole turns by which each entry of `state` is ahead of `seen`, where that is all the difference."""
        turns = np.zeros(len(seen))
        if self._own or (settled := self._agree(state, seen)).all():
            return turns
        for turn in _TURNS:
            whole = turn * np.round((state - seen) / turn)
            turns = np.where(~settled & self._agree(state - whole, seen), whole, turns)
        return turns

    def _agree(self, state: Array, seen: Array) -> Array:
        return abs(state - seen) <= 1e-5 * abs(seen) + 1e-6 + self._noise

    def _depth(self, state: Array) -> float:
        margin = float(self._problem.safe_margin(state))
        if not np.isfinite(margin) and (self._problem.safe or not np.isfinite(state).all()):
            raise InputError(f"the env's state {state.tolist()} is not finite. Check its dynamics.")
        return -margin


def _exposed_state(env: gymnasium.Env) -> Array:
    try:
        return np.array(getattr(env.unwrapped, "state", ()), float).ravel()
    except (TypeError, ValueError):
        return np.empty(0)


class _Watched(gymnasium.Wrapper):
    """Notes the exposed state, the info and the observation of each step."""

    def __init__(self, env: gymnasium.Env, notes: list[tuple[Array, dict[str, Any]]]) -> None:
        super().__init__(env)
        self._notes = notes
        self.observation: Any = None

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._notes.append((_exposed_state(self.env), result[4]))
        self.observation = result[0]
        return result
