"""Train PPO on the wheeled robot through the filter and bare, each with and without a penalty.

"corrected" is "filter" with a penalty for corrections, and "penalty" is "bare" with one for collisions.

Needs the extras `rl` and `bullet`. Prints Markdown tables, and exits with 1 if a filtered robot touches anything.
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
from cbc_filter import Certificate, SafetyFilterWrapper

PLANT = cbc_envs.PLANTS["bullet_wheeled"]
WAYS = ("filter", "corrected", "bare", "penalty")
FILTERED = WAYS[:2]
ENVS, HOLD = 8, 5
AHEAD = np.arange(-4, 5)  # the rays that the agent sees
OPTIONS = {"n_steps": 32, "batch_size": 128, "gamma": 0.9, "gae_lambda": 0.8, "device": "cpu"}
OPTIONS |= {"learning_rate": lambda left: 2e-3 * max(left, 0), "policy_kwargs": {"log_std_init": -0.5}}
COLLISION_PENALTY = 0.028  # a little more than the 0.022 that a period at full speed towards the goal earns
CORRECTION_PENALTY = 0.02  # a full stop by the filter then costs as much
TEST_SEED = 10_000


class Result(NamedTuple):
    training_contacts: int
    goals: np.ndarray  # in each test episode
    test_contacts: int
    mismatches: int
    steps_per_second: float  # of processor time, learning included


class Driver(gymnasium.Wrapper):
    """The task as the agent sees it: it chooses a speed and a turn, which are held for `HOLD` periods.

    It sees the way to the goal, and how near things are in the half circle ahead. A contact costs it `penalty`.
    """

    def __init__(self, env: gymnasium.Env, penalty: float) -> None:
        super().__init__(env)
        self.penalty, self.contacts, self.mismatches = penalty, 0, 0
        self.action_space, self.observation_space = Box(-1, 1, (2,)), Box(-3, 3, (4 + len(AHEAD),))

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
        bearing, distance = np.arctan2(observation[6], observation[5]), np.hypot(*observation[5:])
        way = np.cos(bearing), np.sin(bearing), bearing / 2, max(2 - 3 * distance, 0)
        return np.float32([*way, *np.maximum(2.5 - 5 * self.unwrapped.ranges()[AHEAD], 0)])


def make_env(way: str, certificate: Certificate) -> gymnasium.Env:
    env = PLANT.make(ranging=False)
    if way in FILTERED:
        env = SafetyFilterWrapper(env, certificate, PLANT.state_fn, penalty=CORRECTION_PENALTY * (way == "corrected"))
    return Driver(env, COLLISION_PENALTY * (way == "penalty"))


def train(way: str, seed: int, steps: int, tests: int) -> Result:
    """Each seed has test rooms of its own, which are the same for every way."""
    envs = DummyVecEnv([partial(make_env, way, PLANT.certificate())] * ENVS)
    model = PPO("MlpPolicy", VecNormalize(envs, norm_obs=False, gamma=OPTIONS["gamma"]), seed=ENVS * seed, **OPTIONS)
    began = time.process_time()
    model.learn(steps // HOLD)
    speed, trained = HOLD * model.num_timesteps / (time.process_time() - began), sum(envs.get_attr("contacts"))
    goals = []
    for first in range(0, tests, ENVS):
        envs.seed(TEST_SEED * (seed + 1) + first)
        observations = envs.reset()
        for _ in range(PLANT.steps // HOLD):
            observations, _, _, infos = envs.step(model.predict(observations, deterministic=True)[0])
        goals += [info["goals"] for info in infos]
    contacts, mismatches = (sum(envs.get_attr(name)) for name in ("contacts", "mismatches"))
    envs.close()
    return Result(trained, np.array(goals), contacts - trained, mismatches, speed)


def compare(goals: dict[str, np.ndarray]) -> None:
    """Goals (seeds, rooms) against those of bare PPO. The interval draws seeds, and then rooms, with replacement."""
    rng, (seeds, rooms) = np.random.default_rng(0), goals["bare"].shape
    draws = rng.integers(seeds, size=(2000, seeds, 1)), rng.integers(rooms, size=(2000, seeds, rooms))
    print("\n| way | goals per test episode | share of bare PPO's | 95% interval |\n| --- | ---: | ---: | ---: |")
    with np.errstate(all="ignore"):
        for way, own in goals.items():
            low, high = np.quantile(own[draws].sum((1, 2)) / goals["bare"][draws].sum((1, 2)), [0.025, 0.975])
            print(f"| {way} | {own.mean():.2f} | {own.sum() / goals['bare'].sum():.1%} | {low:.0%} to {high:.0%} |")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    parser.add_argument("--steps", type=int, default=115_200, help="periods of each run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--tests", type=int, default=160, help=f"test episodes, rounded up to a multiple of {ENVS}")
    options = parser.parse_args(arguments)
    if min(options.steps, options.seeds, options.tests) < 1:
        parser.error("--steps, --seeds and --tests must be 1 or more")
    torch.set_num_threads(1)
    print("| way | seed | contacts in training | goals per test episode | contacts in tests | mismatches | steps/s |")
    print("| --- |" + " ---: |" * 6)
    failed, goals = False, {way: [] for way in options.ways}
    for seed in range(options.seeds):
        for way in goals:
            run = train(way, seed, options.steps, options.tests)
            row = "| {} | {} | {:,} | {:.2f} | {:,} | {:,} | {:.0f} |"
            print(row.format(way, seed, *run._replace(goals=run.goals.mean())), flush=True)
            goals[way].append(run.goals)
            failed |= way in FILTERED and run.training_contacts + run.test_contacts > 0
    if "bare" in goals:
        compare({way: np.array(each) for way, each in goals.items()})
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
