"""Gymnasium's own pendulum, with the starts, task and violation record of the other plants."""

from typing import Any

import numpy as np
from gymnasium.envs.classic_control.pendulum import PendulumEnv, angle_normalize
from numpy.typing import NDArray

from cbc_envs.ode import ODEEnv
from cbc_filter.algebra.numeric import Array
from cbc_filter.problem import Problem


class GymPendulumEnv(ODEEnv):
    """`Pendulum-v1` does the physics and gives the observation, (cos theta, sin theta, omega)."""

    def __init__(self, problem: Problem, **options: Any) -> None:
        self._pendulum = PendulumEnv()
        super().__init__(problem, self._pendulum.dt, **options)
        self._pendulum.m *= self._mass_scale
        self.observation_space = self._pendulum.observation_space

    def _place(self, state: Array) -> None:
        super()._place(state)
        self._pendulum.state = state.copy()

    def _simulate(self, action: Array) -> Array:
        path = np.empty((self._substeps, 2))
        for row in path:
            self._pendulum.step(action)
            row[:] = self._pendulum.state
        path[:, 0] = angle_normalize(path[:, 0])
        return path

    def _observe(self) -> NDArray[np.float32]:
        return self._pendulum._get_obs()
