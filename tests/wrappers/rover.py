"""A planar robot that is told its velocity, among discs, as a user would write it."""

from collections import deque
from functools import cache

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from cbc_filter import Problem, synthesize
from cbc_filter.obstacles import Balls

RADIUS = 0.2


@cache
def certificate():
    """Its commands take effect one period late."""
    problem = Problem(
        states=["x", "y"],
        inputs={"vx": (-1, 1), "vy": (-1, 1)},
        dynamics=["vx", "vy"],
        dt=0.1,
        delay=1,
        bodies={"base": {"at": ["x", "y"], "radius": RADIUS}},
        safe=["abs(x) <= 4", "abs(y) <= 4"],
    )
    return synthesize(problem, predictive=True)


class Rover(gymnasium.Env):
    """Each episode has one disc, about 1.5 to the left or right. `nearest` is the least clearance of any step."""

    dt = 0.1

    def __init__(self, delay=1, spread=0.1, start=(0, 0), render_mode=None):
        self.delay, self.spread, self.start, self.nearest, self.obstacles = delay, spread, start, np.inf, []
        self.action_space, self.observation_space = Box(-1, 1, (2,)), Box(-99, 99, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = (options or {}).get("at", self.start) + self.np_random.uniform(-self.spread, self.spread, 2)
        self.goal = np.array([self.np_random.choice([-1, 1]) * self.np_random.uniform(1.3, 1.7), 0])
        self.obstacles, self.sent = [Balls([self.goal], 0.5)], deque(np.zeros((self.delay, 2)))
        return self.x.copy(), {}

    def step(self, action):
        self.sent.append(np.array(action, float))
        self.x = self.x + self.dt * self.sent.popleft()
        self.nearest = min(self.nearest, self.obstacles[0].distance(self.x) - RADIUS)
        return self.x.copy(), 0.0, False, False, {}

    def ram(self):
        return np.clip(10 * (self.goal - self.x), -1, 1).astype(np.float32)


def scene(env):
    return env.unwrapped.obstacles
