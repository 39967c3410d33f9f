"""The Gymnasium wrapper."""

from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate import Certificate
from cbc_filter.errors import InputError
from cbc_filter.wrappers.guard import MOST_RESETS, Guard, never_inside


class SafetyFilterWrapper(gymnasium.Wrapper, RecordConstructorArgs):
    """Filters each action before the env gets it. Raises `InputError` if the certificate does not fit the env.

    `step` adds to `info`: nominal_action, applied_action, intervened, filter_status, barrier (at the new state) and
    model_mismatch. `reset` adds barrier and filter_status ("inside", "outside" or "free").

    Args:
        state_fn: maps an observation to the problem's state; None if they are the same.
        start_inside: reset the env again until it starts in the certified set.
        engage: "on_entry" leaves each episode unfiltered, with the status "free", until it first enters the set.
        penalty: takes this times the correction's length, in half-ranges of the inputs, from the reward.
        options: `mode`, `weights` and the other options of `SafetyFilter`.
    """

    def __init__(
        self,
        env: gymnasium.Env,
        certificate: Certificate,
        state_fn: Callable[[Any], Any] | None = None,
        *,
        start_inside: bool = False,
        engage: str = "always",
        penalty: float = 0.0,
        **options: Any,
    ) -> None:
        if not isinstance(env, gymnasium.Env):
            raise InputError(f"expected a gymnasium.Env, got {env!r}. For a vector env, use VectorSafetyFilterWrapper.")
        options |= {"start_inside": start_inside, "engage": engage, "penalty": penalty}
        # Not deep-copied: a bound method as state_fn would take its whole simulator along.
        RecordConstructorArgs.__init__(
            self, _disable_deepcopy=True, certificate=certificate, state_fn=state_fn, **options
        )
        gymnasium.Wrapper.__init__(self, env)
        self._guard = Guard(env, certificate, state_fn, **options)
        self.filter = self._guard.filter
        self._shape: Any = env.action_space.shape
        self._dtype = env.action_space.dtype
        self._state: Array | None = None
        self._free = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        guard, self._state = self._guard, None
        for attempt in range(MOST_RESETS):
            observation, info = self.env.reset(seed=None if attempt else seed, options=options)
            state = guard.state(observation)
            barrier, inside = guard.place(state)
            if inside or not guard.start_inside:
                break
        else:
            raise never_inside()
        self._state, self._free = state, guard.waits and not inside
        status = "inside" if inside else "free" if self._free else "outside"
        if status == "outside":
            guard.warn("outside", state)
        return observation, {**info, "barrier": barrier, "filter_status": status}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        guard, state = self._guard, self._state
        if state is None:
            raise gymnasium.error.ResetNeeded("Call reset() before step(): the filter has no state yet.")
        nominal = np.array(action, float)
        if nominal.shape != self._shape and nominal.size == guard.m:
            nominal = nominal.reshape(self._shape)
        flat = nominal if nominal.ndim == 1 else nominal.ravel()
        chosen, status, intervened, _, _ = self.filter.detail(state, flat)
        if self._free and status != "invalid_action":
            chosen, status, intervened = flat, "free", False
        elif status == "outside":
            guard.warn("outside", state)
        applied = (chosen if nominal is flat else chosen.reshape(self._shape)).astype(self._dtype)
        observation, reward, terminated, truncated, info = self.env.step(applied.copy())
        self._state = after = guard.state(observation)
        mismatch, barrier = guard.monitor.one(state, chosen, after)
        self._free = self._free and not barrier >= 0
        if mismatch:
            guard.warn("mismatch", state, chosen, after)
        if intervened and guard.penalty:
            reward = float(reward) - float(guard.cost(flat, chosen))
        info = {
            **info,
            "nominal_action": nominal,
            "applied_action": applied,
            "intervened": intervened,
            "barrier": barrier,
            "filter_status": status,
            "model_mismatch": mismatch,
        }
        return observation, reward, terminated, truncated, info
