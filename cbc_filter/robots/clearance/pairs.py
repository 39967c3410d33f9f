"""Chooses the balls to keep from a plane or from each other: those whose own slices of the robot can come close.

The choice comes from a search over the joints' ranges. It is evidence, and decides only what the problem states.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.robots.clearance.cover import Ball
from cbc_filter.robots.clearance.solids import gaps
from cbc_filter.robots.model import Plane
from cbc_filter.robots.tree import BASE, Tree

_SAMPLES = 20_000
_CLOSEST = 200  # of the samples at which two balls meet, those at which their solids are compared
_NEAR = 0.1  # solids count as touching within this share of the smaller ball's radius
_CROWDED = 0.5  # a condition that fails in more than this share of the ranges is left out


@dataclass
class Clearance:
    """Balls are given by their index."""

    planes: list[tuple[int, Plane]] = field(default_factory=list)
    pairs: list[tuple[int, int]] = field(default_factory=list)
    crowded: list[tuple[int, int | Plane]] = field(default_factory=list)  # links that can touch, yet are left out


def choose(tree: Tree, balls: list[Ball], planes: list[Plane], may_touch: Callable[[int, int], bool]) -> Clearance:
    found = Clearance()
    poses = tree.poses(tree.sample(np.random.default_rng(0), _SAMPLES))
    centres = [poses[ball.link, :, :3, :3] @ ball.centre + poses[ball.link, :, :3, 3] for ball in balls]
    for index, ball in enumerate(balls):
        for plane in planes if ball.link != BASE else ():
            room = centres[index] @ plane.normal - plane.offset - ball.radius
            if _reaches_plane(ball, plane, poses[ball.link, _closest(room, ball.radius)], may_touch):
                if (room < 0).mean() > _CROWDED:
                    found.crowded.append((ball.link, plane))
                else:
                    found.planes.append((index, plane))
    for (i, first), (j, second) in combinations(enumerate(balls), 2):
        if _joined(tree, first.link, second.link):
            continue
        room = np.linalg.norm(centres[i] - centres[j], axis=1) - first.radius - second.radius
        near = _closest(room, min(first.radius, second.radius))
        if len(near) and _meet(
            first, second, np.linalg.solve(poses[first.link, near], poses[second.link, near]), may_touch
        ):
            if (room < 0).mean() > _CROWDED:
                found.crowded.append((first.link, second.link))
            else:
                found.pairs.append((i, j))
    return found


def _joined(tree: Tree, first: int, second: int) -> bool:
    """Links that share a joint overlap there by design, and simulators let them."""
    return first == second or any(
        a != BASE and tree.links[a].parent == b for a, b in ((first, second), (second, first))
    )


def _closest(room: Array, radius: float) -> Array:
    """Indices of samples with little `room`: the tightest, and a spread of the others."""
    near = np.flatnonzero(room < _NEAR * radius)
    near = near[np.argsort(room[near])]
    return np.concatenate([near[: _CLOSEST // 2], near[_CLOSEST // 2 :: 1 + 2 * len(near) // _CLOSEST]])


def _reaches_plane(ball: Ball, plane: Plane, poses: Array, may_touch: Callable[[int, int], bool]) -> bool:
    normals, heights = plane.normal @ poses[:, :3, :3], poses[:, :3, 3] @ plane.normal - plane.offset
    return any(
        ((normals @ solid.points.T).min(1) + heights - solid.rounding < _NEAR * ball.radius).any()
        for solid in ball.solids
        if may_touch(solid.tag, plane.tag)
    )


def _meet(first: Ball, second: Ball, poses: Array, may_touch: Callable[[int, int], bool]) -> bool:
    return any(
        (gaps(one, other, poses) < _NEAR * min(first.radius, second.radius)).any()
        for one in first.solids
        for other in second.solids
        if may_touch(one.tag, other.tag)
    )
