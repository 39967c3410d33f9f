"""Guesses where a polynomial set lies and how wide it is, from its coefficients, so that units do not matter."""

from collections.abc import Sequence
from math import log2

import numpy as np
from flint import fmpq

from cbc_filter.algebra.exact import Poly, rational, terms
from cbc_filter.algebra.numeric import Array

_HUGE = 10**100
_MOST_TERMS = 200  # of one polynomial that are looked at


def natural_units(polys: Sequence[Poly], centre: Array, width: Array, known: Array) -> tuple[Array, Array]:
    """`centre` and `width`, with a guess for each variable that is not `known`."""
    if known.all():
        return centre, width
    centre = _centre(polys, centre.copy(), known)
    point, rows, sizes = list(map(rational, centre.tolist())), [], []
    for poly in polys:
        # In natural units the leading terms, which no shift changes, are as large as each other and the central value.
        table = dict(sorted(terms(poly).items(), key=lambda term: -sum(term[0]))[:_MOST_TERMS])
        powers = np.array(list(table)).reshape(-1, len(centre))
        leading = powers[(powers[:, None] <= powers[None]).all(2).sum(1) == 1]
        logs = [_log_size(table[tuple(row)]) for row in leading.tolist()]
        rows += list(leading[1:] - leading[:1])
        sizes += [logs[0] - other for other in logs[1:]]
        if logs and (value := poly(*point)):
            rows.append(0.01 * leading[0])
            sizes.append(0.01 * (_log_size(value) - logs[0]))
    matrix, width = np.array(rows, float).reshape(-1, len(centre)), width.copy()
    used = known & (width > 0)
    target = np.array(sizes) - matrix[:, used] @ np.log2(width[used])
    guess = 2.0 ** np.clip(np.linalg.lstsq(matrix[:, ~known], target)[0], -40, 40)
    width[~known] = np.maximum(guess, 1e-7 * abs(centre[~known]))
    return centre, width


def _centre(polys: Sequence[Poly], centre: Array, known: Array) -> Array:
    """Along a variable of degree two or more, the mean of the roots. Along the others, amid the boundaries."""
    degrees = np.array([poly.degrees() for poly in polys], int).reshape(-1, len(centre))
    curved = ~known & (degrees.max(0, initial=0) > 1)
    for axis in np.flatnonzero(curved).tolist() * 3:
        slope, order = polys[int(degrees[:, axis].argmax())], int(degrees[:, axis].max())
        for _ in range(order - 1):
            slope = slope.derivative(axis)
        point = list(map(rational, centre.tolist()))
        if curvature := slope.derivative(axis)(*point):
            centre[axis] = _float(point[axis] - slope(*point) / curvature)
    flat, point = np.flatnonzero(~known & ~curved).tolist(), list(map(rational, centre.tolist()))
    if flat and polys:
        slopes = np.array([[_float(poly.derivative(axis)(*point)) for axis in flat] for poly in polys])
        columns = 1 / np.maximum(abs(slopes).max(0), 1 / _HUGE)
        norms = np.linalg.norm(slopes * columns, axis=1)
        rows = np.divide(1, norms, np.zeros(len(norms)), where=norms > 1e-50)
        values = np.array([_float(poly(*point)) for poly in polys])
        centre[flat] -= columns * np.linalg.lstsq(rows[:, None] * slopes * columns, rows * values)[0]
    return centre


def _float(value: fmpq) -> float:
    return float(value) if abs(value) < _HUGE else float(_HUGE if value > 0 else -_HUGE)


def _log_size(value: fmpq) -> float:
    return log2(abs(int(value.p))) - log2(int(value.q))
