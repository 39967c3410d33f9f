"""The admissible inputs, and exact projections on them in branch-free arithmetic.

The set is shrunk just enough that rounding one of its points to float32 cannot break a limit.
"""

from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from math import comb
from typing import TypeAlias

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate.allowances import FLOAT32_CLEARANCE, FLOAT32_SIZES
from cbc_filter.compiler.graph import (
    Value,
    absolute,
    difference,
    dot,
    maximum,
    minimum,
    nonnegative,
    sizes,
    total,
    where,
    where_each,
)
from cbc_filter.errors import InputError
from cbc_filter.problem import Problem

TINY = 1e-100  # stands in for a divisor of zero
_MOST_CORNERS = 1500  # of a polytope, that a compiled projection goes through
_TOUCHING = 1e-11
_FAR = 1e6  # in input ranges: a larger command is cut there before it is projected on a polytope
_THINNEST = 1e-9  # in half-ranges: the radius of a ball that must fit in the polytope
_TOO_THIN = "sets.input: the input set is too thin to hold a float32 action. Widen it, or remove an input."

Row: TypeAlias = tuple[Sequence[Value], Value]  # (normal, slack): normal @ move + slack >= 0


class Inputs:
    """low <= u <= high and rows @ u + offsets >= 0, with the distance sum(weights * difference^2)."""

    def __init__(self, problem: Problem, weights: Array, compiled: bool = True) -> None:
        self.low, self.high = float32_limits(problem)
        self.half, self.size = (self.high - self.low) / 2, np.maximum(abs(self.low), abs(self.high))
        # scale * u is the coordinate in which the distance is Euclidean and the widest range is [-1, 1].
        self.scale = np.sqrt(weights) / (np.sqrt(weights) * self.half).max()
        rows, offsets = problem.input_polytope
        offsets = offsets - FLOAT32_CLEARANCE * abs(rows) @ self.size
        cuts = offsets + np.minimum(rows * self.low, rows * self.high).sum(1) < 0
        lengths = np.linalg.norm(rows[cuts] / self.scale, axis=1)
        self.rows, self.offsets = rows[cuts] / lengths[:, None], offsets[cuts] / lengths
        self.is_box = not cuts.any()
        corners = comb(2 * len(weights) + len(self.rows), len(weights) - 1)
        self.compiled = compiled and (self.is_box or corners <= _MOST_CORNERS)
        self.closed_form = self.compiled and self.is_box
        if not self.is_box:
            self.vertices = self._vertices()

    def faces(self) -> tuple[Array, Array]:
        """All inequalities, those of the box first, as (normals, offsets) with normals of unit length in scale * u."""
        box = np.diag(self.scale)
        return np.vstack([box, -box, self.rows]), np.r_[-self.scale * self.low, self.scale * self.high, self.offsets]

    def _vertices(self) -> Array:
        from scipy.optimize import linprog
        from scipy.spatial import HalfspaceIntersection

        normals, offsets = self.faces()
        middle, m = self.low + self.half, len(self.low)
        normals, offsets = normals * self.half, offsets + normals @ middle
        if m == 1:
            ends = -offsets / normals[:, 0]
            low, high = ends[normals[:, 0] > 0].max(), ends[normals[:, 0] < 0].min()
            if high - low < 2 * _THINNEST:
                raise InputError(_TOO_THIN)
            return middle + self.half * np.array([[low], [high]])
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        halfspaces = -np.c_[normals, offsets] / lengths
        ball = linprog(
            -np.eye(m + 1)[m], np.c_[halfspaces[:, :m], np.ones(len(offsets))], -halfspaces[:, m], bounds=(None, None)
        )
        centre = np.asarray(ball.x)[:m]
        if (halfspaces @ np.append(centre, 1)).max() > -_THINNEST:
            raise InputError(_TOO_THIN)
        return middle + self.half * np.unique(HalfspaceIntersection(halfspaces, centre).intersections, axis=0)

    def offset(self, a: Sequence[Value], b: Sequence[Value]) -> list[Value]:
        """a - b, in the coordinates in which the distance is Euclidean."""
        return [scale * entry for scale, entry in zip(self.scale, difference(a, b), strict=True)]

    def distance(self, a: Sequence[Value], b: Sequence[Value]) -> Value:
        """The squared weighted distance."""
        offset = self.offset(a, b)
        return dot(offset, offset)

    def gap(self, a: Sequence[Value], b: Sequence[Value]) -> Value:
        """The largest difference, in half-ranges."""
        return reduce(maximum, (size / half for size, half in zip(sizes(difference(a, b)), self.half, strict=True)))

    def clip(self, u: Sequence[Value], beyond: float = 0.0) -> list[Value]:
        """The nearest point of the box, widened by `beyond` half-ranges. A NaN becomes the lower limit."""
        limits = zip(u, self.low - beyond * self.half, self.high + beyond * self.half, strict=True)
        return [minimum(maximum(entry, low), high) for entry, low, high in limits]

    def tame(self, u: Sequence[Value]) -> list[Value]:
        """Finite numbers of moderate size to project in place of `u`."""
        return list(u) if self.closed_form else self.clip(u, _FAR)

    def confine(self, u: Sequence[Value]) -> list[Value]:
        """`u` itself if it is admissible, and an admissible point whatever it is. Every projection ends with this."""
        u = self.clip(u)
        if self.is_box:
            return u
        anchor = self.vertices.mean(0)
        offset = difference(u, anchor)
        gauge = reduce(
            maximum, (dot(-row / (row @ anchor + b), offset) for row, b in zip(self.rows, self.offsets, strict=True))
        )
        pulled_in = self.clip([a + entry / gauge for a, entry in zip(anchor, offset, strict=True)])
        return where_each(nonnegative(1 - gauge), u, pulled_in)

    def nearest(self, u: Sequence[Value]) -> list[Value]:
        if self.is_box:
            return list(u)  # `confine` does it
        clipped = self.offset(self.clip(u), u)
        return self._moved(u, _shortest(self._rows_from(u), len(u), clipped, 2 * len(u)))

    def attainable(self, start: Sequence[Value], slope: Sequence[Value], rise: Value) -> Value:
        """`rise`, or nearly the most that slope @ (u - start) can be if that is less."""
        if self.is_box:
            corner = [where(nonnegative(a), *ends) for a, *ends in zip(slope, self.high, self.low, strict=True)]
            best = dot(slope, difference(corner, start))
        else:
            best = reduce(maximum, (dot(slope, vertex) for vertex in self.vertices)) - dot(slope, start)
        return minimum(rise, (1 - 2.0**-16) * best)

    def nearest_beyond(self, start: Sequence[Value], slope: Sequence[Value], rise: Value) -> list[Value]:
        """The admissible u nearest to `start`, which is admissible, with slope @ (u - start) >= rise."""
        if not self.is_box:
            cut = [a / scale for a, scale in zip(slope, self.scale, strict=True)], -rise
            return where_each(
                nonnegative(-rise), start, self._moved(start, _on_plane(cut, self._rows_from(start), len(start)))
            )
        # Along clip(start + t * direction) the rise is concave with a kink per input, so Newton's method is exact.
        direction = [a / scale**2 for a, scale in zip(slope, self.scale, strict=True)]
        gains = [a * b for a, b in zip(slope, direction, strict=True)]
        length = maximum(rise, 0.0) / maximum(total(gains), TINY)
        for _ in range(len(start) - 1):
            free = [a + length * b for a, b in zip(start, direction, strict=True)]
            point = self.clip(free)
            unclipped = [nonnegative(-absolute(excess)) for excess in difference(free, point)]
            gain = total(where(each, g, 0.0) for each, g in zip(unclipped, gains, strict=True))
            missing = maximum(rise - dot(slope, difference(point, start)), 0.0)
            length = length + missing / maximum(gain, TINY)
        return [a + length * b for a, b in zip(start, direction, strict=True)]

    def _rows_from(self, u: Sequence[Value]) -> list[Row]:
        return [
            (list(normal / self.scale), offset + dot(normal, u)) for normal, offset in zip(*self.faces(), strict=True)
        ]

    def _moved(self, u: Sequence[Value], move: Sequence[Value]) -> list[Value]:
        return [entry + step / scale for entry, step, scale in zip(u, move, self.scale, strict=True)]


def _shortest(rows: list[Row], dimensions: int, move: Sequence[Value], settled: int = 0) -> list[Value]:
    """The shortest move that meets `rows`, given the shortest that meets the first `settled` (Seidel's recursion).

    If the best move so far breaks the next row, the new best lies on that row's plane.
    """
    for count, (normal, slack) in enumerate(rows[settled:], settled):
        meets = nonnegative(slack + _TOUCHING + dot(normal, move))
        move = where_each(meets, move, _on_plane((normal, slack), rows[:count], dimensions))
    return list(move)


def _on_plane(plane: Row, rows: list[Row], dimensions: int) -> list[Value]:
    normal, slack = plane
    inverse = -1 / maximum(dot(normal, normal), TINY)
    back = [inverse * entry for entry in normal]
    foot = [slack * entry for entry in back]
    if dimensions == 1:
        return foot
    within: list[Row] = []
    for other, other_slack in rows:
        overlap = dot(other, normal)
        within.append(([a + overlap * b for a, b in zip(other, back, strict=True)], other_slack + dot(other, foot)))
    return [a + b for a, b in zip(foot, _shortest(within, dimensions - 1, [0.0] * len(foot)), strict=True)]


def float32_limits(problem: Problem) -> Array:
    """The rows low and high: the float32 numbers nearest to the input limits, on their inner side."""
    limits, (smallest, largest) = [], FLOAT32_SIZES
    for name, (low, high) in problem.inputs.items():
        fits = smallest < max(-low, high) < largest
        inner = (_float32_above(low), -_float32_above(-high)) if fits else (0.0, 0.0)
        if inner[0] >= inner[1]:
            raise InputError(
                f"inputs.{name}: float32 cannot resolve these limits. Choose other units, or shift {name}."
            )
        limits.append(inner)
    return np.array(limits).T


def _float32_above(limit: Fraction) -> float:
    rounded = np.float32(float(limit))
    return float(rounded if Fraction(float(rounded)) >= limit else np.nextafter(rounded, np.float32(np.inf)))
