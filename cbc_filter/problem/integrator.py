"""A simulator's integration scheme, as part of the plant."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbc_filter.algebra.numeric import Array

METHODS = ("semi-implicit", "rk4", "euler")


@dataclass(frozen=True)
class Integrator:
    """The plant is `substeps` equal steps of `method` in each period, with the input held.

    `positions` pairs the index of each position with that of its speed, and is empty unless the method is
    "semi-implicit". That method takes an Euler step in every other state, then moves positions at their new speeds.
    """

    method: str
    substeps: int
    positions: tuple[tuple[int, int], ...] = ()

    def advance(self, derivative: Callable[[Array], Array], x: Array, period: float) -> Array:
        """The state (..., n) after one period."""
        h = period / self.substeps
        positions, speeds = np.array(self.positions, int).reshape(-1, 2).T
        for _ in range(self.substeps):
            slope = derivative(x)
            if self.method == "rk4":
                second = derivative(x + h / 2 * slope)
                third = derivative(x + h / 2 * second)
                slope = (slope + 2 * second + 2 * third + derivative(x + h * third)) / 6
            slope[..., positions] += h * slope[..., speeds]
            x = x + h * slope
        return x
