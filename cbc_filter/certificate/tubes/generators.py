"""The generators of a zonotope: in balls for a proof, and in floats for a search."""

from typing import Protocol, Self

import numpy as np
from flint import arb, arb_mat

from cbc_filter.algebra.numbers import Numeric


class Generators(Protocol):
    """The set of the sums of t_j * generator_j, with |t_j| <= 1."""

    def __init__(self, rows: int) -> None: ...

    def extend(self, generators: Numeric) -> None: ...

    def mapped(self, matrix: Numeric) -> tuple[Self, Numeric]:
        """The image under `matrix`: generators, and a box to add to them."""

    def widths(self) -> Numeric: ...


class ExactGenerators:
    def __init__(self, rows: int) -> None:
        self._rows, self._entries = rows, [arb(0)] * rows

    def extend(self, generators: Numeric) -> None:
        self._entries += map(arb, generators.flat)

    def mapped(self, matrix: Numeric) -> tuple[Self, Numeric]:
        """The balls' radii go to the box, so that they do not grow from step to step."""
        count, image = len(self._entries) // self._rows, type(self)(len(matrix))
        product = arb_mat(count, self._rows, self._entries) * arb_mat(matrix.T.tolist())
        middles = product.mid()
        image._entries = middles.entries()
        spill = arb_mat(1, count, [1] * count) * (product - middles)
        return image, np.array([each.abs_upper() for each in spill.entries()], object)

    def widths(self) -> Numeric:
        return np.array(
            [sum(map(abs, self._entries[i :: self._rows]), arb(0)).upper() for i in range(self._rows)], object
        )


class FloatGenerators:
    def __init__(self, rows: int) -> None:
        self._array = np.zeros((0, rows))

    def extend(self, generators: Numeric) -> None:
        self._array = np.vstack([self._array, generators.astype(float)])

    def mapped(self, matrix: Numeric) -> tuple[Self, Numeric]:
        image = type(self)(len(matrix))
        image._array = self._array @ matrix.astype(float).T
        return image, np.zeros(len(matrix)).astype(object)

    def widths(self) -> Numeric:
        return abs(self._array).sum(0).astype(object)
