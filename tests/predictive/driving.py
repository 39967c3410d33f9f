"""Certificates that the tests share, since each costs a compilation, and a hostile closed loop."""

from functools import cache
from pathlib import Path

import numpy as np

from cbc_envs.bodies import Bodies
from cbc_filter import Problem, synthesize
from cbc_filter.obstacles import Balls, Boxes
from cbc_filter.problem.integrator import Integrator

HERE = Path(__file__).parent
FOLDERS = HERE / "problems", HERE.parent.parent / "scripts" / "benchmarks" / "vehicles"


def problem(name):
    return Problem.load(next(path for folder in FOLDERS if (path := folder / f"{name}.toml").exists()))


@cache
def certificate(name):
    return synthesize(problem(name), predictive=True)


def scene(seed, side, count=12):
    rng = np.random.default_rng(seed)
    middles, sizes = rng.uniform(-side, side, (2, count, 2)), rng.uniform(0.03, 0.1, (3, count)) * side
    return [Balls(middles[0], sizes[0]), Boxes(middles[1] - sizes[1:].T, middles[1] + sizes[1:].T)]


def clearance(stated, x, obstacles):
    bodies = Bodies(stated)
    return np.min([(part.distance(bodies.centres(x)) - bodies.radii).min(-1) for part in obstacles], 0)


def path(stated, x, u, d):
    """The states at five instants of a period, by Runge-Kutta."""
    step = Integrator("rk4", 1)
    return [x := step.advance(lambda y: stated.evaluate(y, u, d), x, float(stated.dt) / 5) for _ in range(5)]


def corners(rng, ranges, count):
    ends = np.array(list(ranges), float).reshape(-1, 2)
    return np.where(rng.random((count, len(ends))) < 0.5, ends[:, 0], ends[:, 1])


def attack(shield, x, steps, obstacles=(), seed=0, read=lambda x: x):
    """Bang-bang commands and disturbances, through float32. Returns every state on the way, and each call's result."""
    stated, rng = shield.certificate.problem, np.random.default_rng(seed)
    noise, states, results = np.array(stated.noise, float), [], []
    sent, patience = [np.zeros((len(x), len(stated.inputs)))] * stated.delay, rng.choice([1, 7, steps], (len(x), 1))
    nominal, wind = (corners(rng, table.values(), len(x)) for table in (stated.inputs, stated.disturbances))
    for step in range(steps):
        nominal = np.where(step % patience == 0, corners(rng, stated.inputs.values(), len(x)), nominal)
        wind = np.where(step % patience == 0, corners(rng, stated.disturbances.values(), len(x)), wind)
        reading = (read(x) + noise * rng.choice([-1, 1], x.shape) * (step > 0)).astype(np.float32)
        results.append(shield.detail(reading, nominal, obstacles))
        sent.append(results[-1].action.astype(np.float32))
        states += path(stated, x, sent.pop(0), wind)
        x = states[-1]
    return np.array(states), results


def admitted(shield, low, high, count, obstacles=(), seed=0):
    x = np.random.default_rng(seed).uniform(low, high, (count, len(low))).astype(np.float32).astype(float)
    return x[shield.admits(x, obstacles)]
