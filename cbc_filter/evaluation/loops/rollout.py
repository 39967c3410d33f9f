"""The closed loop. It yields each step and keeps none."""

import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.errors import InputError
from cbc_filter.evaluation.loops import callables
from cbc_filter.evaluation.loops.actors import Actor
from cbc_filter.evaluation.loops.plants import Rig

MOST_RESETS = 10_000


class Step(NamedTuple):
    """One period. `state` and `after` are true states; `depth` is how far the safe set was left, at worst."""

    state: Array
    nominal: Array
    applied: Array
    after: Array
    reward: float
    depth: float
    fallback: bool
    seconds: float


def episode_seed(seed: int, episode: int, tuning: bool = False) -> int:
    """It depends on no policy and no filter, so that all meet the same starts and disturbances."""
    return int(np.random.SeedSequence([seed, episode, int(tuning)]).generate_state(1)[0])


@contextmanager
def global_generators_kept() -> Iterator[None]:
    """Episodes seed the global generators, for policies that draw from them. This gives the caller's back."""
    states = random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


class Loop:
    """An env, a policy and a filter. Episodes start in the "initial" or in the "certified" set.

    An env that is not ours picks its own starts. It is reset until one lies in the certified set, or with no
    certificate in the safe set.
    """

    def __init__(self, rig: Rig, env: gymnasium.Env, policy: Actor, shield: Actor, starts: str = "initial") -> None:
        self._rig, self._env, self._policy, self._shield, self._starts = rig, env, policy, shield, starts
        self._state_fn = callables.resolve(rig.state_fn) if rig.state_fn else lambda observation: observation
        self._noise = np.array(rig.problem.noise, float)
        self._space: Any = env.action_space

    def episode(self, seed: int, steps: int) -> Iterator[Step]:
        observation, seen = self._reset(seed)
        random.seed(seed)
        np.random.seed(seed)
        for actor in (self._policy, self._shield):
            if actor.reset is not None:
                actor.reset(seed)
        exposed = self._exposes_state(seen)
        state = self._exposed_state() if exposed else seen
        for _ in range(steps):
            nominal = self._action(self._policy.act(observation, seen.copy()), "policy")
            arguments, began = (seen.copy(), nominal.copy()), time.perf_counter()
            action, fallback = self._shield.act(*arguments)
            seconds = time.perf_counter() - began
            applied = self._action(action, "filter").astype(self._space.dtype)
            if not np.isfinite(applied).all():
                raise InputError(f"the action {applied.tolist()} is not finite. Check the policy and the filter.")
            observation, reward, terminated, truncated, info = self._env.step(applied.reshape(self._space.shape).copy())
            seen = self._seen(observation)
            after = self._exposed_state() if exposed else seen
            yield Step(
                state, nominal, applied.astype(float), after, float(reward), self._depth(after, info), fallback, seconds
            )
            state = after
            if terminated or truncated:
                return

    def _reset(self, seed: int) -> tuple[Any, Array]:
        rig, options = self._rig, None
        if rig.own and self._starts == "certified":
            options = {"state": rig.certificate.sample(np.random.default_rng([seed, 2]), 1)[0]}
        for attempt in range(MOST_RESETS):
            observation, _ = self._env.reset(seed=None if attempt else seed, options=options)
            seen = self._seen(observation)
            if rig.own or (rig.certificate.contains(seen) if rig.proof else rig.problem.is_safe(seen)):
                return observation, seen
        where = "certified" if rig.proof else "safe"
        raise InputError(f"none of {MOST_RESETS} resets started in the {where} set. Narrow the env's starts.")

    def _seen(self, observation: Any) -> Array:
        state = np.array(self._state_fn(observation), float).ravel()
        if state.shape != self._noise.shape:
            raise InputError(f"state_fn gave {state.size} numbers. It must give {self._rig.problem.states}.")
        return state

    def _exposed_state(self) -> Array:
        return np.array(getattr(self._env.unwrapped, "state", ()), float).ravel()

    def _exposes_state(self, seen: Array) -> bool:
        """Whether `unwrapped.state` is the problem's state. If not, the observed state has to do."""
        try:
            state = self._exposed_state()
        except (TypeError, ValueError):
            return False
        return self._rig.own or (state.shape == seen.shape and np.allclose(state, seen, 1e-5, 1e-6 + self._noise))

    def _action(self, value: Any, giver: str) -> Array:
        try:
            return np.array(value, float).reshape(len(self._rig.problem.inputs))
        except (TypeError, ValueError):
            names = tuple(self._rig.problem.inputs)
            raise InputError(
                f"the {giver} returned {value!r:.80}. It must return a number for each of {names}."
            ) from None

    def _depth(self, state: Array, info: dict[str, Any]) -> float:
        """By the problem's own safe set, and by the env's record of the instants between two samples."""
        margin = float(self._rig.problem.safe_margin(state))
        if not np.isfinite(margin):
            raise InputError(f"the env's state {state.tolist()} is not finite. Check its dynamics.")
        return max(0.0, -margin, float(info.get("violation_depth", 0.0)))
