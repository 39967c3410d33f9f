"""What every plant shares: spaces, seeded starts and disturbances, the task, and the record of violations."""

import math
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from cbc_envs.task import Goal, Task, span
from cbc_filter.algebra.numeric import Array
from cbc_filter.errors import InputError
from cbc_filter.problem import Problem

# A disturbance keeps its value for this many steps on average. One drawn anew each step would average out.
GUST_STEPS = 25
# An unsafe state this many half-widths of the problem's box from its centre is lost, and is simulated no further.
LOST = 100.0
FLOAT32_MAX = float(np.finfo(np.float32).max)


class PlantEnv(gymnasium.Env[NDArray[np.float32], NDArray[np.float32]]):
    """A plant that a `Problem` describes. A subclass supplies the physics, as `_advance`.

    Args:
        problem: the limits, the safe and initial sets, and the ranges of disturbances and noise.
        dt: the control period in seconds, or None for a discrete plant that has none.
        goal: the target of the task, by state name or as a whole state; by default the initial set's centre.
        terminate_on_violation: end the episode at the first violation.
        period_scale: hold each action this many times as long.
        disturbance_scale: widen each disturbance's range about its middle by this factor.
        model_error: make the plant heavier by this share, so that inputs have 1 / (1 + model_error) of their effect.

    `info` holds `state` (the true one), `cost` (1.0 if any substep was unsafe) and `violation_depth`.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 50}  # noqa: RUF012

    def __init__(
        self,
        problem: Problem,
        dt: float | None,
        *,
        goal: Goal | None = None,
        terminate_on_violation: bool = False,
        period_scale: float = 1.0,
        disturbance_scale: float = 1.0,
        model_error: float = 0.0,
        render_mode: str | None = None,
    ) -> None:
        if dt is not None and not 0 < dt < math.inf:
            raise InputError(f"dt must be a positive number of seconds, not {dt}.")
        if not 0 < period_scale < math.inf:
            raise InputError(f"period_scale must be positive, not {period_scale}. 1 leaves the period as it is.")
        if not 0 <= disturbance_scale < math.inf:
            raise InputError(f"disturbance_scale must be 0 or more, not {disturbance_scale}.")
        if not -1 < model_error < math.inf:
            raise InputError(f"model_error must be above -1, not {model_error}. 0 is the model, 1 is twice its mass.")
        if render_mode not in (None, *self.metadata["render_modes"]):
            raise InputError(f"render_mode must be one of {self.metadata['render_modes']}, not {render_mode!r}.")
        self.problem = problem
        self.dt = None if dt is None else dt * period_scale
        self.task = Task(problem, goal)
        self.render_mode = render_mode
        if self.dt is not None:
            self.metadata = {**self.metadata, "render_fps": max(1, round(1 / self.dt))}
        self._terminate_on_violation = terminate_on_violation
        self._period_scale = period_scale
        self._disturbance_scale = disturbance_scale
        self._mass_scale = 1 + model_error

        self._low, self._high = problem.input_low, problem.input_high
        self.action_space = Box(_round_down(self._low), -_round_down(-self._high), dtype=np.float32)
        self.observation_space = Box(-FLOAT32_MAX, FLOAT32_MAX, (len(problem.states),), np.float32)
        box = span(problem)
        self._centre, self._reach = box.mean(1), LOST * np.ptp(box, axis=1) / 2
        ranges = np.array(list(problem.disturbances.values()), float).reshape(-1, 2)
        self._calm, self._gust_size = ranges.mean(1), np.ptp(ranges, axis=1) / 2
        self._gust = np.zeros(len(ranges))
        self._noise = np.array(problem.noise, float)
        self._state = np.array(problem.initial_box, float).mean(1)
        self._lost = False

    @property
    def state(self) -> Array:
        """The true state, (n,). Assigning to it moves the plant there."""
        return self._state.copy()

    @state.setter
    def state(self, value: ArrayLike) -> None:
        self._state = _vector(value, self.problem.states, "state")
        self._lost = False
        self._place(self._state)

    def reset(
        self, *, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Start at `options["state"]`, or else at a random state of the initial set."""
        super().reset(seed=seed)
        # The start has a stream of its own, so that a seed gives the same disturbances from any start.
        stream = np.random.default_rng(self.np_random.integers(2**63))
        self._begin(stream, (options or {}).get("state"))
        self._gust = self._draw_gust()
        return self._observe(), self._judge(self._state[None])

    def step(self, action: ArrayLike) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        """Hold `action`, saturated at the input limits, for one period."""
        held = np.minimum(np.maximum(_vector(action, tuple(self.problem.inputs), "action"), self._low), self._high)
        if len(self._gust) and self.np_random.random() < 1 / GUST_STEPS:
            self._gust = self._draw_gust()
        path = self._state[None] if self._lost else self._advance(held)
        self._state = path[-1].copy()
        reward = self._reward()
        info = self._judge(path)
        if info["cost"] and self._is_far(self._state) and not self.problem.is_safe(self._state):
            self._lost = True
        terminated = self._terminate_on_violation and info["cost"] > 0
        return self._observe(), reward, terminated, False, info

    def _begin(self, stream: np.random.Generator, start: Any) -> None:
        """Set up an episode, from `start` unless that is None."""
        self.state = self.problem.sample_initial(stream, 1)[0] if start is None else start

    def _reward(self) -> float:
        return self.task.reward(self._state)

    def _advance(self, action: Array) -> Array:
        """Run one period from `_state`, and return the state after each substep, (substeps, n)."""
        raise NotImplementedError

    def _place(self, state: Array) -> None:
        """Tell a simulator that keeps its own state of a jump."""

    def _whole_steps(self, per_period: int) -> int:
        """The simulator steps in one scaled period."""
        steps = per_period * self._period_scale
        if not math.isclose(steps, round(steps)):
            raise InputError(
                f"This plant moves in whole steps, so period_scale must be a multiple of {1 / per_period:g}, "
                f"not {self._period_scale}."
            )
        return round(steps)

    def _is_far(self, state: Array) -> bool:
        return bool((abs(state - self._centre) >= self._reach).any())

    def _draw_gust(self) -> Array:
        """Each disturbance is at an end of its range half of the time, and otherwise uniform."""
        return self._gust_size * np.clip(self.np_random.uniform(-2, 2, len(self._gust_size)), -1, 1)

    def _observe(self) -> NDArray[np.float32]:
        seen = self._state
        if self._noise.any():
            seen = seen + self.np_random.uniform(-self._noise, self._noise)
        return np.minimum(np.maximum(seen, -FLOAT32_MAX), FLOAT32_MAX).astype(np.float32)

    def _judge(self, path: Array) -> dict[str, Any]:
        margin = float(self.problem.safe_margin(path).min())
        # A margin that overflowed, to an infinity or to NaN, is a violation.
        depth = max(0.0, -margin) if margin > -FLOAT32_MAX else FLOAT32_MAX
        return {"state": self.state, "cost": float(depth > 0), "violation_depth": depth}


def _round_down(values: Array) -> NDArray[np.float32]:
    nearest = values.astype(np.float32)
    return np.where(nearest > values, np.nextafter(nearest, np.float32(-np.inf)), nearest)


def _vector(value: ArrayLike, names: tuple[str, ...], what: str) -> Array:
    vector = np.array(value, float, ndmin=1)
    if vector.shape != (len(names),) or not np.isfinite(vector).all():
        raise InputError(f"The {what} must be {len(names)} finite numbers ({', '.join(names)}), not {value!r}.")
    return vector
