"""Go-to-goal controllers for the robots among obstacles. They read the observation, and are blind to its ranges."""

import math

import numpy as np
from numpy.typing import ArrayLike

from cbc_envs.controllers import LQR
from cbc_filter.algebra.numeric import Array
from cbc_filter.problem import Problem


class Seeker:
    """observation -> action. The observation begins with the state, and the way to the goal as the robot sees it."""

    def __init__(self, problem: Problem) -> None:
        self._n, self._low, self._high = len(problem.states), problem.input_low, problem.input_high

    def __call__(self, observation: ArrayLike) -> Array:
        seen = np.asarray(observation, float)
        return np.clip(self._steer(seen[: self._n], seen[self._n :]), self._low, self._high)

    def reset(self, seed: int | None = None) -> None:
        """Begin an episode."""

    def _steer(self, state: Array, way: Array) -> Array:
        raise NotImplementedError


class WheeledSeeker(Seeker):
    """Turns towards the goal, and drives the faster the more squarely it faces it."""

    def _steer(self, state: Array, way: Array) -> Array:
        bearing = math.atan2(way[1], way[0])
        forward, turn = max(0.0, math.cos(bearing)), min(max(0.7 * bearing, -1), 1)
        return self._high * (forward + np.array([-turn, turn]))


class DroneSeeker(Seeker):
    """An LQR in the frame of the drone's yaw, which chases a point at most `LEAD` metres towards the goal."""

    LEAD = 1.5

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._regulator = LQR(problem, {"x": 0.0, "y": 0.0, "z": 2.0}, effort=0.003)

    def _steer(self, state: Array, way: Array) -> Array:
        cos, sin = math.cos(state[8]), math.sin(state[8])
        local = state.copy()
        local[:3] = self._regulator.target[:3] - way[:3] / max(1, math.hypot(*way[:3]) / self.LEAD)
        local[3:5], local[8] = (cos * state[3] + sin * state[4], cos * state[4] - sin * state[3]), 0
        return self._regulator(local)
