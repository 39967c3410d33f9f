"""What a reading of the state shows about the problem's assumptions."""

from typing import Any

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.problem import Problem
from cbc_filter.problem.evaluator import Evaluator

_FLOAT32 = float(np.finfo(np.float32).eps)


def reading_error(problem: Problem, states: Array) -> Array:
    """How far the true states may be from these: the noise, and rounding to float32."""
    return np.array(problem.noise, float) + _FLOAT32 * (abs(states) + _FLOAT32)


class Assumptions:
    """Watches `sets.assume`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, equations = problem, problem.equations
        self._margins = Evaluator(equations.assume, problem.state_symbols, equations.steps)

    def broken(self, states: Array) -> Any:
        """Whether one fails by more than the reading's error explains, to first order."""
        if states.ndim == 1:
            return min(self._margins(states).tolist()) < 0 and bool(self._failing(states).any())
        return self._failing(states).any(-1)

    def margin(self, states: Array) -> Any:
        """The least of their expressions, which is negative where one fails."""
        return self._margins(states).min(-1, initial=np.inf)

    def first_broken(self, state: Array) -> str:
        return self._problem.assume[int(self._failing(state).argmax())].text

    def _failing(self, states: Array) -> Array:
        margins = self._margins(states)
        if (margins < 0).any():
            margins += (abs(self._margins.jacobian(states)) * reading_error(self._problem, states)[..., None, :]).sum(
                -1
            )
        return margins < 0

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._problem,)
