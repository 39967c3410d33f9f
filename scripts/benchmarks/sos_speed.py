"""Time building and solving the same SOS programs here and in Drake. Exits with 1 if the default is worse.

Needs `pip install drake`. Each program is the barrier condition of a shipped certificate.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("RAYON_NUM_THREADS", "1")

import argparse
import sys
import time
from functools import partial

import numpy as np
from _sos import BarrierProgram
from pydrake.solvers import ClarabelSolver, MathematicalProgram, SolverOptions
from pydrake.symbolic import Expression, Monomial, Polynomial, Variables

import cbc_envs
from cbc_filter.algebra.exact import Poly, degree, terms

PLANTS = ("double_integrator", "lti", "nonlinear", "pendulum", "cartpole")


def in_drake(given: BarrierProgram) -> float:
    program = MathematicalProgram()
    y = program.NewIndeterminates(given.count)

    def converted(poly: Poly) -> Polynomial:
        return Polynomial({Monomial(y, np.array(powers)): Expression(float(c)) for powers, c in terms(poly).items()})

    (t,) = program.NewContinuousVariables(1)
    free = program.NewFreePolynomial(Variables(y), given.degree - degree(given.barrier))
    square, _ = program.NewSosPolynomial(Variables(y), given.degree - 2)
    rest = converted(given.rate) - t * converted(given.direction) + free * converted(given.barrier)
    program.AddSosConstraint(rest - square * converted(given.ball))
    program.AddLinearCost(-t)
    options = SolverOptions()
    options.SetOption(ClarabelSolver.id(), "tol_gap_abs", 1e-5)
    return float(ClarabelSolver().Solve(program, None, options).GetSolution(t))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1)
    repeats, slower = parser.parse_args().repeats, False
    print(
        "| Program | States | Degree | Drake and Clarabel | Default | CVXPY and Clarabel | Drake / default "
        "| Optima, from Drake's |"
    )
    print("| --- |" + " ---: |" * 7)
    for name in PLANTS:
        program = BarrierProgram.of(cbc_envs.certificate(name))
        runs = [partial(in_drake, program), partial(program.solve, "auto"), partial(program.solve, "clarabel")]
        seconds, optima = np.zeros((2, repeats, len(runs)))
        for repeat, index in np.ndindex(seconds.shape):
            begun = time.perf_counter()
            optima[repeat, index] = runs[index]()
            seconds[repeat, index] = time.perf_counter() - begun
        drake, ours, conic = np.median(seconds, axis=0)
        off = abs(optima[0, 1:] - optima[0, 0])
        slower |= ours > drake or off[0] > 1e-3
        print(
            f"| `{name}` | {program.count} | {program.degree} | {drake:.3f} s | {ours:.3f} s | {conic:.3f} s "
            f"| {drake / ours:.1f} | {off[0]:.0e}, {off[1]:.0e} |",
            flush=True,
        )
    return int(slower)


if __name__ == "__main__":
    sys.exit(main())
