"""The one file that knows about SDP solvers."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

from cbc_filter.errors import InputError
from cbc_filter.synthesis.sos import schur
from cbc_filter.synthesis.sos.convex import ConvexProgram, Solution, SolverFailure

_THROUGH_CVXPY: dict[str, dict[str, Any]] = {
    "clarabel": {"solver": "CLARABEL", "chordal_decomposition_enable": False, "max_threads": 1},
    "scs": {"solver": "SCS", "eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 20_000},
    "mosek": {"solver": "MOSEK"},
}
NAMES = ("auto", "schur", *_THROUGH_CVXPY)
# "auto" retries with Clarabel up to this many operations per iteration, which is about a tenth of a second.
_CLARABEL_RETRY = 5e8


class OutOfTime(Exception):
    """The time limit has passed."""


@dataclass
class Solver:
    """Solves programs with the named solver until `deadline` (on `time.monotonic`), and counts the time it takes."""

    name: str = "auto"
    deadline: float = float("inf")
    seconds: float = field(default=0.0, init=False)
    iterations: int = field(default=0, init=False)  # of the last program, as far as they are known

    def __post_init__(self) -> None:
        if self.name not in NAMES:
            raise InputError(f"unknown solver {self.name!r}. Choose one of {', '.join(NAMES)}.")
        if self.name in _THROUGH_CVXPY and find_spec(self.name) is None:
            raise InputError(f"the solver {self.name!r} is not installed. Run `pip install {self.name}`.")

    def __call__(self, program: ConvexProgram) -> Solution:
        """Raises `SolverFailure` or `OutOfTime`."""
        self.iterations = 0
        self.tick()
        if self.name in _THROUGH_CVXPY:
            return self._through_cvxpy(program, self.name)
        try:
            return self._timed(lambda: schur.solve(program, self.tick))
        except SolverFailure:
            if self.name == "schur" or conic_size(program) > _CLARABEL_RETRY:
                raise
        return self._through_cvxpy(program, "clarabel")

    def tick(self) -> None:
        self.iterations += 1
        if time.monotonic() > self.deadline:
            raise OutOfTime

    def _timed(self, run: Callable[[], Any]) -> Any:
        begun = time.perf_counter()
        try:
            return run()
        finally:
            self.seconds += time.perf_counter() - begun

    def _through_cvxpy(self, program: ConvexProgram, name: str) -> Solution:
        import cvxpy as cp  # half a second, which the default path does not pay

        count = len(program.cost)
        sizes = [[len(basis.exponents) for basis, _ in identity.blocks] + [1] for identity in program.identities]
        flat = [size for each in sizes for size in each]
        starts = count + np.cumsum([0] + [size * (size + 1) // 2 for size in flat])
        unknowns = cp.Variable(starts[-1])
        matrix, cost = _equations(program)
        constraints = [matrix @ unknowns == np.concatenate([identity.constant for identity in program.identities])]
        constraints.append(unknowns[starts[:-1][np.array(flat) == 1]] >= 0)
        layouts = [start + _triangle_layout(size) for start, size in zip(starts[:-1], flat, strict=True)]
        constraints += [unknowns[layout] >> 0 for layout in layouts if len(layout) > 1]
        objective = cost @ unknowns
        if count:
            objective += cp.sum_squares(cp.multiply(np.sqrt(program.stiffness / 2), unknowns[:count]))
        problem, options = cp.Problem(cp.Minimize(objective), constraints), dict(_THROUGH_CVXPY[name])
        left = max(self.deadline - time.monotonic(), 0.01)
        if name == "clarabel":
            options |= {"tol_gap_abs": program.gap, "time_limit": left}
        elif name == "scs" and np.isfinite(left):
            options |= {"time_limit_secs": left}
        try:
            with warnings.catch_warnings(action="ignore"):  # about accuracy, which the exact checker decides
                problem.solve(**options)
        except BaseException as error:
            if isinstance(error, cp.SolverError) or type(error).__name__ == "PanicException":  # a Rust panic
                self.tick()
                raise SolverFailure(f"the solver {name} met a numerical error") from error
            raise
        self.seconds += problem.solver_stats.solve_time or 0.0
        self.tick()
        values = unknowns.value
        if values is None or not np.isfinite(values).all():
            raise SolverFailure(f"{name} ended with the status {problem.status}")
        blocks = iter(layouts)
        grams = [[values[next(blocks)] for _ in each] for each in sizes]
        return Solution(values[:count], [each[:-1] for each in grams], np.array([each[-1][0, 0] for each in grams]))


def conic_size(program: ConvexProgram) -> float:
    """About the operations in one iteration of a general conic solver."""
    return sum(
        (len(basis.exponents) ** 2 / 2 + len(identity.constant)) ** 3 / 3
        for identity in program.identities
        for basis, _ in identity.blocks
    )


def _triangle_layout(size: int) -> Any:
    """For each entry of a symmetric matrix, its place in the list of the upper triangle."""
    layout = np.zeros((size, size), int)
    rows, columns = np.triu_indices(size)
    layout[rows, columns] = layout[columns, rows] = np.arange(len(rows))
    return layout


def _equations(program: ConvexProgram) -> tuple[Any, Any]:
    """The identities' matrix and the linear cost, on the free variables and then each Gram triangle and slack."""
    shared, own, costs = [], [], [program.cost]
    for identity in program.identities:
        slopes = np.zeros((len(identity.constant), len(program.cost)))
        slopes[:, identity.columns] = -identity.slopes
        shared.append(sparse.csr_array(slopes))
        parts = []
        for basis, weight in identity.blocks:
            rows, columns = np.triu_indices(len(basis.exponents))
            parts.append(weight[:, None] * basis.values[:, rows] * basis.values[:, columns] * (2 - (rows == columns)))
        own.append(sparse.csr_array(np.hstack([*parts, -identity.relief[:, None]])))
        costs.append(np.r_[np.zeros(own[-1].shape[1] - 1), identity.penalty])
    return sparse.hstack([sparse.vstack(shared), sparse.block_diag(own)], format="csr"), np.concatenate(costs)
