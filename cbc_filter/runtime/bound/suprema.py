"""Bounds of polynomials on [-1, 1]^n, found exactly and then rounded to the nearest float."""

from collections.abc import Sequence

import numpy as np

from cbc_filter.algebra.exact import Poly, centre_and_spread, magnitude
from cbc_filter.algebra.numeric import Array


def size(poly: Poly) -> float:
    """The sum of the coefficients' sizes: a quick bound, and the scale of rounding errors."""
    return sum(abs(float(coefficient)) for coefficient in poly.coeffs())


def term_sizes(polys: Sequence[Poly]) -> Array:
    return np.array([size(poly) for poly in polys])


def bounds(polys: Sequence[Poly]) -> Array:
    """sup |poly|, for each."""
    return np.array([float(magnitude(poly)) for poly in polys])


def slopes(polys: Sequence[Poly], axes: range) -> Array:
    """sup |d poly / d axis|, as a matrix (polys, axes)."""
    return np.array([bounds([poly.derivative(axis) for axis in axes]) for poly in polys])


def interval_jacobian(polys: Sequence[Poly], axes: range) -> tuple[Array, Array]:
    """Matrices (polys, axes) of centres and spreads: each derivative is within its spread of its centre."""
    table = np.array([[centre_and_spread(poly.derivative(axis)) for axis in axes] for poly in polys], float)
    return table[..., 0], table[..., 1]
