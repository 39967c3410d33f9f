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
from gymnasium.wrappers import RescaleAction, TransformObservation
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import cbc_envs
from cbc_filter import SafetyFilterWrapper

PLANT = cbc_envs.PLANTS["bullet_wheeled"]
WAYS = ("filter", "bare", "penalty")
ENVS, ROLLOUT, DISCOUNT = 8, 64, 0.95
COLLISION_PENALTY = 0.05  # for each step in contact; a step at full speed towards the goal earns 0.022
TEST_SEED = 10_000


class Result(NamedTuple):
    training_contacts: int
    goals: float  # per test episode
    test_contacts: int
    mismatches: int
    steps_per_second: float  # of processor time, learning included


class Tally(gymnasium.Wrapper):
    """Counts contacts and mismatches, and takes `penalty` from the reward for each contact."""

    def __init__(self, env: gymnasium.Env, penalty: float) -> None:
        super().__init__(env)
        self.penalty, self.contacts, self.mismatches = penalty, 0, 0

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.contacts += info["contact"]
        self.mismatches += info.get("model_mismatch", 0)
        return observation, reward - self.penalty * info["contact"], terminated, truncated, info


def make_env(way: str) -> gymnasium.Env:
    env = PLANT.make()
    if way == "filter":
        env = SafetyFilterWrapper(env, PLANT.certificate(), PLANT.state_fn)
    env = RescaleAction(Tally(env, COLLISION_PENALTY * (way == "penalty")), np.float32(-1), np.float32(1))
    return TransformObservation(env, egocentric, Box(-np.inf, np.inf, (env.observation_space.shape[0] - 3,)))


def egocentric(observation: np.ndarray) -> np.ndarray:
    """The wheels' speeds, the direction of the goal and the ranges. The robot's place is of no use in a new room."""
    speeds, way, ranges = observation[3:5], observation[5:7], observation[7:]
    return np.concatenate([speeds / 0.22, 2 * way / np.hypot(*way), np.maximum(1 - ranges / 0.5, 0)])


def train(way: str, seed: int, steps: int, tests: int) -> Result:
    envs = DummyVecEnv([partial(make_env, way)] * ENVS)
    options = {"n_steps": ROLLOUT, "batch_size": 128, "n_epochs": 6, "gamma": DISCOUNT, "gae_lambda": 0.9}
    options["device"] = "cpu"
    model = PPO(
        "MlpPolicy", VecNormalize(envs, norm_obs=False, gamma=DISCOUNT), learning_rate=1e-3, seed=seed, **options
    )
    began = time.process_time()
    model.learn(steps)
    speed, trained = model.num_timesteps / (time.process_time() - began), sum(envs.get_attr("contacts"))
    goals = []
    for first in range(0, tests, ENVS):
        envs.seed(TEST_SEED + first)
        observations = envs.reset()
        for _ in range(PLANT.steps):
            observations, _, _, infos = envs.step(model.predict(observations, deterministic=True)[0])
        goals += [info["goals"] for info in infos]
    contacts, mismatches = (sum(envs.get_attr(name)) for name in ("contacts", "mismatches"))
    envs.close()
    return Result(trained, float(np.mean(goals)), contacts - trained, mismatches, speed)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    parser.add_argument("--steps", type=int, default=30_720, help="of each run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tests", type=int, default=24, help=f"test episodes, rounded up to a multiple of {ENVS}")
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
