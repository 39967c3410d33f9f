"""The same search with OSQP solving each quadratic program: for polytopes of any size, and to test the kernel."""

import signal
import threading
from typing import Any

import numpy as np
import osqp
from scipy import sparse

from cbc_filter.algebra.numeric import Array
from cbc_filter.compiler.driver import NOT_FINITE, WRONG_SHAPE
from cbc_filter.compiler.graph import TRUE, flags, variables
from cbc_filter.compiler.program import Program
from cbc_filter.compiler.stage import Stage
from cbc_filter.runtime.inputs import Inputs
from cbc_filter.runtime.search import ActionSearch

# The statuses of OSQP 1, whose first release has no enum for them.
_SOLVED, _SOLVED_INACCURATE, _OUT_OF_STEPS, _INTERRUPTED = 1, 2, 7, 10
# An iterate that ran out of steps is still worth trying, since the search assesses whatever it is given.
_ANSWERS = _SOLVED, _SOLVED_INACCURATE, _OUT_OF_STEPS
_ONE_AT_A_TIME = threading.Lock()  # OSQP keeps the process's handler of Ctrl-C in one global while it solves


def nearest(inputs: Inputs, start: Array, slope: Array | None = None, rise: float = 0.0) -> Array:
    """The admissible u nearest to `start` with slope @ (u - start) >= rise, or `start` if OSQP finds none."""
    normals, offsets = inputs.faces()
    rows, lower = normals / inputs.scale, -(normals @ start + offsets)
    if slope is not None:
        length = float(np.linalg.norm(slope / inputs.scale))
        if not (0 < length < np.inf and np.isfinite(rise)):
            return start
        rows, lower = np.vstack([rows, slope / inputs.scale / length]), np.append(lower, rise / length)
    if (lower <= 0).all():
        return start
    solver, identity = osqp.OSQP(), sparse.identity(len(start), format="csc")
    problem = identity, np.zeros(len(start)), sparse.csc_matrix(rows), lower, np.full(len(lower), np.inf)
    solver.setup(*problem, verbose=False, eps_abs=1e-10, eps_rel=1e-10, eps_prim_inf=1e-12, max_iter=20_000)
    result = _solve(solver)
    found = result.info.status_val in _ANSWERS and np.isfinite(result.x).all()
    return start + result.x / inputs.scale if found else start


def _solve(solver: osqp.OSQP) -> Any:
    """OSQP takes Ctrl-C for itself. Hold the signal back meanwhile, and send again one that it got all the same."""
    mask = getattr(signal, "pthread_sigmask", None)  # Windows has none
    with _ONE_AT_A_TIME:
        blocked = mask and mask(signal.SIG_BLOCK, ())
        try:
            if mask:
                mask(signal.SIG_BLOCK, {signal.SIGINT})
            result = solver.solve(raise_error=False)
        finally:
            if mask:
                mask(signal.SIG_SETMASK, blocked)
    if result.info.status_val == _INTERRUPTED:
        signal.raise_signal(signal.SIGINT)
    return result


class OsqpProgram:
    """Stands in for a `Program` of `search`. It steps through the stages, one state at a time."""

    def __init__(self, search: ActionSearch, program: Program) -> None:
        self._search, self._program = search, program
        self._stages = {}
        for stage in program.stages:
            results, (done,) = variables(len(stage.writes)), flags(1)
            alone = Stage.of(stage.name, (results, list(stage.writes.values())), (done, TRUE))
            self._stages[stage] = Program([], stage.reads, results, done, [alone])

    def one(self, state: Array, nominal: Array, out: Array) -> int:
        if (len(state), len(nominal)) != (len(self._program.first), len(self._program.second)):
            return WRONG_SHAPE
        return self.many(state[None], nominal[None], out[None])

    def many(self, states: Array, nominals: Array, out: Array) -> int:
        if not np.isfinite(states).all():
            return NOT_FINITE
        for row, state, nominal in zip(out, states, nominals, strict=True):
            row[:] = self._run(state, nominal)
        return 0

    def _run(self, state: Array, nominal: Array) -> list[float]:
        search, program = self._search, self._program
        values = dict(zip([*program.first, *program.second], [*state, *nominal], strict=True))

        def read(nodes: list) -> Array:
            return np.array([values[node] for node in nodes], float)

        for stage in program.schedule:
            if stage.name == search.admit.name:
                result = nearest(search.inputs, read(search.start))
            elif stage.name == search.project.name:
                result = nearest(search.inputs, read(search.start), read(search.slope), values[search.rise])
            else:
                result = np.empty(len(stage.writes))
                self._stages[stage].one(np.empty(0), read(stage.reads), result)
            values.update(zip(stage.writes, result, strict=True))
            if program.done in stage.writes and values[program.done] >= 0:
                break
        return [values[node] for node in program.outputs]
