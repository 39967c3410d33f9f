"""The closed loop. It yields each step and keeps none."""

import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice, product
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate import Certificate
from cbc_filter.errors import InputError
from cbc_filter.evaluation.loops.actors import Actor
from cbc_filter.evaluation.loops.plants import Rig
from cbc_filter.evaluation.loops.truth import Truth
from cbc_filter.runtime.monitor import Monitor

MOST_RESETS = 10_000
_MOST_CORNERS = 4096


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
    certificate in the safe set, whatever the noise.
    """

    def __init__(self, rig: Rig, env: gymnasium.Env, policy: Actor, shield: Actor, starts: str = "initial") -> None:
        self._rig, self._env, self._policy, self._shield, self._starts = rig, env, policy, shield, starts
        self._sensor, self._truth = rig.sensor(env), Truth(env, rig.problem, rig.own)
        self._space: Any = env.action_space

    def episode(self, seed: int, steps: int) -> Iterator[Step]:
        observation, seen = self._reset(seed)
        random.seed(seed)
        np.random.seed(seed)
        for actor in (self._policy, self._shield):
            if actor.reset is not None:
                actor.reset(seed)
        state = self._truth.begin(seen)
        for _ in range(steps):
            nominal = self._action(self._policy.act(observation, seen.copy()), "policy")
            arguments, began = (seen.copy(), nominal.copy()), time.perf_counter()
            action, fallback = self._shield.act(*arguments)
            seconds = time.perf_counter() - began
            applied = self._action(action, "filter").astype(self._space.dtype)
            if not np.isfinite(applied).all():
                raise InputError(f"the action {applied.tolist()} is not finite. Check the policy and the filter.")
            observation, reward, terminated, truncated, info = self._env.step(applied.reshape(self._space.shape).copy())
            if self._sensor.pooled and (terminated or truncated):  # the pool keeps no frame of a step cut short
                seen = self._sensor.one(self._truth.last_observation)
            else:
                seen = self._sensor.one(observation, stepped=True)
            after, depth = self._truth.advance(seen, info)
            yield Step(state, nominal, applied.astype(float), after, float(reward), depth, fallback, seconds)
            state = after
            if terminated or truncated:
                return

    def _reset(self, seed: int) -> tuple[Any, Array]:
        rig, options = self._rig, None
        if rig.own and self._starts == "certified":
            options = {"state": rig.certificate.sample(np.random.default_rng([seed, 2]), 1)[0]}
        for attempt in range(MOST_RESETS):
            observation, _ = self._env.reset(seed=None if attempt else seed, options=options)
            seen = self._sensor.one(observation)
            if rig.own or self._admits(seen):
                return observation, seen
        where = "certified" if rig.proof else "safe"
        raise InputError(f"none of {MOST_RESETS} resets started in the {where} set. Narrow the env's starts.")

    def _admits(self, seen: Array) -> bool:
        rig = self._rig
        if rig.proof:
            return rig.certificate.contains(seen) and (
                not any(rig.problem.noise) or _monitor(rig.certificate).look(seen[None]).inside[0]
            )
        corners = product(*({-float(bound), float(bound)} for bound in rig.problem.noise))
        return bool(rig.problem.is_safe(seen + np.array(list(islice(corners, _MOST_CORNERS)))).all())

    def _action(self, value: Any, giver: str) -> Array:
        try:
            return np.array(value, float).reshape(len(self._rig.problem.inputs))
        except (TypeError, ValueError):
            names = tuple(self._rig.problem.inputs)
            raise InputError(
                f"the {giver} returned {value!r:.80}. It must return a number for each of {names}."
            ) from None


@lru_cache(maxsize=4)
def _monitor(certificate: Certificate) -> Monitor:
    return Monitor(certificate, None)
