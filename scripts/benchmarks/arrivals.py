"""Goals reached through each filter by a controller that is blind to obstacles, and a swap of places in a fleet.

The CBF-QP is tuned on scenes of its own. A run that touches an obstacle does not arrive.
"""

import argparse
import math
import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

import cbc_envs
from cbc_envs.bodies import Bodies
from cbc_envs.seekers import DroneSeeker
from cbc_filter import Certificate, PredictiveFilter, Problem, synthesize
from cbc_filter.evaluation.loops.look_ahead import LookAheadQP, settings
from cbc_filter.obstacles import Balls, Boxes
from cbc_filter.problem.integrator import Integrator

STALLED = 6.0  # seconds without getting nearer, after which a run is given up


def bearing(x, goal):
    return math.remainder(math.atan2(goal[1] - x[1], goal[0] - x[0]) - x[2], math.tau)


def unicycle(x, goal):
    speed = 1.4 * max(math.cos(bearing(x, goal)), 0) * min(1, math.dist(x[:2], goal))
    return 2 * (speed - x[3]), 2 * bearing(x, goal)


def diff_drive(x, goal):
    return 0.22 * max(math.cos(bearing(x, goal)), 0), 2 * bearing(x, goal)


def car(x, goal):
    return 2 * (min(2.5, 0.5 + math.dist(x[:2], goal)) - x[3]), bearing(x, goal)


def drone(seeker):
    def law(x, goal):
        cos, sin, way = math.cos(x[8]), math.sin(x[8]), goal - x[:3]
        return seeker([*x, cos * way[0] + sin * way[1], cos * way[1] - sin * way[0], way[2]])

    return law


@dataclass
class Vehicle:
    certificate: Certificate
    law: Callable
    arena: list
    count: int
    sizes: tuple

    @property
    def problem(self):
        return self.certificate.problem

    @cached_property
    def bodies(self):
        return Bodies(self.problem)

    def clearance(self, x, obstacles):
        return min((part.distance(self.bodies.centres(x)) - self.bodies.radii).min() for part in obstacles)

    def at_rest(self, place, heading):
        x = np.zeros(len(self.problem.states))
        x[: len(place)], x[2 if len(place) == 2 else 8] = place, heading
        return x

    def step(self, x, u, rng):
        ranges = np.array(list(self.problem.disturbances.values()), float).reshape(-1, 2)
        d = rng.uniform(ranges[:, 0], ranges[:, 1], (*np.shape(x)[:-1], len(ranges)))
        return Integrator("rk4", 1).advance(lambda y: self.problem.evaluate(y, u, d), x, self.certificate.dt)

    def scene(self, seed):
        """Balls and boxes, with a free start on one side of them and a free goal on the other."""
        rng, (low, high) = np.random.default_rng(seed), np.array(self.arena, float).T
        places, boxes = rng.uniform(low, high, (self.count, len(low))), self.count // 3
        halves = rng.uniform(*self.sizes, (boxes, len(low)))
        obstacles = [
            Balls(places[boxes:], rng.uniform(*self.sizes, self.count - boxes)),
            Boxes(places[:boxes] - halves, places[:boxes] + halves),
        ]
        while True:
            start, goal = (low + high) / 2 + (high - low) * rng.uniform(-0.35, 0.35, (2, len(low)))
            start[0], goal[0] = 0.7 * low[0], 0.7 * high[0]
            x, end = self.at_rest(start, math.atan2(*(goal - start)[1::-1])), self.at_rest(goal, 0)
            if min(self.clearance(x, obstacles), self.clearance(end, obstacles)) > 2 * self.bodies.radii.max():
                return obstacles, x, goal

    def run(self, seed, make_filter):
        """ "arrived", "stalled" or "collided"."""
        obstacles, x, goal = self.scene(seed)
        shield, rng = make_filter(obstacles), np.random.default_rng(seed)
        sent, nearest, waited = deque([np.zeros(len(self.problem.inputs))] * self.problem.delay), math.inf, 0.0
        while waited < STALLED:
            sent.append(shield(x, np.array(self.law(x, goal))))
            x = self.step(x, sent.popleft(), rng)
            if self.clearance(x, obstacles) < 0:
                return "collided"
            if (left := math.dist(x[: len(goal)], goal)) < 1.5 * self.bodies.radii.max():
                return "arrived"
            nearest, waited = (left, 0.0) if left < nearest - 0.02 else (nearest, waited + self.certificate.dt)
        return "stalled"

    def ours(self, mode):
        def make(obstacles):
            shield = PredictiveFilter(self.certificate, mode=mode)
            return lambda x, u: shield(x, u, obstacles)

        return make

    def baseline(self, setting):
        def make(obstacles):
            shield = LookAheadQP(self.problem, **setting, scene=lambda: obstacles)
            return lambda x, u: shield(x, u)[0]

        return make

    def tuned(self, scenes):
        """By successive halving: each round keeps the better half of the settings, and adds scenes."""
        scores, seed = [[0, k] for k in range(len(settings(self.problem)))], 10_000
        while len(scores) > 1:
            for score in scores:
                make = self.baseline(settings(self.problem)[score[1]])
                score[0] += sum(self.run(seed + k, make) == "arrived" for k in range(scenes))
            scores, seed = sorted(scores, key=lambda score: -score[0])[: len(scores) // 2], seed + scenes
        return settings(self.problem)[scores[0][1]]

    def swap(self, robots=8, seconds=90):
        """(how many of a circle of robots get to the opposite side, the least gap between two bodies)."""
        angles, radius = np.arange(robots) * math.tau / robots, 0.5 * self.arena[0][1]
        places = np.tile(np.mean(self.arena, 1), (robots, 1))
        places[:, :2] = radius * np.column_stack([np.cos(angles), np.sin(angles)])
        goals = np.roll(places, robots // 2, 0)
        x = np.array([self.at_rest(place, angle + math.pi) for place, angle in zip(places, angles, strict=True)])
        shield, rng = PredictiveFilter(self.certificate, fleet=True), np.random.default_rng(0)
        sent = deque([np.zeros((robots, len(self.problem.inputs)))] * self.problem.delay)
        arrived, least, radii = np.zeros(robots, bool), math.inf, self.bodies.radii
        for _ in range(round(seconds / self.certificate.dt)):
            sent.append(shield(x, [self.law(*pair) for pair in zip(x, goals, strict=True)]))
            x = self.step(x, sent.popleft(), rng)
            centres = self.bodies.centres(x)
            gaps = np.linalg.norm(centres[:, None, :, None] - centres[None, :, None], axis=-1) - radii - radii[:, None]
            least = min(least, gaps[~np.eye(robots, dtype=bool)].min())
            arrived |= np.linalg.norm(x[:, : goals.shape[1]] - goals, axis=1) < 1.5 * radii.max()
            if arrived.all():
                break
        return int(arrived.sum()), least


def vehicle(name):
    if name == "drone":
        certificate = cbc_envs.certificate("bullet_drone", predictive=True)
        return Vehicle(
            certificate, drone(DroneSeeker(certificate.problem)), [[-6, 6], [-6, 6], [0.5, 3.5]], 30, (0.2, 0.6)
        )
    certificate = synthesize(Problem.load(Path(__file__).parent / "vehicles" / f"{name}.toml"))
    if name == "diff_drive":
        return Vehicle(certificate, diff_drive, [[-2.5, 2.5]] * 2, 24, (0.05, 0.25))
    return Vehicle(certificate, {"unicycle": unicycle, "car": car}[name], [[-8, 8]] * 2, 30, (0.2, 0.7))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vehicles", nargs="*", default=["unicycle", "diff_drive", "car", "drone"])
    parser.add_argument("--scenes", type=int, default=100)
    parser.add_argument("--tuning-scenes", type=int, default=3, help="in each round of tuning")
    parser.add_argument("--parts", nargs="+", default=["minimal", "cbf-qp", "swap"], help="also: smooth")
    arguments = parser.parse_args()
    warnings.simplefilter("error", UserWarning)
    for name in arguments.vehicles:
        robot = vehicle(name)
        for part in arguments.parts:
            if part == "swap":
                print(
                    "{}: {} of 8 swapped places, with a least gap of {:.3f} m".format(name, *robot.swap()), flush=True
                )
                continue
            setting = robot.tuned(arguments.tuning_scenes) if part == "cbf-qp" else None
            make = robot.baseline(setting) if setting else robot.ours(part)
            ends = [robot.run(seed, make) for seed in range(arguments.scenes)]
            counts = ", ".join(f"{ends.count(end)} {end}" for end in ("arrived", "stalled", "collided"))
            print(f"{name}, {part}: {counts}", setting or "", flush=True)


if __name__ == "__main__":
    main()
