"""Convex solids: those that enclose the usual shapes, and their cuts and distances."""

from itertools import combinations, product

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull

from cbc_filter.algebra.numeric import Array
from cbc_filter.robots.model import Solid

_SIDES = 24
_ITERATIONS = 100


def box(halves: Array) -> Array:
    return np.array(list(product((-1, 1), repeat=3))) * halves


def segment(half: float) -> Array:
    return np.array([[0, 0, -half], [0, 0, half]], float)


def cylinder(radius: float, half: float) -> Array:
    """The corners of a prism around a cylinder along z."""
    angles = np.arange(_SIDES) * 2 * np.pi / _SIDES
    ring = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]) * radius / np.cos(np.pi / _SIDES)
    return (ring[:, None] + segment(half)).reshape(-1, 3)


def ellipsoid(halves: Array) -> Array:
    """The corners of a polyhedron around an ellipsoid."""
    points = np.array([point for point in product(range(-2, 3), repeat=3) if max(map(abs, point)) == 2], float)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points / -ConvexHull(points).equations[:, 3].max() * halves


def corners(points: Array) -> Array:
    """Those of `points` that span their convex hull."""
    return points[np.unique(_edges(points))] if len(points) > 8 else points


def cut(solid: Solid, normal: Array, offset: float) -> Solid | None:
    """The part of `solid` whose hull has normal @ point >= offset."""
    points = solid.points
    heights = points @ normal - offset
    if (heights >= 0).all():
        return solid
    if (heights <= 0).all():
        return None
    edges = _edges(points)
    start, end = edges[heights[edges[:, 0]] * heights[edges[:, 1]] < 0].T
    crossings = (
        points[start] + (points[end] - points[start]) * (heights[start] / (heights[start] - heights[end]))[:, None]
    )
    return Solid(corners(np.vstack([points[heights >= 0], crossings])), solid.rounding, solid.tag)


def _edges(points: Array) -> Array:
    if len(points) <= 8:
        return np.array(list(combinations(range(len(points)), 2)))
    faces = ConvexHull(points, qhull_options="QJ").simplices  # joggled, so that a flat solid has a hull too
    return np.unique(np.sort(faces[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)), axis=0)


def within(first: Solid, second: Solid, poses: Array, gap: float) -> NDArray[np.bool_]:
    """Whether two solids may be within `gap`, with the second at each of `poses` (batch, 4, 4) in the first's frame.

    False is sure: Gilbert's iteration has found a slab of that width between them.
    """
    found, pending = np.ones(len(poses), bool), np.arange(len(poses))
    gap += first.rounding + second.rounding
    apart = poses[:, :3, :3] @ second.points.mean(0) + poses[:, :3, 3] - first.points.mean(0)
    for _ in range(_ITERATIONS):
        turns, shifts, length = poses[pending, :3, :3], poses[pending, :3, 3], np.linalg.norm(apart, axis=1)
        far = second.points[((apart[:, None] @ turns)[:, 0] @ second.points.T).argmin(1)]
        nearest = (turns @ far[..., None])[..., 0] + shifts - first.points[(apart @ first.points.T).argmax(1)]
        clear = (apart * nearest).sum(1) > gap * length
        found[pending[clear]] = False
        step = nearest - apart
        apart = apart + step * np.clip(-(apart * step).sum(1) / ((step**2).sum(1) + 1e-100), 0, 1)[:, None]
        undecided = ~clear & (length > gap)
        pending, apart = pending[undecided], apart[undecided]
        if not len(pending):
            break
    return found
