"""A Gymnasium env that simulates a problem's own equations."""

import warnings
from collections import deque
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from scipy.integrate import LSODA, ODEintWarning, odeint

from cbc_envs.base import PlantEnv
from cbc_filter.algebra.numeric import Array
from cbc_filter.errors import InputError
from cbc_filter.problem import Problem

DEFAULT_PERIOD = 0.02
# The integrator's error bound, as a share of each state's range.
TOLERANCE = 1e-10
MOST_SOLVER_STEPS = 100_000
TRAIL_STEPS = 200
# How `math` says that the equations have no value at a state.
UNDEFINED = (ArithmeticError, ValueError, TypeError)


class ODEEnv(PlantEnv):
    """Any problem as an env that observes the state. See `PlantEnv` for the other options.

    Args:
        dt: the control period; by default the problem's, or 0.02 s if a continuous problem has none.
        substeps: at how many instants of each period a continuous plant is checked for violations.

    LSODA integrates a continuous plant with error control, and turns to an implicit method where it is stiff.
    """

    def __init__(self, problem: Problem, dt: float | None = None, *, substeps: int = 20, **options: Any) -> None:
        if substeps < 1:
            raise InputError(f"substeps must be 1 or more, not {substeps}.")
        if problem.dt is not None:
            if problem.discrete and dt is not None and not np.isclose(float(dt), float(problem.dt), atol=0):
                raise InputError(
                    f"The [update] map is one step of {float(problem.dt)} s, so dt cannot be {dt}. "
                    "Use period_scale to hold an action for several steps."
                )
            dt = float(problem.dt) if dt is None else dt
        elif dt is None and not problem.discrete:
            dt = DEFAULT_PERIOD
        super().__init__(problem, None if dt is None else float(dt), **options)
        self._substeps = self._whole_steps(1) if problem.discrete else substeps
        self._times = np.linspace(0, self.dt or 1, substeps + 1)
        self._tolerance = TOLERANCE * np.ptp(np.array(problem.box, float), axis=1)
        self._symbols = (*problem.state_symbols, *problem.input_symbols, *problem.disturbance_symbols)
        self._trail: deque[Array] = deque([self._state], TRAIL_STEPS)

    def render(self) -> NDArray[np.uint8] | None:  # type: ignore[override]
        if self.render_mode is None:
            return None
        from cbc_envs.picture import draw

        return draw(self.problem, np.array(self._trail), self.task)

    def _place(self, state: Array) -> None:
        self._trail.clear()
        self._trail.append(state)

    def _advance(self, action: Array) -> Array:
        path = self._simulate(action)
        self._trail.append(path[-1])
        return path

    def _simulate(self, action: Array) -> Array:
        equations = _compile(self._symbols, self.problem.dynamics)
        held = [*(action / self._mass_scale).tolist(), *(self._calm + self._disturbance_scale * self._gust).tolist()]

        def field(_: float, state: Array) -> list[float]:
            return equations(*state.tolist(), *held)

        if self.problem.discrete:
            return self._iterate(field)
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            try:
                path = odeint(field, self._state, self._times, tfirst=True, rtol=TOLERANCE, atol=self._tolerance)
                if np.isfinite(path).all():
                    return path[1:]
            except (ODEintWarning, *UNDEFINED):
                pass
        return self._creep(field)

    def _iterate(self, update: Callable[[float, Array], list[float]]) -> Array:
        path = [self._state]
        for _ in range(self._substeps):
            try:
                path.append(np.asarray_chkfinite(update(0, path[-1]), float))
            except UNDEFINED:
                return self._give_up(path)
        return np.array(path[1:])

    def _creep(self, field: Callable[[float, Array], Any]) -> Array:
        """Follow a hard period one solver step at a time, to find where the plant escapes if it does."""
        period, path = self._times[-1], [self._state]

        def begin(time: float, longest: float) -> LSODA:
            return LSODA(field, time, path[-1], period, max_step=longest, rtol=TOLERANCE, atol=self._tolerance)

        longest = self._times[1]
        solver = begin(0, longest)
        for _ in range(MOST_SOLVER_STEPS):
            try:
                with warnings.catch_warnings(action="ignore"):
                    solver.step()
            except UNDEFINED:
                # A trial step may have jumped from a safe state to where the equations have no value.
                longest /= 8
                if longest < TOLERANCE * period or not self.problem.is_safe(path[-1]):
                    break
                solver = begin(solver.t, longest)
                continue
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                break
            path.append(solver.y.copy())
            if solver.status == "finished":
                return np.array(path[1:])
            if self._is_far(solver.y) and not self.problem.is_safe(solver.y):
                break
        return self._give_up(path)

    def _give_up(self, path: list[Array]) -> Array:
        if self.problem.is_safe(path[-1]):
            raise InputError(
                f"The equations of {self.problem.name!r} cannot be followed beyond the safe state {path[-1].tolist()}. "
                "Check that they are defined there and just outside the safe set, or use a shorter dt."
            )
        self._lost = True
        return np.array(path)


@lru_cache(maxsize=64)
def _compile(symbols: tuple[sympy.Symbol, ...], dynamics: tuple[sympy.Expr, ...]) -> Callable[..., list[float]]:
    """The equations on plain floats, which for one state at a time is many times faster than NumPy."""
    # The user's names never reach the generated code.
    names = {symbol: sympy.Symbol(f"a{index}") for index, symbol in enumerate(symbols)}
    renamed = [sympy.sympify(expression).xreplace(names) for expression in dynamics]
    return sympy.lambdify(list(names.values()), renamed, "math", cse=True)
