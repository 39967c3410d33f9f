"""Covers a link with a few balls: it is cut into slices along its length, and each slice gets the ball around it."""

from dataclasses import dataclass

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.robots.clearance.solids import cut
from cbc_filter.robots.model import Solid

_PLACES = 4  # decimals of a centre and a radius
_WORTHWHILE = 1.15  # fewer balls are preferred while they are at most this much larger
_NOTICEABLE = 0.005  # or larger by at most this many metres


@dataclass(frozen=True, eq=False)
class Ball:
    link: int
    centre: Array
    radius: float
    solids: tuple[Solid, ...]  # what it covers


def cover(link: int, solids: list[Solid], most: int) -> list[Ball]:
    """At most `most` balls that together hold all of `solids`."""
    if not solids or not most:
        return []
    points = np.vstack([solid.points for solid in solids])
    principal = np.linalg.svd(points - points.mean(0), full_matrices=False)[2][0]
    covers = [
        min(
            (_sliced(link, solids, axis, count) for axis in (*np.eye(3), principal)[: 4 if count > 1 else 1]), key=_size
        )
        for count in range(1, most + 1)
    ]
    least = min(map(_size, covers))
    return next(balls for balls in covers if _size(balls) <= max(_WORTHWHILE * least, least + _NOTICEABLE))


def _size(balls: list[Ball]) -> float:
    return max(ball.radius for ball in balls)


def _sliced(link: int, solids: list[Solid], axis: Array, count: int) -> list[Ball]:
    heights = np.concatenate([solid.points @ axis for solid in solids])
    slices, rest = [], solids
    for height in np.linspace(heights.min(), heights.max(), count + 1)[1:-1] if np.ptp(heights) else ():
        slices.append([part for solid in rest if (part := cut(solid, -axis, -height))])
        rest = [part for solid in rest if (part := cut(solid, axis, height))]
    return [_around(link, parts) for parts in (*slices, rest) if parts]


def _around(link: int, solids: list[Solid]) -> Ball:
    """Nearly the least ball, by steps toward the farthest point. Its radius is measured last, so it does cover."""
    points = np.vstack([solid.points for solid in solids])
    rounding = np.concatenate([np.full(len(solid.points), solid.rounding) for solid in solids])
    centre = ((points - rounding[:, None]).min(0) + (points + rounding[:, None]).max(0)) / 2
    best, least = centre, np.inf
    for step in range(60):
        reach = np.linalg.norm(points - centre, axis=1) + rounding
        if reach.max() < 0.995 * least:  # a smaller gain is not worth leaving a centre that has zeros in it
            best, least = centre, reach.max()
        centre = centre + (points[reach.argmax()] - centre) / (step + 10)
    best = best.round(_PLACES)
    radius = (np.linalg.norm(points - best, axis=1) + rounding).max()
    return Ball(link, best, float(np.floor(radius * 10**_PLACES + 1.01) / 10**_PLACES), tuple(solids))
