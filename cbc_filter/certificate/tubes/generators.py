"""The generators of a zonotope: in balls for a proof, and in floats for a search."""

from typing import Protocol

import numpy as np
from flint import arb, arb_mat

from cbc_filter.algebra.numbers import Numeric


class Matrices(Protocol):
    def product(self, generators: Numeric, matrix: Numeric) -> tuple[Numeric, Numeric]:
        """The rows of `generators` under `matrix`, and a box to add to them."""

    def thin(self, numbers: Numeric) -> tuple[Numeric, Numeric]:
        """Points, and how far the numbers can be from them."""

    def kept(self, numbers: Numeric) -> Numeric:
        """In the form that `product` takes."""


class ExactMatrices:
    """The radii of balls go to a box at each step, so that they do not grow from one to the next."""

    def product(self, generators: Numeric, matrix: Numeric) -> tuple[Numeric, Numeric]:
        count = len(generators)
        product = arb_mat(count, matrix.shape[1], generators.ravel().tolist()) * arb_mat(matrix.T.tolist())
        middles = product.mid()
        spill = (arb_mat(1, count, [1] * count) * (product - middles)).entries()
        return _objects(middles.entries()).reshape(count, -1), _objects([each.abs_upper() for each in spill])

    def thin(self, numbers: Numeric) -> tuple[Numeric, Numeric]:
        balls = [arb(number) for number in numbers.flat]
        middles, radii = _objects([ball.mid() for ball in balls]), _objects([ball.rad() for ball in balls])
        return middles.reshape(numbers.shape), radii.reshape(numbers.shape)

    def kept(self, numbers: Numeric) -> Numeric:
        return numbers


class FloatMatrices:
    def product(self, generators: Numeric, matrix: Numeric) -> tuple[Numeric, Numeric]:
        return generators @ matrix.astype(float).T, np.zeros(len(matrix))

    def thin(self, numbers: Numeric) -> tuple[Numeric, Numeric]:
        return numbers, np.zeros(numbers.shape)

    def kept(self, numbers: Numeric) -> Numeric:
        return numbers.astype(float)


def _objects(entries: list[arb]) -> Numeric:
    return np.fromiter(entries, object, len(entries))


def merged(first: Numeric, second: Numeric, widths: Numeric) -> tuple[Numeric, Numeric]:
    """One generator for each pair of rows, and a box for what that leaves out. It is small if they are near parallel.

    With s = a + b and d = a - share * s, t * a + u * b = (t * share + u * (1 - share)) * s + (t - u) * d. This holds
    for any share, and for -b in place of b, so both are chosen in floats.
    """
    weights = 1 / (widths.astype(float) + 1e-100)
    a, b = first.astype(float) * weights, second.astype(float) * weights
    signs = np.where((a * b).sum(1, keepdims=True) < 0, -1.0, 1.0)
    both = a + signs * b
    share = np.clip((a * both).sum(1, keepdims=True) / ((both * both).sum(1, keepdims=True) + 1e-300), 0, 1)
    total = first + signs * second
    return total, 2 * abs(first - share * total).sum(0)


def closest_pair(spans: list[int]) -> int:
    """The first of the two neighbouring groups that cover least time for their age; never group 0."""
    ages = np.cumsum(spans[::-1])[::-1]
    return min(range(1, len(spans) - 1), key=lambda g: (spans[g] + spans[g + 1]) / ages[g])
