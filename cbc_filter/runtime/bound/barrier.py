"""Bounds of the barrier near a point, and from them what an action must satisfy in each mode."""

from collections.abc import Sequence
from math import comb, factorial, hypot, prod, sqrt
from typing import NamedTuple

import numpy as np

from cbc_filter.algebra.exact import Monomial, Poly
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate.allowances import ROUNDING, UNDERFLOW, UPWARD
from cbc_filter.compiler.calculus import derivatives, evaluate, taylor
from cbc_filter.compiler.graph import TRUE, Condition, Node, Value, absolute, difference, dot, nonnegative, sizes, total
from cbc_filter.runtime.bound.step import StepBound
from cbc_filter.runtime.model import ScaledModel, U, X, Z, at, floats

_TAIL = 2.0**-12  # a loss of barrier that is not worth another order of the expansion
_TYPICAL_REACH = 1.25


class LocalBarrier(NamedTuple):
    """Near the point, the barrier is within `slack` of `value` + `gradient` @ (the offset in z)."""

    value: Value
    gradient: list[Value]
    slack: Value


class Location(NamedTuple):
    """The barrier at the seen state, and whether the true state must be, or can be, in the certified set."""

    barrier: Value
    surely_inside: Condition
    maybe_inside: Condition


class Assessment(NamedTuple):
    """An action is safe if `clear` is true and `margin` is high enough. `slope` approximates d margin / d action."""

    margin: Value
    slope: list[Value]
    clear: Condition


def expand(model: ScaledModel, z: Z, extent: Array) -> LocalBarrier:
    """The barrier at `z`, for offsets of up to `extent`: exact Taylor terms as far as they pay, then a majorant."""
    barrier, y = floats(model.claim.barrier), model.y(z)
    spread = UPWARD * abs(model.inverse) @ extent  # bounds each entry of the offset in y, and sigma its length
    sigma, norms = float(np.linalg.norm(spread)), _norms(barrier)
    order = _order(norms, sigma, min(float(model.claim.frame.reach), _TYPICAL_REACH))
    series = taylor(barrier, y, order)
    curved = (UPWARD * prod(spread**index) * absolute(c) for index, c in series.items() if sum(index) > 1)
    slack = total(curved, _radial(_tail(norms, sigma, order), dot(y, y)))
    gradient = [series.get(tuple(row), 0.0) for row in np.eye(model.n, dtype=int).tolist()]
    return LocalBarrier(series.get((0,) * model.n, 0.0), model.gradient_in_z(gradient), slack)


def _order(norms: list[float], sigma: float, typical: float) -> int:
    """K: the least order whose tail is small where |y| is `typical`. Any order is sound."""
    order = 1
    while order < len(norms) - 1 and np.polyval(_tail(norms, sigma, order)[::-1], typical) > max(_TAIL, sigma / 8):
        order += 1
    return order


def _norms(terms: dict[Monomial, float]) -> list[float]:
    """N_k: for each degree, the Frobenius norm of the symmetric tensor of the terms of that degree."""
    entries: list[list[float]] = [[] for _ in range(max(map(sum, terms), default=0) + 1)]
    for monomial, coefficient in terms.items():
        entries[sum(monomial)].append(coefficient * sqrt(prod(map(factorial, monomial)) / factorial(sum(monomial))))
    return [UPWARD * hypot(*each) + UNDERFLOW for each in entries]


def _tail(norms: list[float], sigma: float, order: int) -> Array:
    """The coefficients in |y| of a bound on the Taylor terms past `order`, and on the rounding of the others."""
    tail = np.zeros(len(norms))
    for k, norm in enumerate(norms):
        for j in range(k + 1):
            tail[k - j] += norm * comb(k, j) * sigma**j * (1 if j > order else ROUNDING)
    return UPWARD * tail


def _radial(coefficients: Array, square: Value) -> Value:
    """An upper bound of a polynomial in |y|, from |y|^2 alone: an odd power is at most the mean of its neighbours."""
    even = np.zeros(len(coefficients) // 2 + 1)
    for power, coefficient in enumerate(coefficients):
        even[power // 2] += coefficient / 2
        even[(power + 1) // 2] += coefficient / 2
    return evaluate({(power,): coefficient for power, coefficient in enumerate(even)}, [square])


def locate(model: ScaledModel, x: X) -> Location:
    """From the expansion over all states within e0 of the seen one."""
    z, error = model.z(x), model.location_error
    value, gradient, slack = expand(model, z, error)
    doubt = slack + dot(error, sizes(gradient))
    near_box = nonnegative(*difference(1 + error, sizes(z)))  # far from it, the allowances do not hold
    return Location(value, nonnegative(value - doubt) & near_box, nonnegative(value + doubt) & near_box)


def held_step(step: StepBound, x: X, u: U) -> Assessment:
    """The barrier test. The margin is a lower bound of the barrier at the next sample, and `clear` is the tube test."""
    model = step.model
    p, generators, in_box, safe = step.predict(model.z(x), model.v(u))
    value, gradient, slack = expand(model, p, step.extent)
    pushes = sizes(dot(gradient, q) for q in generators)
    margin = value - total(pushes, slack + dot(step.radius, sizes(gradient)))

    frozen = {entry: 0.0 for entry in gradient if isinstance(entry, Node)}  # the slope leaves out B's curvature
    slope = [dot(gradient, derivatives(p, seed)) - derivatives([total(pushes)], frozen | seed)[0] for seed in _seeds(u)]
    return Assessment(margin, slope, in_box & safe)


def instant_rate(model: ScaledModel, x: X, u: U) -> Assessment:
    """The margin is the barrier's time derivative under the worst disturbance.

    That is its value at the seen state. Where noise may hide the boundary, only the controller is known to be safe.
    """
    z, v = model.z(x), model.v(u)
    gradient = expand(model, z, np.zeros(model.n)).gradient

    def along(vector: Sequence[Poly]) -> Value:
        return dot(gradient, [at(poly, z, v) for poly in vector])

    margin = along(model.field) - total(sizes(map(along, model.channels)), dot(model.remainder, sizes(gradient)))
    clear = TRUE
    if model.noise.any():
        location = locate(model, x)
        clear = location.surely_inside | ~location.maybe_inside
    return Assessment(margin, [derivatives([margin], seed)[0] for seed in _seeds(u)], clear)


def _seeds(u: U) -> list[dict[Node, float]]:
    """For each input, the rates at which it alone changes."""
    return [{entry: 1.0} if isinstance(entry, Node) else {} for entry in u]
