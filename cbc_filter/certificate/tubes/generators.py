"""The generators of a zonotope. They are doubles, and whatever rounding takes from them is returned as a box.

A sum of k products of doubles, in any order, is off by at most k * 2^-52 of the sum of their sizes, and by less than
`_TINY` for each product that underflows. Those bounds are evaluated in the tube's own numbers: for a proof, in balls.
"""

import numpy as np

from cbc_filter.algebra.numbers import Numbers, Numeric, constants
from cbc_filter.algebra.numeric import Array

_ULP, _TINY = 2.0**-52, 2.0**-1000


def doubles(numbers: Numbers, values: Numeric) -> tuple[Array, Numeric]:
    """Doubles near `values`, and how far they are from them."""
    near = values.astype(float)
    return near, abs(values - constants(numbers, near))


def spread(numbers: Numbers, generators: Array) -> Numeric:
    """Bounds the sum of the rows' sizes."""
    return constants(numbers, abs(generators).sum(0)) * (1 + len(generators) * _ULP)


def product(numbers: Numbers, generators: Array, matrix: Numeric) -> tuple[Array, Numeric]:
    """The rows of `generators` under `matrix`, and a box to add to them. What is exactly zero stays so."""
    near, apart = doubles(numbers, matrix)
    sizes, terms = spread(numbers, generators), np.count_nonzero(generators, 0) @ (near != 0).T
    rounding = (constants(numbers, abs(near)) @ sizes) * (near.shape[1] * _ULP) + constants(numbers, terms * _TINY)
    return generators @ near.T, apart @ sizes + rounding


def merged(numbers: Numbers, first: Array, second: Array, widths: Array) -> tuple[Array, Numeric]:
    """One generator for each pair of rows, and a box for what that leaves out. It is small if they are near parallel.

    With s = a + b and d = a - share * s, t * a + u * b = (t * share + u * (1 - share)) * s + (t - u) * d. This holds
    for any share, and for -b in place of b.
    """
    a, b = first / (widths + 1e-100), second / (widths + 1e-100)
    signs = np.where((a * b).sum(1, keepdims=True) < 0, -1.0, 1.0)
    both = a + signs * b
    share = np.clip((a * both).sum(1, keepdims=True) / ((both * both).sum(1, keepdims=True) + 1e-300), 0, 1)
    total = first + signs * second
    # s is rounded once, and d three times, each by half an ulp of |a| + |b| at most. d counts twice.
    rounding = spread(numbers, np.vstack([first, second])) * (4 * _ULP)
    underflow = constants(numbers, np.count_nonzero(total, 0) * _TINY)
    return total, 2 * spread(numbers, first - share * total) + rounding + underflow


def closest_pair(spans: list[int]) -> int:
    """The first of the two neighbouring groups that cover least time for their age; never group 0."""
    ages = np.cumsum(spans[::-1])[::-1]
    return min(range(1, len(spans) - 1), key=lambda g: (spans[g] + spans[g + 1]) / ages[g])
