"""Measure the search with default options, each case in a new process, and print a Markdown table."""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import cbc_envs
from cbc_filter import Certificate, Problem, synthesize
from cbc_filter.synthesis.sos.solvers import Solver

# Volumes of the viability kernels, which no certified set can exceed. docs/synthesis.md says how each was found.
KERNELS = {
    "lti": 6.49,
    "nonlinear": 8.5,
    "double_integrator": 16 / 3,
    "pendulum": 3.763,
    "pendulum_v1": 4.13,
    "cruise_control": 2450,
    "cartpole": 15.8,
    "planar_quadrotor": 1700,
}
CONTINUOUS = ("lti", "nonlinear", "double_integrator", "pendulum")
CASES = [f"{name}:continuous" for name in CONTINUOUS] + [
    name for name, plant in cbc_envs.PLANTS.items() if not plant.seeker
]
SIZES = [(2, 2), (4, 2), (6, 2), (8, 2), (12, 2), (2, 4), (4, 4), (6, 4), (8, 4), (2, 6), (4, 6)]


def chain(states: int) -> Problem:
    """Unstable masses in a row, joined by springs, each with its own bounded force."""
    count = states // 2
    dynamics = {}
    for i in range(count):
        springs = "".join(f" + (p{j} - p{i})/2" for j in (i - 1, i + 1) if 0 <= j < count)
        dynamics |= {f"p{i}": f"v{i}", f"v{i}": f"p{i} + u{i}{springs}"}
    return Problem(
        states=list(dynamics),
        dt=0.02,
        inputs={f"u{i}": [-2, 2] for i in range(count)},
        dynamics=dynamics,
        safe=[f"-1 <= {name} <= 1" for name in dynamics],
        initial=" + ".join(f"{name}^2" for name in dynamics) + " <= 0.01",
    )


def measure(problem: Problem, degree: int | None) -> tuple[Certificate, str]:
    """The certificate, and the columns from Degree to Verify."""
    solvers: list[Solver] = []
    begin = Solver.__post_init__
    Solver.__post_init__ = lambda self: (begin(self), solvers.append(self))[0]
    problem.validate()
    begun = time.perf_counter()
    certificate = synthesize(problem, degree=degree)
    seconds = time.perf_counter() - begun
    text, begun = certificate.to_json(), time.perf_counter()
    Certificate.from_json(text)
    verifying = time.perf_counter() - begun
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    outside = 1 - solvers[0].seconds / seconds
    return (
        certificate,
        f"{certificate.info['degree']} | {seconds:.0f} s | {outside:.0%} | {peak:.0f} MB | {verifying:.2f} s",
    )


def plant_row(case: str, output: Path | None) -> str:
    name, _, continuous = case.partition(":")
    problem = cbc_envs.problem(name).with_dt(None) if continuous else cbc_envs.PLANTS[name].problem()
    certificate, columns = measure(problem, None)
    if output:
        certificate.save(output / f"{case.replace(':', '_')}.json")
    loop = "continuous" if continuous else "discrete" if problem.discrete else f"{certificate.dt} s"
    volume = certificate.volume()
    share = f"{volume / KERNELS[name]:.1%}" if name in KERNELS else ""
    return f"| `{name}` | {len(problem.states)} | {loop} | {volume:.4g} | {share} | {columns} |"


def size_row(states: int, degree: int) -> str:
    return f"| {states} | {measure(chain(states), degree)[1]} |"


def alone(function: Callable[..., str], *arguments: Any) -> None:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        print(pool.submit(function, *arguments).result(), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--scaling", action="store_true", help="vary the states and the degree instead")
    parser.add_argument("--output", type=Path, help="a folder in which to save the certificates")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case is called {', '.join(sorted(unknown))}. Choose from: {', '.join(CASES)}")
    shared = "Degree | Time | Outside the solver | Memory | Load and verify |"
    if options.scaling:
        print(f"| States | {shared}\n|{' ---: |' * 6}")
        for size in SIZES:
            alone(size_row, *size)
        return
    if options.output:
        options.output.mkdir(parents=True, exist_ok=True)
    print(f"| Problem | States | Period | Volume | Of the kernel | {shared}\n| --- |{' ---: |' * 9}")
    for case in options.cases or CASES:
        alone(plant_row, case, options.output)


if __name__ == "__main__":
    main()
