"""Steers round what a steady wish keeps driving into.

The nearest safe action to "straight on" is to stop, and a vehicle that cannot move sideways then stays stopped. So
while a resisted wish would soon touch something, the planner aims at a command that slides along it. It tries pairs
of coarse commands on the undisturbed plant, and keeps to one side, the right unless the left is clearly easier.
"""

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.predictive.checking.clearance import part
from cbc_filter.predictive.checking.world import World
from cbc_filter.predictive.planning.forecast import advance
from cbc_filter.predictive.planning.nearest import nearest
from cbc_filter.predictive.planning.records import Desk, Detour, Habit
from cbc_filter.predictive.planning.tuning import NEAREST, Tuning

_SOON, _FIRST, _SECOND = 5, 3, 4  # in `Tuning.lead`s: the wish's time to contact, and the two parts of a try
_MEMORY = 15  # leads for which a side is kept
_COMMITMENT = 5  # leads for which a detour goes on
_PATIENCE = 9  # leads on the spot, after which the other side is tried
_EASIER = 0.25  # the share of its way by which the wish must already lean left
_GAP = 0.02  # of the bodies' scale of length
_HASTE = 0.4  # what the end of the first part counts, so that waiting is never as good
_WAITING = 0.3  # the price of a first part that changes nothing
_LOYALTY = 0.01  # the price of leaving the wish


def steer(tuning: Tuning, desk: Desk, habit: Habit, world: World, reading: Array, aim: Array) -> bool:
    """Turn `aim` from the wish to a way round. Once begun, a detour goes on for a moment whatever the wish touches."""
    detour = habit.detour
    if detour.left % tuning.lead == 0:
        _look(tuning, desk, detour, world, reading, aim)
        if detour.left > 0:
            detour.best[:] = _best(tuning, desk, world, reading, aim, detour.target)
    if detour.left <= 0:
        return False
    detour.left -= 1
    aim[:] = (habit.action + detour.best) / 2
    return True


def _look(tuning: Tuning, desk: Desk, detour: Detour, world: World, reading: Array, wanted: Array) -> None:
    """If the wish drives into something, aim along its surface."""
    model, size = tuning.model, tuning.model.size
    point, normal, start = np.empty(model.rows), np.zeros(model.dimension), centre_of(tuning, reading)
    point[:size], point[size:], contact = reading, wanted, 0
    for leg in range(_SOON):
        _advance(tuning, desk, point)
        if (
            not contact
            and clearance_at(tuning, desk, world, point, (leg + 1) * tuning.lead, normal) < _GAP / 4 * model.length
        ):
            contact = 1
    way, tangent = centre_of(tuning, point[:size]) - start, np.zeros(model.dimension)
    tangent[0], tangent[1] = -normal[1], normal[0]
    length = np.sqrt(way @ way)
    if contact and way @ normal < 0 and tangent @ tangent > 0.1:
        if detour.keeps_side <= 0 or tuning.one_way:
            detour.side = (
                -1.0 if way @ tangent < (0.0 if tuning.one_way else -_EASIER * length) and not world[0].robots else 1.0
            )
        moved = start - detour.since
        detour.stalled += 1
        if detour.left <= 0 or moved @ moved > (tuning.radius / 4) * (tuning.radius / 4):
            detour.stalled, detour.since[:] = 0, start
        elif detour.stalled >= _PATIENCE:
            detour.stalled, detour.side = 0, -detour.side
        detour.keeps_side, detour.left = _MEMORY * tuning.lead, (1 if tuning.one_way else _COMMITMENT) * tuning.lead
        detour.target[:] = start + (detour.side * tangent + way / length / 2) * max(length, 4 * tuning.radius)


def _best(tuning: Tuning, desk: Desk, world: World, reading: Array, wanted: Array, target: Array) -> Array:
    """The first command of the pair that ends nearest to `target`."""
    model, size, half = tuning.model, tuning.model.size, tuning.scale[tuning.model.size :]
    best, least, way = wanted.copy(), np.inf, target - centre_of(tuning, reading)
    miss, middle, end = np.empty(model.dimension), np.empty(model.rows), np.empty(model.rows)
    for first in range(len(tuning.tries)):
        if desk.budget <= 0:
            break
        middle[:size], middle[size:] = reading, tuning.tries[first]
        apart = (tuning.tries[first] - wanted) / half
        cost = _LOYALTY * (apart @ apart) + _drive(tuning, desk, world, middle, 0, _FIRST, least)
        miss[:] = centre_of(tuning, middle[:size]) - target
        cost += _HASTE * np.sqrt(miss @ miss / (way @ way))
        cost += _WAITING * float((abs(middle[:size] - reading) / tuning.scale[:size])[: model.n].max() < 0.01)
        for second in range(tuning.coarse):
            if cost < least and desk.budget > 0:
                end[:size], end[size:] = middle[:size], tuning.tries[second]
                total = cost + _drive(tuning, desk, world, end, _FIRST, _SECOND, least - cost)
                miss[:] = centre_of(tuning, end[:size]) - target
                total += np.sqrt(miss @ miss / (way @ way))
                if total < least:
                    least, best[:] = total, tuning.tries[first]
    return best


def _drive(tuning: Tuning, desk: Desk, world: World, point: Array, first: int, legs: int, enough: float) -> float:
    """Hold the point's command. Returns the price of coming too near to things."""
    cost, normal = 0.0, np.empty(tuning.model.dimension)
    for leg in range(first, first + legs):
        if cost < enough:
            _advance(tuning, desk, point)
            clear = clearance_at(tuning, desk, world, point, (leg + 1) * tuning.lead, normal) / (
                _GAP * tuning.model.length
            )
            cost += 0.03 * max(1 - clear, 0.0) + max(-clear, 0.0) + 0.3 * float(clear < 0)
    return cost


def _advance(tuning: Tuning, desk: Desk, point: Array) -> None:
    """For a lead, with the speeds stopping at their limits."""
    size = tuning.model.size
    for _ in range(tuning.lead):
        advance(tuning, point)
        point[:size] = np.minimum(np.maximum(point[:size], tuning.bounds[0]), tuning.bounds[1])
    desk.budget -= tuning.lead * tuning.work.forecast


def centre_of(tuning: Tuning, state: Array) -> Array:
    model = tuning.model
    places, total = np.empty(model.places), np.zeros(model.dimension)
    tuning.places_at(state[: model.n], places)
    for b in range(model.bodies):
        total += part(model, places, b) / model.bodies
    return total


def clearance_at(tuning: Tuning, desk: Desk, world: World, point: Array, k: int, normal: Array) -> float:
    """The least clearance of any body in period k, and the way out."""
    model, least = tuning.model, np.inf
    places = np.empty(model.places)
    distances, bends, normals = np.empty(NEAREST), np.empty(NEAREST), np.empty((NEAREST, model.dimension))
    tuning.places_at(point[: model.n], places)
    desk.budget -= tuning.work.look
    for b in range(model.bodies):
        nearest(model, desk, world, part(model, places, b), b, k, 0, (distances, bends, normals))
        if distances[0] < least:
            least, normal[:] = distances[0], normals[0]
    return least
