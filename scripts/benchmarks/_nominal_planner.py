"""A nominal predictive safety filter in CasADi, for plan_speed.py. It has no tube, and so no guarantee.

It finds the nearest first action of a plan that keeps the problem's box and ends near rest, by multiple shooting with
one Runge-Kutta step in each period. Each solve starts from the last plan, shifted by a period.
"""

import casadi
import numpy as np
import sympy

from cbc_filter import Problem
from cbc_filter.algebra.numeric import Array

HORIZON = 50
_REGULARISATION, _TOLERANCE = 1e-3, 1e-4
_TIGHTENING = 5e-4  # of a state's range in each period, so that the shifted plan is strictly feasible
_REST = 0.02  # of a state's limits
_OPTIONS = {
    "fatrop": {"print_level": 0, "tol": _TOLERANCE, "mu_init": 1e-3, "max_iter": 100},
    "ipopt": {"print_level": 0, "tol": _TOLERANCE, "mu_init": 1e-4, "max_iter": 100, "sb": "yes"}
    | {"warm_start_init_point": "yes", "warm_start_bound_push": 1e-6, "warm_start_mult_bound_push": 1e-6},
}


class NominalPlanner:
    """The states that are named in `resting` end near zero. Inputs are scaled to [-1, 1]."""

    def __init__(self, problem: Problem, solver: str, resting: tuple[str, ...]) -> None:
        self._n, self._m = n, m = len(problem.states), len(problem.inputs)
        self._middle, self._half = (
            (problem.input_high + problem.input_low) / 2,
            (problem.input_high - problem.input_low) / 2,
        )
        step, (low, high) = self._step(problem), problem.extent
        xs = [casadi.SX.sym("x", n) for _ in range(HORIZON + 1)]
        us = [casadi.SX.sym("u", m) for _ in range(HORIZON)]
        start, wanted = casadi.SX.sym("start", n), casadi.SX.sym("wanted", m)
        gaps = [xs[k + 1] - step(xs[k], us[k]) for k in range(HORIZON)]
        program = {
            "x": casadi.vertcat(*(part for stage in zip(xs, us, strict=False) for part in stage), xs[-1]),
            "p": casadi.vertcat(start, wanted),
            "f": casadi.sumsqr(us[0] - wanted) + _REGULARISATION * casadi.sumsqr(casadi.vertcat(*us[1:])),
            "g": casadi.vertcat(gaps[0], xs[0] - start, *gaps[1:]),  # stage by stage, as Fatrop needs
        }
        options = {"print_time": False, solver: _OPTIONS[solver]}
        if solver == "fatrop":
            options |= {"structure_detection": "auto", "equality": [True] * program["g"].numel()}
        self._solve = casadi.nlpsol("filter", solver, program, options)
        margins, ones = _TIGHTENING * np.arange(HORIZON + 1)[:, None] * (high - low), np.ones((HORIZON + 1, m))
        lower, upper = np.hstack([low + margins, -ones]), np.hstack([high - margins, ones])
        for ends in (lower, upper):
            ends[-1, [problem.states.index(name) for name in resting]] *= _REST
        lower, upper = lower.ravel()[:-m], upper.ravel()[:-m]
        lower[:n], upper[:n] = -np.inf, np.inf
        self._bounds = {"lbx": casadi.DM(lower), "ubx": casadi.DM(upper), "lbg": 0, "ubg": 0}
        self.failures = 0

    def reset(self, x: Array) -> None:
        self._guess = {"x0": np.tile(np.r_[x, np.zeros(self._m)], HORIZON + 1)[: -self._m]}

    def __call__(self, x: Array, nominal: Array) -> Array:
        found = self._solve(p=np.r_[x, (nominal - self._middle) / self._half], **self._bounds, **self._guess)
        n, stage, solved = self._n, self._n + self._m, self._solve.stats()["success"]
        self.failures += not solved
        plan = found["x"].full().ravel() if solved else self._guess["x0"]
        self._guess = {"x0": np.r_[plan[stage:], plan[-stage:]]}
        if solved:
            bounds, gaps = found["lam_x"].full().ravel(), found["lam_g"].full().ravel()
            self._guess["lam_x0"] = np.r_[np.zeros(n), bounds[stage + n :], bounds[-stage:]]
            self._guess["lam_g0"] = np.r_[gaps[2 * n : 3 * n], gaps[:n], gaps[3 * n :], gaps[-n:]]
        return self._middle + self._half * plan[n:stage]

    def _step(self, problem: Problem) -> casadi.Function:
        x, u, h = casadi.SX.sym("x", self._n), casadi.SX.sym("u", self._m), float(problem.dt)
        symbols = problem.state_symbols + problem.input_symbols
        rates = sympy.lambdify(symbols, list(problem.dynamics), [{"sin": casadi.sin, "cos": casadi.cos}], dummify=True)

        def field(state: casadi.SX) -> casadi.SX:
            return casadi.vertcat(*rates(*casadi.vertsplit(state), *casadi.vertsplit(self._middle + self._half * u)))

        slopes = [field(x)]
        for share in (0.5, 0.5, 1):
            slopes.append(field(x + share * h * slopes[-1]))
        after = x + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
        return casadi.Function("step", [x, u], [casadi.cse(after)])
