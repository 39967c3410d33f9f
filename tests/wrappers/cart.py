"""A double integrator as a user would write it, integrated exactly."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box


class Cart(gymnasium.Env):
    """It starts anywhere within `spread` of the origin, and `furthest` records its largest |p|."""

    def __init__(self, dt=0.02, noise=0.0, spread=(0.1, 0.1), render_mode=None):
        self.dt, self.noise, self.spread = dt, noise, np.array(spread)
        self.action_space, self.observation_space = Box(-1, 1, (1,)), Box(-99, 99, (2,), np.float64)
        self.furthest = 0.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array((options or {}).get("at", self.np_random.uniform(-self.spread, self.spread)), float)
        return self._seen(), {}

    def step(self, action):
        (p, v), a = self.x, float(action[0])
        self.x = np.array([p + v * self.dt + a * self.dt**2 / 2, v + a * self.dt])
        self.furthest = max(self.furthest, abs(self.x[0]))
        return self._seen(), 1.0, False, False, {}

    def _seen(self):
        return self.x + self.noise * np.clip(self.np_random.uniform(-2, 2, 2), -1, 1)


def true_state(env):
    return env.unwrapped.x


def push(env, steps=150, seed=0):
    """The infos of full thrust towards one wall, and then the other."""
    env.reset(seed=seed)
    shape = env.action_space.shape
    return [env.step(np.full(shape, 1 if step < steps // 2 else -1, np.float32))[4] for step in range(steps)]
