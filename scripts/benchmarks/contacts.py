"""Long hostile runs among obstacles in PyBullet and MuJoCo, judged by each simulator's own contacts.

Episodes take turns among three policies: ramming obstacles, bang-bang and random. Prints a Markdown table. Exits with
1 if a filtered run touches anything, violates a limit or loses its guarantee, or if an unfiltered one never touches.
Run it from the checkout, as `python -m scripts.benchmarks.contacts`.
"""

import argparse
import itertools
import math
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

import cbc_envs
from cbc_envs import PLANTS
from cbc_filter import Problem, SafetyFilterWrapper
from cbc_filter.evaluation.policies import BangBang, Random
from scripts.examples import point_maze

NAMES = [*(name for name, plant in PLANTS.items() if plant.seeker), "point_maze"]
COUNTED = {
    "contacts": "contacts",
    "violations": "other violations",
    "uncovered": "no guarantee",
    "mismatches": "mismatches",
}


class Maze(gymnasium.Wrapper):
    """Reports on PointMaze as the project's own envs do."""

    def reset(self, **options: Any) -> Any:
        observation, info = self.env.reset(**options)
        return observation, info | {"state": point_maze.state(observation)}

    def step(self, action: Any) -> Any:
        observation, *result, info = self.env.step(action)
        state = point_maze.state(observation)
        depth = max(0.0, -cbc_envs.problem("point_maze").safe_margin(state))
        found = {"state": state, "contact": point_maze.touching(self.env), "violation_depth": depth}
        return observation, *result, info | found


class Rammer(Random):
    """For spells of 25 to 150 steps, steers at the nearest point of one of the four nearest obstacles.

    `steer` maps the state and the way to go, in the world's frame, to an action.
    """

    def __init__(self, problem: Problem, scene: Callable[[], list], steer: Callable[..., np.ndarray]) -> None:
        super().__init__(problem)
        self._scene, self._steer = scene, steer

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        boxes = [part.rounded_boxes()[:2] for part in self._scene()]
        self._corners, self._left = [np.concatenate(ends) for ends in zip(*boxes, strict=True)], 0

    def __call__(self, state: np.ndarray) -> np.ndarray:
        position = state[: self._corners[0].shape[1]]
        ways = np.clip(position, *self._corners) - position
        if not self._left:
            self._left = self._rng.integers(25, 151)
            self._aim = self._rng.choice(np.linalg.norm(ways, axis=1).argsort()[:4])
        self._left -= 1
        return self._steer(state, 10 * ways[self._aim] / (np.linalg.norm(ways[self._aim]) + 1e-9))


def rig(name: str) -> tuple[gymnasium.Env, gymnasium.Env, Rammer]:
    """The env, the same env under the filter, and its rammer."""
    problem = cbc_envs.problem(name)
    if name == "point_maze":
        env = Maze(point_maze.make())
        scene = [point_maze.walls(env)]
        return env, point_maze.filtered(env), Rammer(problem, lambda: scene, lambda _, way: way.clip(-1, 1))
    plant = PLANTS[name]
    env, seeker = plant.make(), plant.controller()

    def steer(state: np.ndarray, way: np.ndarray) -> np.ndarray:
        cos, sin = math.cos(state[env.unwrapped.heading]), math.sin(state[env.unwrapped.heading])
        return seeker([*state, cos * way[0] + sin * way[1], cos * way[1] - sin * way[0], *way[2:]])

    filtered = SafetyFilterWrapper(env, plant.certificate(), plant.state_fn)
    return env, filtered, Rammer(problem, lambda: env.unwrapped.obstacles, steer)


def run(env: gymnasium.Env, policies: list[Random], steps: int) -> Counter:
    counts = Counter()
    for seed, policy in enumerate(itertools.cycle(policies)):
        info, truncated = env.reset(seed=seed)[1], False
        policy.reset(seed)
        while not truncated:
            if counts["steps"] == steps:
                return counts
            *_, truncated, info = env.step(policy(info["state"]).astype(np.float32))
            counts.update(steps=1, contacts=int(info["contact"]), violations=int(info["violation_depth"] > 0))
            if "guaranteed" in info:
                counts.update(uncovered=int(not info["guaranteed"]), mismatches=int(info["model_mismatch"]))
                counts.update(intervened=int(info["intervened"]))


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES, metavar="PLANT", help=f"by default: {', '.join(NAMES)}")
    parser.add_argument("--steps", type=int, default=100_000, help="filtered steps for each plant")
    parser.add_argument("--bare-steps", type=int, default=6_000, help="the same without the filter")
    options = parser.parse_args(arguments)
    if not set(options.names) <= set(NAMES) or min(options.steps, options.bare_steps) < 1:
        parser.error(f"give at least one step, and plants from: {', '.join(NAMES)}")
    first = f"unfiltered: contacts in {options.bare_steps:,} steps | filtered steps"
    print(f"| plant | {first} | {' | '.join(COUNTED.values())} | interventions |\n| --- |{' ---: |' * 7}")
    failed = False
    for name in options.names:
        env, filtered, rammer = rig(name)
        policies = [rammer, BangBang(cbc_envs.problem(name)), Random(cbc_envs.problem(name))]
        with env:
            bare, safe = run(env, policies, options.bare_steps), run(filtered, policies, options.steps)
        faults = [safe[key] for key in COUNTED]
        cells = " | ".join(f"{count:,}" for count in (bare["contacts"], safe["steps"], *faults))
        print(f"| {name} | {cells} | {safe['intervened'] / safe['steps']:.0%} |", flush=True)
        failed |= any(faults) or not bare["contacts"]
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
