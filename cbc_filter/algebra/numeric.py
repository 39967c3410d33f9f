"""Polynomials in floating point, evaluated on batches of points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cbc_filter.algebra.exact import Poly, terms

Array: TypeAlias = NDArray[Any]

_TABLE_ENTRIES = 1 << 17  # of one Vandermonde matrix, so that it stays in the cache


@cache
def monomials(count: int, degree: int) -> Array:
    """The exponents (terms, count) of all monomials up to `degree`, by rising degree."""
    rows = [
        np.bincount(np.array(choice, int), minlength=count)
        for total in range(degree + 1)
        for choice in combinations_with_replacement(range(count), total)
    ]
    return np.array(rows, int).reshape(-1, count)


def vandermonde(points: Array, exponents: Array) -> Array:
    """Each monomial (terms, n) at each point (batch, n), as (batch, terms)."""
    table = np.ones((len(exponents), len(points)))
    for column, powers in zip(points.T, exponents.T, strict=True):
        if top := int(powers.max(initial=0)):
            ladder = np.ones((top + 1, len(column)))
            for power in range(top):
                np.multiply(ladder[power], column, out=ladder[power + 1])
            table *= ladder[powers]
    return table.T


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Several polynomials over one list of monomials: `exponents` is (terms, n), `coefficients` (terms, outputs)."""

    exponents: Array
    coefficients: Array

    @classmethod
    def of(cls, polys: Sequence[Poly]) -> "Polynomials":
        tables = [terms(poly) for poly in polys]
        support = sorted({monomial for table in tables for monomial in table})
        values = [[float(table.get(monomial, 0)) for table in tables] for monomial in support]
        count = polys[0].context().nvars()
        return cls(np.array(support, int).reshape(-1, count), np.array(values).reshape(-1, len(polys)))

    def __call__(self, points: Array) -> Array:
        """The values (batch, outputs) at `points` (batch, n)."""
        values = np.empty((len(points), self.coefficients.shape[1]))
        step = max(64, _TABLE_ENTRIES // max(len(self.exponents), 1))
        for start in range(0, len(points), step):
            values[start : start + step] = vandermonde(points[start : start + step], self.exponents) @ self.coefficients
        return values
