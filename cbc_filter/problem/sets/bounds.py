"""Bounds on each variable that follow from single inequalities in closed form."""

from collections.abc import Sequence
from fractions import Fraction
from math import floor, inf, isqrt, log10
from typing import TypeAlias

import flint

from cbc_filter.algebra.exact import Poly, degree, fraction, terms

Bound: TypeAlias = Fraction | float  # the float is an infinity


def closed_form_bounds(polys: Sequence[Poly], count: int) -> list[list[Bound]]:
    """[low, high] for each variable where all `polys` >= 0. Low exceeds high if the set is seen to be empty."""
    box: list[list[Bound]] = [[-inf, inf] for _ in range(count)]
    for poly in polys:
        if degree(poly) == 2:
            _bound_by_ellipsoid(poly, box)
    rows = [terms(poly) for poly in polys if degree(poly) == 1]
    for _ in range(3):
        for row in sorted(rows, key=len):
            _bound_by_half_space({m.index(1) if any(m) else None: fraction(c) for m, c in row.items()}, box)
    return box


def round_outward(value: Fraction, width: Fraction, direction: int) -> Fraction:
    """A short decimal just past `value`, by a few millionths of `width`."""
    unit = Fraction(10) ** (floor(log10(width.numerator) - log10(width.denominator)) - 6)
    return direction * unit * (floor(direction * value / unit + Fraction(1, 2)) + 1)


def _bound_by_half_space(row: dict[int | None, Fraction], box: list[list[Bound]]) -> None:
    offset = row.get(None, Fraction(0))
    weights = {axis: weight for axis, weight in row.items() if axis is not None}
    for axis, weight in weights.items():
        ends = [(w, box[other][w > 0]) for other, w in weights.items() if other != axis]
        if all(isinstance(end, Fraction) for _, end in ends):
            bound = -(offset + sum(w * Fraction(end) for w, end in ends)) / weight
            if bound.denominator.bit_length() < 1000:
                box[axis][weight < 0] = (min if weight < 0 else max)(box[axis][weight < 0], bound)


def _bound_by_ellipsoid(poly: Poly, box: list[list[Bound]]) -> None:
    """With poly = top - (x - c)' H (x - c) / 2 and H positive definite, |x_i - c_i|^2 <= 2 top inverse(H)_ii."""
    axes = [axis for axis, power in enumerate(poly.degrees()) if power > 0]
    zero = [flint.fmpq(0)] * len(box)
    rows = [[-poly.derivative(i).derivative(j)(*zero) for j in axes] for i in axes]
    if any(flint.fmpq_mat([row[:k] for row in rows[:k]]).det() <= 0 for k in range(1, len(axes) + 1)):
        return
    inverse = flint.fmpq_mat(rows).inv()
    slope = flint.fmpq_mat([[poly.derivative(i)(*zero)] for i in axes])
    centre = inverse * slope
    top = poly(*zero) + (slope.transpose() * centre)[0, 0] / 2
    for k, axis in enumerate(axes):
        middle, square = fraction(centre[k, 0]), fraction(2 * top * inverse[k, k])
        if square < 0:
            box[axis] = [Fraction(1), Fraction(-1)]
            return
        reach = Fraction(isqrt(square.numerator * square.denominator << 128), square.denominator << 64)
        low, high = middle - reach, middle + reach
        if reach**2 != square:
            low, high = round_outward(low, 2 * reach, -1), round_outward(high, 2 * reach, 1)
        box[axis] = [max(box[axis][0], low), min(box[axis][1], high)]
