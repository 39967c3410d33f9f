"""A graph of arithmetic that routines can call."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from cbc_filter.compiler.graph import Node, Operation, variables


class Formula:
    """`function`, traced on arrays of graph variables with the given `shapes`. It returns a tuple of results.

    A routine calls it with its arguments and then an array for each result. All arguments are read before any result
    is written, so the two may overlap.
    """

    def __init__(self, function: Callable[..., tuple[Any, ...]], *shapes: tuple[int, ...]) -> None:
        self._function, self._shapes = function, shapes

    @cached_property
    def arguments(self) -> list[np.ndarray]:
        return [np.array(variables(prod(shape)), object).reshape(shape) for shape in self._shapes]

    @cached_property
    def results(self) -> list[np.ndarray]:
        return [np.array(result, object) for result in self._function(*(each[()] for each in self.arguments))]

    def __call__(self, *arrays: Any) -> None:
        raise TypeError("only a compiled routine can call a formula")


class Call(Node):
    """Within a formula: routine(constant, *arrays, *results), where `results` are new arrays with these `shapes`."""

    def __init__(
        self, routine: Callable[..., None], constant: object, arrays: Sequence[Any], shapes: Sequence[tuple[int, ...]]
    ) -> None:
        self.routine, self.constant = routine, constant
        self.arrays = [np.array(array, object) for array in arrays]
        super().__init__(Operation.VARIABLE, *(value for array in self.arrays for value in array.flat))
        self.results = [
            np.array([Node(Operation.VARIABLE, self) for _ in range(prod(shape))], object).reshape(shape)
            for shape in shapes
        ]
