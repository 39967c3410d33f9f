"""Chooses the balls to keep from a plane or from each other: those whose own slices of the robot can come close.

The choice comes from a search over the joints' ranges. It is evidence, and decides only what the problem states.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from cbc_filter.algebra.numeric import Array
from cbc_filter.robots.clearance.bounds import fitted_weights, weighted
from cbc_filter.robots.clearance.cover import Ball
from cbc_filter.robots.clearance.solids import within
from cbc_filter.robots.model import Plane
from cbc_filter.robots.tree import BASE, Tree

_SAMPLES = 20_000
_BATCH = 200  # poses at which two solids are compared at a time
_NEAR = 0.1  # solids count as touching within this share of the smaller ball's radius
_CROWDED = 0.25  # a condition is left out if it keeps less than this share of the poses that are really free

# Balls are far too coarse for the links of a wrist. There the solids themselves are searched, and the poses in which
# they touch are ruled out by a shorter distance of the centres or by a bound on the joints, whichever costs less room.
_FEW_JOINTS = 3
_WASTEFUL = 0.01  # the share of the ranges that balls must rule out for that to pay
_FITTED_NEAR = 0.025


@dataclass
class Clearance:
    """Balls are given by their index."""

    planes: list[tuple[int, Plane]] = field(default_factory=list)
    pairs: list[tuple[int, int, float]] = field(default_factory=list)  # with the least distance of their centres
    bounds: list[tuple[int, int, Array, float]] = field(default_factory=list)  # with weights, and their least sum
    crowded: list[tuple[int, int | Plane]] = field(default_factory=list)  # links that can touch, yet are left out


def choose(tree: Tree, balls: list[Ball], planes: list[Plane], may_touch: Callable[[int, int], bool]) -> Clearance:
    found, search = Clearance(), _Search(tree, may_touch)
    for index, ball in enumerate(balls):
        for plane in planes if ball.link != BASE else ():
            room = search.centres(ball) @ plane.normal - plane.offset - ball.radius
            if not search.reaches(ball, plane, _closest(room, ball.radius)).any():
                continue
            if _crowds(room >= 0, search.reaches(ball, plane, np.arange(_BATCH))):
                found.crowded.append((ball.link, plane))
            else:
                found.planes.append((index, plane))
    for (i, first), (j, second) in combinations(enumerate(balls), 2):
        # Links that share a joint overlap there by design, and simulators let them.
        if len(joints := _carriers(tree, first.link) ^ _carriers(tree, second.link)) < 2:
            continue
        if (condition := search.condition(first, second, sorted(joints))) is None:
            continue
        weights, least = condition
        kept = _measure(weights, first, second, search.positions, search.poses) >= least
        if kept.mean() < _CROWDED and _crowds(kept, search.touching(first, second, search.poses[:, :_BATCH], 0.0)):
            found.crowded.append((first.link, second.link))
        elif weights is not None:
            found.bounds.append((i, j, weights, least))
        else:
            found.pairs.append((i, j, least))
    return found


class _Search:
    def __init__(self, tree: Tree, may_touch: Callable[[int, int], bool]) -> None:
        self.tree, self.may_touch, self.rng = tree, may_touch, np.random.default_rng(0)
        self.positions = tree.sample(self.rng, _SAMPLES)
        self.poses = tree.poses(self.positions)
        self._centres: dict[Ball, Array] = {}

    def centres(self, ball: Ball) -> Array:
        if ball not in self._centres:
            self._centres[ball] = _centres(ball, self.poses)
        return self._centres[ball]

    def reaches(self, ball: Ball, plane: Plane, samples: NDArray[np.intp]) -> NDArray[np.bool_]:
        poses = self.poses[ball.link, samples]
        normals, heights = plane.normal @ poses[:, :3, :3], poses[:, :3, 3] @ plane.normal - plane.offset
        found = np.zeros(len(samples), bool)
        for solid in ball.solids:
            if self.may_touch(solid.tag, plane.tag):
                found |= (normals @ solid.points.T).min(1) + heights - solid.rounding < _NEAR * ball.radius
        return found

    def condition(self, first: Ball, second: Ball, joints: list[int]) -> tuple[Array | None, float] | None:
        """A measure and its least value that keep two balls' solids apart, or None if they stay so anyway.

        The measure is a weighted sum of terms in the joints, or with no weights the distance of the centres.
        """
        both, radius = first.radius + second.radius, min(first.radius, second.radius)
        distances = np.linalg.norm(self.centres(first) - self.centres(second), axis=1)
        near = _closest(distances - both, radius)
        tries = (part for part in (near[:5], near[5:]) if len(part))
        if not any(self.touching(first, second, self.poses[:, part], _NEAR * radius).any() for part in tries):
            return None
        if len(joints) > _FEW_JOINTS or (distances < both).mean() < _WASTEFUL:
            return None, both
        gap = _FITTED_NEAR * radius
        overlapping = np.flatnonzero(distances < both + gap)[: 15 * _BATCH]
        touching = overlapping[self.touching(first, second, self.poses[:, overlapping], gap)]
        if not len(touching):
            return None

        def cost(weights: Array | None) -> float:
            values = distances if weights is None else weighted(weights, self.positions)
            return float((values <= values[touching].max()).mean())

        weights = None
        if cost(None) > _WASTEFUL:
            best = min(
                fitted_weights(self.tree, joints, self.positions[touching], self.positions), key=cost, default=None
            )
            weights = best if cost(best) < cost(None) - _WASTEFUL else None
        highest = self._climb(weights, first, second, self.positions[touching], gap)
        margin = gap if weights is None else 0.005 * np.ptp(weighted(weights, self.positions))
        return weights, round(highest + margin, 5)

    def _climb(self, weights: Array | None, first: Ball, second: Ball, positions: Array, gap: float) -> float:
        """The highest measure found at which the solids are within `gap`, starting from such `positions`."""
        values = _measure(weights, first, second, positions, self.tree.poses(positions))
        low, high = self.positions.min(0), self.positions.max(0)
        for stride in np.geomspace(0.1, 0.005, 6):
            best = positions[np.argsort(-values)[:20]]
            moves = stride * np.minimum(high - low, 2 * np.pi) * self.rng.normal(size=(_BATCH, len(low)))
            poses = self.tree.poses(tried := np.clip(best[np.arange(_BATCH) % len(best)] + moves, low, high))
            kept = self.touching(first, second, poses, gap)
            positions = np.vstack([positions, tried[kept]])
            values = np.r_[values, _measure(weights, first, second, tried, poses)[kept]]
        return float(values.max())

    def touching(self, first: Ball, second: Ball, poses: Array, gap: float) -> NDArray[np.bool_]:
        relative = np.linalg.solve(poses[first.link], poses[second.link])
        found = np.zeros(len(relative), bool)
        for one in first.solids:
            for other in second.solids:
                if self.may_touch(one.tag, other.tag):
                    found[~found] = within(one, other, relative[~found], gap)
        return found


def _crowds(kept: NDArray[np.bool_], touching: NDArray[np.bool_]) -> bool:
    return bool(touching.all() or kept.mean() < _CROWDED * (~touching).mean())


def _measure(weights: Array | None, first: Ball, second: Ball, positions: Array, poses: Array) -> Array:
    if weights is not None:
        return weighted(weights, positions)
    return np.linalg.norm(_centres(first, poses) - _centres(second, poses), axis=1)


def _centres(ball: Ball, poses: Array) -> Array:
    return poses[ball.link, :, :3, :3] @ ball.centre + poses[ball.link, :, :3, 3]


def _carriers(tree: Tree, link: int) -> set[int]:
    return set() if link == BASE else {link} | _carriers(tree, tree.links[link].parent)


def _closest(room: Array, radius: float) -> NDArray[np.intp]:
    """The samples with little `room`: the tightest, and a spread of the others."""
    near = np.flatnonzero(room < _NEAR * radius)
    near = near[np.argsort(room[near])]
    return np.concatenate([near[: _BATCH // 2], near[_BATCH // 2 :: 1 + 2 * len(near) // _BATCH]])
