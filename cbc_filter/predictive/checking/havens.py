"""Ends a plan: finds a place for a haven, and shows that the tube is in it and that it is safe there. See `Berth`."""

import numpy as np

from cbc_filter.algebra.numbers import ROUNDING, UPWARD
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate.tubes.motion import SIGNAL
from cbc_filter.predictive.checking.model import AT_REST, NEVER, Berths, Model
from cbc_filter.predictive.checking.records import Place, Plan, Tube
from cbc_filter.predictive.checking.tube import width_along, widths

_LONGEST_SETTLING = 100_000


def turned(havens: Berths, h: int, cos: float, sin: float, vector: Array) -> Array:
    if havens.turns:
        return vector + (cos - 1) * havens.paired[h] * vector + sin * (vector @ havens.quarter[h])
    return vector.copy()


def placed(havens: Berths, h: int, place: Place, point: Array) -> Array:
    return turned(havens, h, place.cos, place.sin, point) + place.shift


def locate(model: Model, havens: Berths, h: int, centre: Array, place: Place) -> None:
    """Write a place near `centre`. It is a place of the haven, however near."""
    reference = havens.references[h, 0]
    place.angle, place.cos, place.sin = 0.0, 1.0, 0.0
    if havens.turns:
        place.angle = havens.heading[h] @ (centre - reference)
        place.cos, place.sin = np.cos(place.angle), np.sin(place.angle)
    place.shift[:] = place.angle * havens.heading[h]
    place.moves[:] = havens.locators[h] @ (centre - placed(havens, h, place, reference))[: model.size]
    place.shift += place.moves @ havens.directions[h]


def enters(model: Model, tube: Tube, h: int, plan: Plan, margins: Array) -> bool:
    """Whether the tube is in the haven, at a place where that is proved. Writes the plan's end, and its margins."""
    locate(model, model.havens, h, tube.centre, plan.place)
    depth = _depth(model, tube, h, plan.place)
    if not depth <= 1:
        return False
    _footprint(model, tube, h, depth, plan)
    plan.haven, plan.settling = h, _settling(model.havens, h, depth)
    return _can_stand(model, h, plan, margins)


def _slip(model: Model, h: int, place: Place, point: Array) -> Array:
    """Bounds the rounding of `placed(point)`."""
    havens = model.havens
    sizes = abs(point) + havens.paired[h] * 2 * (havens.paired[h] @ abs(point)) + abs(place.angle) * havens.heading[h]
    for j in range(model.directions):
        sizes += abs(place.moves[j] * havens.directions[h, j])
    return ROUNDING * sizes


def _depth(model: Model, tube: Tube, h: int, place: Place) -> float:
    """Bounds max |c| over the tube. It is 2 or NaN unless floor <= c <= 1 there."""
    havens, size = model.havens, model.size
    reference = havens.references[h, 0]
    offset = tube.centre - placed(havens, h, place, reference)
    middles = havens.basis[h] @ turned(havens, h, place.cos, -place.sin, offset)[:size]
    room = np.minimum(1 - middles, middles - havens.floor[h])
    if not room.min() >= 0:
        return 2.0
    reach = widths(tube)
    slip = (_slip(model, h, place, reference) + _slip(model, h, place, abs(offset) + reach))[:size]
    depth, row = 0.0, np.zeros(model.rows)
    for i in range(size):
        row[:size] = havens.basis[h, i]
        seen = turned(havens, h, place.cos, place.sin, row)[:size]
        rounding = abs(havens.basis[h, i]) @ (slip + havens.paired[h, :size] * (havens.paired[h, :size] @ slip))
        radius = (abs(seen) @ reach[:size] + rounding) * UPWARD
        if radius > room[i]:
            radius = (width_along(model, tube, seen, 0) + rounding) * UPWARD
        if not radius * UPWARD <= room[i]:
            return 2.0
        depth = max(depth, (abs(middles[i]) + radius) * UPWARD)
    return depth


def _footprint(model: Model, tube: Tube, h: int, depth: float, plan: Plan) -> None:
    """The commands need no allowance here: their rounding is covered as that of an action."""
    havens, n = model.havens, model.n
    middle = placed(havens, h, plan.place, havens.middle[h])
    carried = havens.carried[h] * (widths(tube) + abs(tube.centre - middle))
    below = havens.fixed[h, 0] + depth * havens.scaled[h, 0] - carried
    above = havens.fixed[h, 1] + depth * havens.scaled[h, 1] + carried
    slip = _slip(model, h, plan.place, havens.middle[h])[:n]
    below[:n] -= slip + ROUNDING * (abs(below) + abs(havens.fixed[h, 0]))[:n]
    above[:n] += slip + ROUNDING * (abs(above) + abs(havens.fixed[h, 1]))[:n]
    plan.footprint[0], plan.footprint[1] = middle + below, middle + above
    plan.footprint[0, :n] = np.maximum(plan.footprint[0, :n], model.assumed[0])
    plan.footprint[1, :n] = np.minimum(plan.footprint[1, :n], model.assumed[1])


def _can_stand(model: Model, h: int, plan: Plan, margins: Array) -> bool:
    n, size, domain = model.n, model.size, model.havens.domain[h]
    states, still = np.empty((2, n)), np.zeros(n)
    states[0], states[1] = plan.footprint[0, :n], plan.footprint[1, :n]
    least = min((states[0] - domain[0]).min(), (domain[1] - states[1]).min())
    if model.walls:
        model.least_of_walls(states, states, still, margins)
    if model.bodies:
        model.box_of_bodies(states, states, still, plan.bodies[plan.length])
    return least >= 0 and admissible(model, plan.footprint[0, size:], plan.footprint[1, size:], model.coarseness)


def admissible(model: Model, low: Array, high: Array, rounding: Array) -> bool:
    """Whether these commands need no clipping, and their actions are in the input set."""
    least = min((low - model.limits[0]).min(), (model.limits[1] - high).min())
    if model.faces:
        actions, faces = np.empty((2, model.m)), np.empty(model.faces)
        off = SIGNAL * np.maximum(abs(low), abs(high)) + rounding
        actions[0], actions[1] = low - off, high + off
        model.least_of_faces(actions, faces)
        least = min(least, faces.min())
    return least >= 0


def _settling(havens: Berths, h: int, depth: float) -> float:
    room, speed, periods = AT_REST / UPWARD - havens.creep[h], havens.pace[h] * depth * UPWARD, 0.0
    while room > 0 and periods < _LONGEST_SETTLING:
        if speed < room:
            return periods
        speed, periods = speed * havens.decay[h] * UPWARD, periods + 1
    return NEVER
