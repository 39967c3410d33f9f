"""Time the filter's public call beside other solvers, and check its speed targets. Exits with 1 if one is missed.

Needs `pip install cbfpy elastiqp daqp psutil`. Contenders take turns, so that ratios survive a busy machine.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import psutil
from _speed_peers import BACKENDS, Peers
from _targets import Target, report

from cbc_envs.registry import HOME, pendulum_state
from cbc_filter import Certificate, SafetyFilter, SafetyFilterWrapper
from cbc_filter.algebra.numeric import Array

BATCH, OURS = 4096, "cbc-filter"
FIRST_ACTION = """
import sys
from cbc_filter import Certificate, SafetyFilter
certificate = Certificate.load(sys.argv[1])
SafetyFilter(certificate)([0.0, 0.0], [0.0, 0.0])
"""


def half_intervening(shield: SafetyFilter, peers: Peers) -> tuple[Array, Array, Array]:
    """Shuffled uniform states and commands, half of which both the filter and the peers' QP change."""
    rng, problem, solve = np.random.default_rng(0), shield.certificate.problem, peers.daqp()
    found: dict[bool, list[Array]] = {False: [], True: []}
    while min(map(len, found.values())) < BATCH // 2:
        states = shield.certificate.sample(rng, 20_000)
        commands = rng.uniform(problem.input_low, problem.input_high, (len(states), len(problem.inputs)))
        for x, u, changed in zip(states, commands, shield.detail(states, commands).intervened, strict=True):
            if len(found[changed]) < BATCH // 2:
                row = peers.row(x)
                feasible = row[:-1] @ solve(x, u) >= row[-1] - 1e-6
                if feasible and (row[:-1] @ u < row[-1]) == changed:
                    found[changed].append(np.r_[x, u])
    order = rng.permutation(BATCH)
    states, commands = np.split(np.array(found[False] + found[True])[order], [len(problem.states)], axis=1)
    return states.copy(), commands.copy(), order >= BATCH // 2


def seconds(call: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    began = clock()
    call()
    return clock() - began


def in_turns(calls: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The median CPU seconds of each call, after one to warm up. A busy machine's wall time favours short calls."""
    times = [[seconds(call) for call in calls.values()] for _ in range(rounds + 1)]
    return dict(zip(calls, np.median(times[1:], axis=0), strict=True))


def compare(name: str, certificate: Certificate) -> Iterator[Target]:
    shield, peers = SafetyFilter(certificate), Peers(certificate)
    states, commands, changed = half_intervening(shield, peers)
    filters = {OURS: shield, "DAQP": peers.daqp(), "OSQP": peers.osqp(), "CVXPY": peers.cvxpy()}
    filters |= {f"cbfpy {backend}": peers.cbfpy(backend) for backend in BACKENDS}
    times, actions = ({key: [] for key in filters} for _ in range(2))
    for block in np.split(np.arange(BATCH), 16):
        for key, call in filters.items():
            call(states[0], commands[0])
            for x, u in zip(states[block], commands[block], strict=True):
                began = time.perf_counter_ns()
                action = call(x, u)
                times[key].append((time.perf_counter_ns() - began) / 1e3)
                actions[key].append(np.array(action if action is not None else np.nan * u))
    batched = {OURS: shield} | {f"cbfpy {backend}": peers.cbfpy(backend, batched=True) for backend in BACKENDS}
    batch = in_turns({key: partial(call, states, commands) for key, call in batched.items()}, 15)

    print(f"\n{name}: {certificate!r}\n")
    print("| filter | passing, us | 99% | intervening, us | 99% | batch, ns a state | from DAQP's action |")
    print("| --- " * 7 + "|")
    typical = {}
    for key in filters:
        figures = [np.percentile(np.array(times[key])[kind], q) for kind in (~changed, changed) for q in (50, 99)]
        typical[key] = (figures[0] + figures[2]) / 2
        gaps = abs(np.array(actions[key]) - actions["DAQP"]) / (peers.high - peers.low)
        cells = [f"{figure:.1f}" for figure in figures] + [f"{1e9 * batch[key] / BATCH:.0f}" if key in batch else ""]
        print(f"| {key} | {' | '.join(cells)} | {np.nanmedian(gaps[changed].max(1)):.1%} |")
    if name == "lti":
        single, many = (min(table[f"cbfpy {backend}"] for backend in BACKENDS) for table in (typical, batch))
        yield "one call: cbfpy's time over ours", single / typical[OURS], ">=", 10
        yield "one call: DAQP's time over ours", typical["DAQP"] / typical[OURS], ">=", 1
        yield f"batch of {BATCH}: cbfpy's time over ours", many / batch[OURS], ">=", 20
        yield from endurance(shield, states, commands)


def endurance(shield: SafetyFilter, states: Array, commands: Array) -> Iterator[Target]:
    million = np.tile(states, (256, 1)), np.tile(commands, (256, 1))
    times = in_turns(
        {"small": lambda: [shield(states, commands) for _ in range(256)], "large": lambda: shield(*million)}, 5
    )
    yield f"time a state: a batch of 2^20 over one of {BATCH}", times["large"] / times["small"], "<=", 1.25
    pairs, process = list(zip(states[:1000], commands[:1000], strict=True)), psutil.Process()
    before = process.memory_info().rss
    for _ in range(10_000):
        for x, u in pairs:
            shield(x, u)
    yield "memory growth over ten million calls, MB", (process.memory_info().rss - before) / 1e6, "<=", 1


def wrapped_step(certificate: Certificate) -> Target:
    commands = np.random.default_rng(0).uniform(-2, 2, (200, 1)).astype(np.float32)

    def episode(env: gymnasium.Env) -> None:
        env.reset(seed=0, options={"x_init": 0.1, "y_init": 0.1})
        for command in commands:
            env.step(command)

    envs = {
        "bare": gymnasium.make("Pendulum-v1"),
        "wrapped": SafetyFilterWrapper(gymnasium.make("Pendulum-v1"), certificate, pendulum_state),
    }
    times = in_turns({key: partial(episode, env) for key, env in envs.items()}, 100)
    return "a wrapped Pendulum-v1 step, in bare steps", times["wrapped"] / times["bare"], "<=", 1.75


def first_action(path: Path) -> Target:
    start = partial(subprocess.run, [sys.executable, "-c", FIRST_ACTION, path], check=True)
    elapsed = float(np.median([seconds(start, time.perf_counter) for _ in range(7)]))
    return "a new process's first action, proof checked, s", elapsed, "<=", 2


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", default=["lti", "cartpole", "planar_quadrotor"])
    parser.add_argument("--certificates", type=Path, default=HOME / "certificates", help="the folder of PLANT.json")
    options = parser.parse_args()
    folder = options.certificates
    targets = [target for name in options.plants for target in compare(name, Certificate.load(folder / f"{name}.json"))]
    targets += [wrapped_step(Certificate.load(folder / "pendulum_v1.json")), first_action(folder / "lti.json")]
    return report(targets)


if __name__ == "__main__":
    sys.exit(main())
