"""Where the plant can be during one period with its input held. docs/theory/step-bound.md has the proof."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import ceil
from typing import NamedTuple

import numpy as np
from flint import arb_mat, fmpq

from cbc_filter.algebra.exact import Poly, degree, dot, from_expression, magnitude, rational, terms
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate.setting import unscaled
from cbc_filter.runtime.graph import FALSE, Value, all_of, difference
from cbc_filter.runtime.plant import ROUNDING, UPWARD, Plant, at, bounds, centre_and_spread, size, slopes

_MOST_ORDERS, _MOST_TERMS = 16, 4000  # of one coordinate's series
_MOST_SUBSTEPS, _MOST_WORK = 1024, 40_000  # the work is the terms of all series in all substeps
_SERIES_ERROR = 2.0**-15  # aimed at, as a share of the set's width or of a step's length
_BULGE = 2.0**-7  # of the box's half-width: how far a substep may be from a parabola


class Prediction(NamedTuple):
    """The next z is `centre`, plus each of `generators` times a number in [-1, 1], within `Step.radius`.

    That holds if `in_box` is true. If `safe` is true as well, no state on the way is unsafe.
    """

    centre: list[Value]
    generators: list[list[Value]]
    in_box: Value
    safe: Value


@dataclass(frozen=True)
class _Series:
    """A coordinate over one substep: a parabola with first slope `slope`, to `end`, up to `error` and `bulge`."""

    end: Poly
    slope: Poly
    error: float
    bulge: float


class Step:
    """The constants of the enclosure. `extent` bounds the distance from the centre, generators included."""

    radius: Array
    extent: Array

    def __init__(self, plant: Plant, period: Fraction | None) -> None:
        self.plant, n = plant, plant.n
        self._states, self._inputs = range(n), range(n, n + plant.m)
        self._read_walls()
        model = plant.model
        self._sizes = [bounds(channel) for channel in model.channels]
        self._slopes = [slopes(channel, self._states) for channel in model.channels]
        self._jacobian = slopes(model.field, self._states)
        gain = sum(slopes(vector, self._inputs) for vector in (model.field, *model.channels))
        self._forcing = plant.remainder + gain @ plant.input_error
        self._generators: list[Sequence[Poly]] = []
        self.radius = self._bound_map() if plant.problem.discrete else self._bound_flow(rational(period))
        self.bounded = bool((self.radius < 2).all())  # else the enclosure is wider than the box, and shows nothing
        if not self.bounded:
            self.radius, self._generators = np.zeros(n), []
        rounding = ROUNDING * sum(np.array([size(poly) for poly in vector]) for vector in self._generators)
        self.radius = UPWARD * (self.radius + rounding + plant.frame_error)
        self.extent = UPWARD * (self.radius + sum(bounds(vector) for vector in self._generators))

    def predict(self, z: list[Value], v: list[Value]) -> Prediction:
        if not self.bounded:
            return Prediction(z, [], FALSE, FALSE)
        generators = [[at(poly, z, v) for poly in vector] for vector in self._generators]
        in_box, safe = self._within_limits(z, self.plant.state_error), []
        if self.plant.problem.discrete:  # there is no way between the states, and the barrier judges the next one
            return Prediction(
                [at(poly, z, v) for poly in self.plant.model.field], generators, all_of(*in_box), all_of()
            )
        error, bulge = (np.array([getattr(each, name) for each in self._series]) for name in ("error", "bulge"))
        for before, after in self._tube:
            middle = [start + 0.5 * at(each.slope, z, v) for start, each in zip(z, self._series, strict=True)]
            end = [at(each.end, z, v) for each in self._series]
            radii = UPWARD * np.array([before, (before + after + error) / 2 + bulge, after + error])
            in_box += self._within_limits(middle, radii[1]) + self._within_limits(end, radii[2])
            safe += [margin for wall in self._walls for margin in wall.margins((z, middle, end), radii, v)]
            z = end
        return Prediction(z, generators, all_of(*in_box), all_of(*safe))

    def _within_limits(self, z: list[Value], radius: Array) -> list[Value]:
        room = (self._high - self._low) / 2 - UPWARD * radius - ROUNDING
        return [r - abs(value - c) for r, value, c in zip(room, z, (self._high + self._low) / 2, strict=True)]

    def _read_walls(self) -> None:
        """Split the safe set into limits on single coordinates and other walls, less those that the box implies."""
        plant = self.plant
        z = plant.model.field[0].context().gens()[: plant.n]
        values = dict(zip(plant.problem.state_symbols, unscaled(plant.model.box, z), strict=True))
        self._low, self._high, self._walls = -np.ones(plant.n), np.ones(plant.n), list[_Wall]()
        for inequality in plant.problem.safe:
            wall = from_expression(inequality.expression, values)
            level = wall(*[fmpq(0)] * (plant.n + plant.m))
            if level >= magnitude(wall - level):
                continue
            (monomial, slope), *others = terms(wall - level).items()
            if others or degree(wall) > 1:
                self._walls.append(_Wall(wall / magnitude(wall), plant.n))
            elif slope > 0:
                self._low[monomial.index(1)] = max(self._low[monomial.index(1)], float(-level / slope))
            else:
                self._high[monomial.index(1)] = min(self._high[monomial.index(1)], float(-level / slope))

    def _bound_map(self) -> Array:
        plant = self.plant
        self._generators += plant.model.channels
        rounding = ROUNDING * np.array([size(poly) for poly in plant.model.field])
        return (self._jacobian + sum(self._slopes)) @ plant.state_error + self._forcing + rounding

    def _bound_flow(self, period: fmpq) -> Array:
        plant = self.plant
        h, speed = float(period), bounds(plant.model.field)
        if not (substeps := self._choose_series(period, speed)):
            return np.full(plant.n, np.inf)
        comparison = self._jacobian.copy()
        for i, poly in enumerate(plant.model.field):  # the diagonal keeps its sign, so that decay counts
            comparison[i, i] = sum(centre_and_spread(poly.derivative(i)))
        comparison += ROUNDING * self._jacobian
        error = np.array([each.error for each in self._series])
        flow, growth = (_Comparison(matrix, h / substeps) for matrix in (comparison, np.maximum(comparison, 0)))

        forcing, radius, self._tube = self._forcing + sum(self._sizes), plant.state_error, []
        for _ in range(substeps):
            self._tube.append((radius, growth(radius, forcing)))
            radius = flow(radius, forcing) + error

        # A channel that varies, or moves several states together, is better kept as a direction than as a box.
        steady, ramp, weight = self._forcing, np.zeros(plant.n), np.linalg.norm(plant.inverse, axis=0)
        for channel, sizes, slope in zip(plant.model.channels, self._sizes, self._slopes, strict=True):
            turning = self._jacobian @ sizes + slope @ (speed + forcing)
            plain = np.count_nonzero(sizes) <= 1 and all(degree(poly) == 0 for poly in channel)
            if plain or h * weight @ turning > weight @ sizes:
                steady = steady + sizes
            else:
                self._generators.append([period * poly for poly in channel])
                steady, ramp = steady + slope @ plant.state_error, ramp + turning
        radius = plant.state_error
        for k in range(substeps):
            radius = flow(radius, steady + ramp * k * h / substeps, ramp) + error
        return radius

    def _choose_series(self, period: fmpq, speed: Array) -> int:
        """Set the series of the fewest substeps that are accurate enough. Return their number, or 0 if none serves."""
        plant, h = self.plant, float(period)
        width = np.minimum(1 / np.linalg.norm(plant.inverse, axis=0), 8 * h * speed)
        allowed = np.maximum(_SERIES_ERROR * width, h * (plant.remainder + sum(self._sizes)) / 64)
        substeps = max(1, int(min(h * self._jacobian.diagonal().max(), _MOST_SUBSTEPS)))
        while True:
            self._series = [_series(plant, i, period / substeps, allowed[i] / substeps) for i in self._states]
            errors = substeps * np.array([each.error for each in self._series])
            bulge = max(each.bulge for each in self._series)
            if (errors <= 2 * allowed + 2.0**-20).all() and bulge <= _BULGE:
                return substeps
            if substeps == _MOST_SUBSTEPS or substeps * sum(len(each.end) for each in self._series) > _MOST_WORK:
                return substeps if bulge < 1 / 2 else 0
            substeps = min(ceil(1.4 * substeps), _MOST_SUBSTEPS)


def _series(plant: Plant, index: int, duration: fmpq, allowed: float) -> _Series:
    """The Taylor series in time of z[index], with about `allowed` of small terms moved to the error."""
    context = plant.model.field[0].context()
    end = term = context.gens()[index]
    slope, error, bulge, rounding = term * 0, 0.0, 0.0, 1.0
    for order in range(1, _MOST_ORDERS + 1):
        exact = plant.along_flow(term) * duration / order
        last = order == _MOST_ORDERS or len(exact) > _MOST_TERMS
        term = context.from_dict({} if last else dict(_large_terms(exact, set(terms(end)), (allowed - error) / 2)))
        error, end, rounding = error + size(exact - term), end + term, rounding + size(term)
        slope = term if order == 1 else slope
        bulge += (order - 2) / 2 * float(magnitude(term)) if order > 2 else 0
        if term == 0:
            break
    return _Series(end, slope, error + ROUNDING * rounding, bulge + ROUNDING * rounding)


def _large_terms(poly: Poly, paid_for: set[tuple[int, ...]], allowed: float) -> Iterator[tuple[tuple[int, ...], fmpq]]:
    """The terms left when the smallest are dropped. A monomial in `paid_for` costs the kernel nothing more."""
    for monomial, exact in sorted(terms(poly).items(), key=lambda item: abs(item[1])):
        coefficient = float(exact)
        if abs(coefficient) > (2.0**-30 if monomial in paid_for else allowed):
            yield monomial, rational(coefficient)
        else:
            allowed -= abs(coefficient)


class _Comparison:
    """Solves e' = matrix @ e + steady + t * ramp over `duration`, rounding up. The matrix is Metzler."""

    def __init__(self, matrix: Array, duration: float) -> None:
        n = len(matrix)
        system = np.eye(3 * n, k=n)
        system[:n, :n] = matrix
        flow = (arb_mat(system.tolist()) * duration).exp()
        self._rows = UPWARD * np.array([[float(flow[i, j].abs_upper()) for j in range(3 * n)] for i in range(n)])

    def __call__(self, start: Array, steady: Array, ramp: Array | None = None) -> Array:
        return self._rows @ np.concatenate([start, steady, 0 * steady if ramp is None else ramp])


class _Wall:
    """An inequality of the safe set, along a path that stays near a parabola."""

    def __init__(self, wall: Poly, n: int) -> None:
        self._wall, self._gradient = wall, [wall.derivative(i) for i in range(n)]
        hessian = np.array([[centre_and_spread(poly.derivative(j)) for j in range(n)] for poly in self._gradient])
        self._hessian, self._doubt = hessian[..., 0], UPWARD * hessian[..., 1]
        self._steepest = UPWARD * (abs(self._hessian) + self._doubt)
        self._rounding = ROUNDING * (size(wall) + sum(map(size, self._gradient)) + self._steepest.sum())

    def margins(self, points: Sequence[list[Value]], radii: Sequence[Array], v: list[Value]) -> list[Value]:
        """From the path's three control points, those of a parabola that stays below the wall's value on it."""
        start, middle, end = points
        chord = difference(end, start)
        sag = [m - 0.5 * c for m, c in zip(difference(middle, start), chord, strict=True)]
        length, depth = [abs(c) for c in chord], [abs(s) for s in sag]
        travel = [c + 0.5 * s + r for c, s, r in zip(length, depth, np.max(radii, axis=0), strict=True)]
        gradient, change = [at(poly, start, v) for poly in self._gradient], _times(self._steepest, travel)
        bend = dot(chord, _times(self._hessian, chord)) + dot(length, _times(self._doubt, length))
        first, last = (at(self._wall, point, v) - self._rounding for point in (start, end))
        between = 0.5 * (first + last) - 0.25 * bend + dot(gradient, sag) - dot(change, depth)
        slope = [abs(g) + most for g, most in zip(gradient, change, strict=True)]
        return [
            sum((-r * s for r, s in zip(radius, slope, strict=True)), value)
            for value, radius in zip((first, between, last), radii, strict=True)
        ]


def _times(matrix: Array, vector: list[Value]) -> list[Value]:
    return [dot(row, vector) for row in matrix]
