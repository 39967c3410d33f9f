"""Train PPO on the wheeled robot three ways: through the filter, bare, and with a penalty for collisions.

Needs the extras `rl` and `bullet`. Prints a Markdown table, and exits with 1 if a filtered robot touches anything.
"""

import argparse
import sys
import time
from functools import partial
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import cbc_envs
from cbc_filter import SafetyFilterWrapper

PLANT = cbc_envs.PLANTS["bullet_wheeled"]
WAYS = ("filter", "bare", "penalty")
ENVS, HOLD = 8, 5
AHEAD = np.arange(-4, 5)  # the rays that the agent sees
OPTIONS = {"n_steps": 32, "batch_size": 128, "gamma": 0.9, "gae_lambda": 0.8, "learning_rate": 2e-3, "device": "cpu"}
OPTIONS["policy_kwargs"] = {"log_std_init": -0.5}
# A period at full speed towards the goal earns 0.022. A contact costs a little more, as does a full stop by the filter.
COLLISION_PENALTY, CORRECTION_PENALTY = 0.028, 0.02
TEST_SEED = 10_000


class Result(NamedTuple):
    training_contacts: int
    goals: float  # per test episode
    test_contacts: int
    mismatches: int
    steps_per_second: float  # of processor time, learning included


class Driver(gymnasium.Wrapper):
    """The task as the agent sees it: it chooses a speed and a turn, which are held for `HOLD` periods.

    It sees the bearing of the goal, and how near things are in the half circle ahead. A contact costs it `penalty`.
    """

    def __init__(self, env: gymnasium.Env, penalty: float) -> None:
        super().__init__(env)
        self.penalty, self.contacts, self.mismatches = penalty, 0, 0
        self.action_space, self.observation_space = Box(-1, 1, (2,)), Box(-3, 3, (3 + len(AHEAD),))

    def reset(self, **options: Any) -> Any:
        observation, info = self.env.reset(**options)
        return self._view(observation), info

    def step(self, action: Any) -> Any:
        speed, turn = action
        wheels, earned = self.env.action_space.high * np.clip([speed - turn, speed + turn], -1, 1), 0.0
        for _ in range(HOLD):
            observation, reward, terminated, truncated, info = self.env.step(wheels)
            earned += reward - self.penalty * info["contact"]
            self.contacts += info["contact"]
            self.mismatches += info.get("model_mismatch", 0)
        return self._view(observation), earned, terminated, truncated, info

    def _view(self, observation: np.ndarray) -> np.ndarray:
        bearing, ranges = np.arctan2(observation[6], observation[5]), observation[7:][AHEAD]
        return np.float32([np.cos(bearing), np.sin(bearing), bearing / 2, *np.maximum(2.5 - 5 * ranges, 0)])


def make_env(way: str) -> gymnasium.Env:
    env = PLANT.make()
    if way == "filter":
        env = SafetyFilterWrapper(env, PLANT.certificate(), PLANT.state_fn, penalty=CORRECTION_PENALTY)
    return Driver(env, COLLISION_PENALTY * (way == "penalty"))


def train(way: str, seed: int, steps: int, tests: int) -> Result:
    envs = DummyVecEnv([partial(make_env, way)] * ENVS)
    model = PPO("MlpPolicy", VecNormalize(envs, norm_obs=False, gamma=OPTIONS["gamma"]), seed=seed, **OPTIONS)
    began = time.process_time()
    model.learn(steps // HOLD)
    speed, trained = HOLD * model.num_timesteps / (time.process_time() - began), sum(envs.get_attr("contacts"))
    goals = []
    for first in range(0, tests, ENVS):
        envs.seed(TEST_SEED + first)
        observations = envs.reset()
        for _ in range(PLANT.steps // HOLD):
            observations, _, _, infos = envs.step(model.predict(observations, deterministic=True)[0])
        goals += [info["goals"] for info in infos]
    contacts, mismatches = (sum(envs.get_attr(name)) for name in ("contacts", "mismatches"))
    envs.close()
    return Result(trained, float(np.mean(goals)), contacts - trained, mismatches, speed)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    parser.add_argument("--steps", type=int, default=25_600, help="periods of each run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tests", type=int, default=16, help=f"test episodes, rounded up to a multiple of {ENVS}")
    options = parser.parse_args(arguments)
    if min(options.steps, options.seeds, options.tests) < 1:
        parser.error("--steps, --seeds and --tests must be 1 or more")
    torch.set_num_threads(1)
    print("| way | seed | contacts in training | goals per test episode | contacts in tests | mismatches | steps/s |")
    print("| --- |" + " ---: |" * 6)
    failed = False
    for seed in range(options.seeds):
        for way in options.ways:
            run = train(way, seed, options.steps, options.tests)
            print("| {} | {} | {:,} | {:.2f} | {:,} | {:,} | {:.0f} |".format(way, seed, *run), flush=True)
            failed |= way == "filter" and run.training_contacts + run.test_contacts > 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
