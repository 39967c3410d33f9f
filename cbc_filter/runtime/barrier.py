"""Bounds of the barrier near a point, and from them what an action must satisfy in each mode."""

from collections.abc import Sequence
from math import comb, factorial, hypot, prod, sqrt
from typing import NamedTuple

import numpy as np

from cbc_filter.algebra.exact import Poly, dot
from cbc_filter.algebra.numeric import Array
from cbc_filter.runtime.graph import TRUE, Value, all_of, any_of, derivatives, evaluate, negation, taylor
from cbc_filter.runtime.plant import ROUNDING, UPWARD, Plant, at, floats
from cbc_filter.runtime.step import Step

_TAIL = 2.0**-12  # a loss of barrier that is not worth another order of the expansion
_TYPICAL_REACH = 1.25
_LEAST_NORM = 2.0**-980  # its share of rounding exceeds all that underflow can lose


class Expansion(NamedTuple):
    """Near the point, the barrier is within `slack` of `value` + `gradient` @ (the offset in z)."""

    value: Value
    gradient: list[Value]
    slack: Value


class Assessment(NamedTuple):
    """An action is acceptable if `margin` and `clear` are >= 0. `slope` approximates d margin / d action."""

    margin: Value
    slope: list[Value]
    clear: Value


def expand(plant: Plant, z: Sequence[Value], extent: Array) -> Expansion:
    """The barrier at `z`, for offsets of up to `extent`: exact Taylor terms as far as they pay, then a majorant."""
    barrier, y = floats(plant.claim.barrier), plant.y(z)
    spread = UPWARD * abs(plant.inverse) @ extent
    distance, norms = float(np.linalg.norm(spread)), _norms(barrier)
    typical = min(float(plant.claim.frame.reach), _TYPICAL_REACH)
    order = 1
    while order < len(norms) - 1 and np.polyval(_tail(norms, distance, order)[::-1], typical) > max(
        _TAIL, distance / 8
    ):
        order += 1
    series = taylor(barrier, y, order)
    slack = _radial(_tail(norms, distance, order), dot(y, y))
    for index, coefficient in series.items():
        if sum(index) > 1:
            slack += UPWARD * prod(spread**index) * abs(coefficient)
    gradient = [series.get(tuple(row), 0.0) for row in np.eye(plant.n, dtype=int).tolist()]
    return Expansion(series.get((0,) * plant.n, 0.0), plant.gradient_in_z(gradient), slack)


def _norms(terms: dict[tuple[int, ...], float]) -> list[float]:
    """For each degree, the Frobenius norm of the symmetric tensor of the terms of that degree."""
    entries: list[list[float]] = [[] for _ in range(max(map(sum, terms), default=0) + 1)]
    for monomial, coefficient in terms.items():
        entries[sum(monomial)].append(coefficient * sqrt(prod(map(factorial, monomial)) / factorial(sum(monomial))))
    return [UPWARD * hypot(*each) + _LEAST_NORM for each in entries]


def _tail(norms: list[float], distance: float, order: int) -> Array:
    """The coefficients in |y| of a bound on the Taylor terms past `order`, and on the rounding of the others."""
    tail = np.zeros(len(norms))
    for total, norm in enumerate(norms):
        for j in range(total + 1):
            tail[total - j] += norm * comb(total, j) * distance**j * (1 if j > order else ROUNDING)
    return UPWARD * tail


def _radial(coefficients: Array, square: Value) -> Value:
    """An upper bound of a polynomial in |y|, from |y|^2 alone: an odd power is at most the mean of its neighbours."""
    even = np.zeros(len(coefficients) // 2 + 1)
    for power, coefficient in enumerate(coefficients):
        even[power // 2] += coefficient / 2
        even[(power + 1) // 2] += coefficient / 2
    return evaluate({(power,): coefficient for power, coefficient in enumerate(even)}, [square])


def locate(plant: Plant, x: Sequence[Value]) -> tuple[Value, Value]:
    """The barrier at the seen state, and whether the true state may be in the certified set."""
    value, _, inside = _surroundings(plant, x)
    return value, inside


def _surroundings(plant: Plant, x: Sequence[Value]) -> tuple[Value, Value, Value]:
    """The barrier at the seen state, its least value at the true state, and whether that may be in the set."""
    z, error = plant.z(x), UPWARD * (plant.state_error + plant.frame_error)
    value, gradient, slack = expand(plant, z, error)
    doubt = slack + dot(error, map(abs, gradient))
    near_box = (1 + most - abs(entry) for entry, most in zip(z, error, strict=True))
    return value, value - doubt, all_of(value + doubt, *near_box)


def held_step(step: Step, x: Sequence[Value], u: Sequence[Value]) -> Assessment:
    """The margin is a lower bound of the barrier at the next sample."""
    plant = step.plant
    centre, generators, in_box, safe = step.predict(plant.z(x), plant.v(u))
    value, gradient, slack = expand(plant, centre, step.extent)
    loss = slack + dot(step.radius, map(abs, gradient))
    pushes = [dot(gradient, generator) for generator in generators]
    margin = value - sum(map(abs, pushes), loss)
    frozen = dict.fromkeys(gradient, 0.0)  # the barrier's curvature is left out of the slope
    slope = [
        dot(gradient, derivatives(centre, {entry: 1.0}))
        - derivatives([sum(map(abs, pushes))], frozen | {entry: 1.0})[0]
        for entry in u
    ]
    return Assessment(margin, slope, all_of(in_box, safe))


def instant_rate(plant: Plant, x: Sequence[Value], u: Sequence[Value]) -> Assessment:
    """The margin is the barrier's time derivative under the worst disturbance.

    That is its value at the seen state. Where noise may hide the boundary, only the controller is known to be safe.
    """
    z, v = plant.z(x), plant.v(u)
    gradient = expand(plant, z, np.zeros(plant.n)).gradient

    def along(vector: Sequence[Poly]) -> Value:
        return dot(gradient, [at(poly, z, v) for poly in vector])

    loss = sum((abs(along(channel)) for channel in plant.model.channels), dot(plant.remainder, map(abs, gradient)))
    margin = along(plant.model.field) - loss
    clear = TRUE
    if any(plant.problem.noise):
        _, least, inside = _surroundings(plant, x)
        clear = any_of(least, negation(inside))
    return Assessment(margin, [derivatives([margin], {entry: 1.0})[0] for entry in u], clear)
