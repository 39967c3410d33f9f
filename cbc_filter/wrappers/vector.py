"""The wrapper for Gymnasium's vector envs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate import Certificate
from cbc_filter.errors import InputError
from cbc_filter.wrappers.fit import wrong_state
from cbc_filter.wrappers.guard import MOST_RESETS, Guard, never_inside

Info = dict[str, Any]
_FINAL = ("final_obs", "final_info")


class VectorSafetyFilterWrapper(VectorWrapper):
    """Filters a vector env's actions in one call, with the results of a `SafetyFilterWrapper` on each sub-env.

    It takes that wrapper's arguments. `state_fn` gets one observation, or all of them if `batched_state_fn`.
    `start_inside` needs an env that takes the reset option "reset_mask", as Gymnasium's sync and async ones do.
    """

    def __init__(
        self,
        env: VectorEnv,
        certificate: Certificate,
        state_fn: Callable[[Any], Any] | None = None,
        *,
        start_inside: bool = False,
        engage: str = "always",
        penalty: float = 0.0,
        batched_state_fn: bool = False,
        **options: Any,
    ) -> None:
        if not isinstance(env, VectorEnv):
            raise InputError(f"expected a gymnasium VectorEnv, got {env!r}. For a single env, use SafetyFilterWrapper.")
        super().__init__(env)
        options |= {"start_inside": start_inside, "engage": engage, "penalty": penalty}
        self._guard = Guard(env, certificate, state_fn, batched_state_fn=batched_state_fn, **options)
        self.filter, self._batched = self._guard.filter, batched_state_fn
        # Sync and async envs keep their mode in an attribute too, and their metadata can be shared with other envs.
        mode = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
        self._mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP)
        self._states: Any = None
        self._free, self._restarting = np.zeros((2, self.num_envs), bool)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        rows = np.array((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        observations, info = self.env.reset(seed=seed, options=None if options is None else dict(options))
        self._restarting &= ~rows
        self._states = self._read(observations)
        return self._begin(rows, observations, dict(info), options or {})

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, Info]:
        guard, states, live = self._guard, self._states, ~self._restarting
        if states is None:
            raise ResetNeeded("Call reset() before step(): the filter has no state yet.")
        nominal, shape = np.array(actions, float), self.env.action_space.shape
        if nominal.size != self.num_envs * guard.m or len(nominal) != self.num_envs:
            raise InputError(f"expected actions of shape {shape}, got {nominal.shape}")
        flat = nominal.reshape(self.num_envs, guard.m)
        states = np.where(live[:, None], states, 0.0)  # a finished episode's last state may be anything
        chosen, status, intervened, _, _ = self.filter.detail(states, flat)
        if (free := self._free & (status != "invalid_action")).any():
            chosen[free], status[free], intervened[free] = flat[free], "free", False
        if (outside := live & (status == "outside")).any():
            guard.warn("outside", states[outside][0])
        applied = chosen.astype(self.env.action_space.dtype).reshape(shape)
        observations, rewards, terminations, truncations, info = self.env.step(applied.copy())

        self._states = self._read(observations)
        info, after, ended = dict(info), self._states, np.logical_or(terminations, truncations)
        final = ended & (self._mode == AutoresetMode.SAME_STEP)
        if final.any():
            after = self._read(self._with(observations, final, info["final_obs"]))
        mismatch, barrier = guard.monitor.many(states, chosen, after)
        self._free &= ~(barrier >= 0)
        if (departed := live & mismatch).any():
            guard.warn("mismatch", *(values[departed][0] for values in (states, chosen, after)))
        if guard.penalty:
            rewards = rewards - np.where(live & intervened, guard.cost(flat, chosen), 0.0)
        report = {
            "nominal_action": nominal.reshape(shape),
            "applied_action": applied,
            "intervened": intervened,
            "barrier": barrier,
            "filter_status": status.astype(object),
            "model_mismatch": mismatch,
        }
        _record(info, live & ~final, report)
        if final.any():
            info["final_info"] = _record(dict(info.get("final_info", {})), final, report)
        begun, self._restarting = final | ~live, ended & (self._mode == AutoresetMode.NEXT_STEP)
        if begun.any():
            observations, info = self._begin(begun, observations, info, {})
        return observations, rewards, terminations, truncations, info

    def _begin(self, rows: Array, observations: Any, info: Info, options: Info) -> tuple[Any, Info]:
        """Take up the episodes that have just started in `rows`."""
        guard, barrier, inside = self._guard, np.zeros(self.num_envs), np.zeros(self.num_envs, bool)
        for attempt in range(1, MOST_RESETS + 1):
            barrier[rows], inside[rows] = guard.place(self._states[rows])
            again = rows & ~inside
            if not (guard.start_inside and again.any()):
                break
            if attempt == MOST_RESETS:
                raise never_inside()
            observations, fresh = self.env.reset(options={**options, "reset_mask": again.copy()})
            _replace(info, again, fresh)
            before, self._states = self._states, self._read(observations)
            if not np.array_equal(before[~again], self._states[~again], equal_nan=True):
                raise InputError("start_inside needs a vector env that can reset some sub-envs, by 'reset_mask'")
        self._free[rows] = guard.waits & ~inside[rows]
        if again.any() and not guard.waits:
            guard.warn("outside", self._states[again][0])
        status = np.where(inside, "inside", "free" if guard.waits else "outside").astype(object)
        return observations, _record(info, rows, {"barrier": barrier, "filter_status": status})

    def _read(self, observations: Any) -> Array:
        guard = self._guard
        if guard.state_fn is not None and not self._batched:
            return np.array([guard.state(each) for each in iterate(self.env.observation_space, observations)])
        states = np.array(observations if guard.state_fn is None else guard.state_fn(observations), float)
        if states.shape[:1] != (self.num_envs,) or states.size != self.num_envs * guard.n:
            raise wrong_state(guard.problem, states.shape)
        return states.reshape(self.num_envs, guard.n)

    def _with(self, observations: Any, rows: Array, others: Any) -> Any:
        """A batch of observations with those in `rows` taken from `others`."""
        space, each = self.env.single_observation_space, iterate(self.env.observation_space, observations)
        mixed = [other if taken else own for own, taken, other in zip(each, rows, others, strict=True)]
        batch: Any = create_empty_array(space, self.num_envs)
        return concatenate(space, mixed, batch)


def _record(info: Info, rows: Array, values: dict[str, Array]) -> Info:
    """Write `rows` of each array to `info`, with the mask that Gymnasium keeps under "_key"."""
    for key, value in values.items() if rows.any() else ():
        merged = np.array(info[key]) if key in info else np.full_like(value, None if value.dtype == object else 0)
        merged[rows] = value[rows]
        info[key], info[f"_{key}"] = merged, rows | info.get(f"_{key}", False)
    return info


def _replace(info: Info, rows: Array, fresh: Info) -> None:
    """Put the info of a repeated reset in place of that of the reset before."""
    for key in [key for key in info if f"_{key}" in info and key not in _FINAL]:
        info[f"_{key}"] = info[f"_{key}"] & ~rows
    for key in [key for key in fresh if f"_{key}" in fresh]:
        if isinstance(fresh[key], dict):
            _replace(info.setdefault(key, {}), rows, fresh[key])
            info[f"_{key}"] = fresh[f"_{key}"] | info.get(f"_{key}", False)
        else:
            _record(info, fresh[f"_{key}"], {key: fresh[key]})
