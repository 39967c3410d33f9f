"""A frame for a plant that has equations but no body."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from numpy.typing import NDArray

from cbc_envs.bodies import Bodies
from cbc_envs.task import Task, span
from cbc_filter.algebra.numeric import Array
from cbc_filter.problem import Problem

SAFE, UNSAFE, STATE, GOAL = "#d8ecd8", "#c62828", "#1f5fa8", "#e69f00"
OBSTACLE = "#8d949c"
_MOST_OUTLINES = 2000


def draw(problem: Problem, trail: Array, task: Task) -> NDArray[np.uint8]:
    """An RGB frame of the last state of `trail`, (steps, n): the phase plane of two states, or else one gauge each."""
    figure = Figure((4.8, 3.6), dpi=100)
    canvas = FigureCanvasAgg(figure)
    axes = figure.add_axes((0.2, 0.14, 0.75, 0.8))
    box = span(problem)
    colour = STATE if problem.is_safe(trail[-1]) else UNSAFE
    (_plane if len(box) == 2 else _gauges)(axes, problem, box, trail, task, colour)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def draw_scene(bodies: Bodies, trail: Array, obstacles: Sequence[Any], goal: Array) -> NDArray[np.uint8]:
    """An RGB frame of a robot among obstacles, seen from above."""
    figure = Figure((4.8, 3.6), dpi=100)
    canvas, axes = FigureCanvasAgg(figure), figure.add_axes((0.1, 0.1, 0.85, 0.85))
    centres = bodies.centres(trail)
    safe = bodies.problem.is_safe(trail[-1]) and bodies.clearance(trail[-1], obstacles) >= 0
    draw_obstacles(axes, outlines(obstacles, centres[:, bodies.tip]))
    axes.plot(*goal[:2], "*", color=GOAL, markersize=12)
    axes.plot(*centres[:, bodies.tip, :2].T, color=STATE, linewidth=1)
    draw_bodies(axes, centres[-1], bodies.radii, STATE if safe else UNSAFE)
    view = bodies.workspace + 0.06 * np.ptp(bodies.workspace, axis=0).max() * np.array([[-1], [1]])
    axes.set(xlim=view[:, 0], ylim=view[:, 1], aspect="equal")
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def outlines(obstacles: Sequence[Any], path: Array) -> Array:
    """Rows of (low x, low y, high x, high y, radius) from above, less any floor or ceiling of `path` (steps, axis)."""
    rows = [np.empty((0, 5))]
    for low, high, radii in (part.rounded_boxes() for part in obstacles):
        if len(low):
            covers = ((low <= path.min(0)) & (path.max(0) <= high))[:, :2].all(1) & (low.shape[1] == 3)
            rows.append(np.column_stack([low[:, :2], high[:, :2], np.broadcast_to(radii, len(low))])[~covers])
    found = np.vstack(rows)
    return found[np.argsort(np.linalg.norm(found[:, :2] - path.mean(0)[:2], axis=1))[:_MOST_OUTLINES]]


def draw_obstacles(axes: Axes, rows: Array) -> None:
    """`rows` are those of `outlines`."""
    shapes = [
        Circle((x, y), radius) if radius else Rectangle((x, y), far_x - x, far_y - y)
        for x, y, far_x, far_y, radius in rows
    ]
    axes.add_collection(PatchCollection(shapes, color=OBSTACLE, linewidth=0.3))


def draw_bodies(axes: Axes, centres: Array, radii: Array, colour: str) -> None:
    for centre, radius in zip(centres, radii, strict=True):
        axes.add_patch(Circle(tuple(centre[:2]), radius, color=colour, alpha=0.7, zorder=3))


def _plane(axes: Axes, problem: Problem, box: Array, trail: Array, task: Task, colour: str) -> None:
    view = box + 0.15 * np.ptp(box, axis=1)[:, None] * [-1, 1]
    grid = np.stack(np.meshgrid(*np.linspace(view[:, 0], view[:, 1], 120).T), -1)
    margin = problem.safe_margin(grid.reshape(-1, 2)).reshape(grid.shape[:2])
    axes.contourf(grid[..., 0], grid[..., 1], margin, [0, np.inf], colors=[SAFE])
    if task.tracked.all():
        axes.plot(*task.target, "*", color=GOAL, markersize=12)
    elif task.tracked[0]:
        axes.axvline(task.target[0], color=GOAL)
    else:
        axes.axhline(task.target[1], color=GOAL)
    axes.plot(*trail.T, color=STATE, linewidth=1)
    axes.plot(*np.clip(trail[-1], *view.T), "o", color=colour, clip_on=False)
    axes.set(xlim=view[0], ylim=view[1])
    axes.set_xlabel(problem.states[0], parse_math=False)
    axes.set_ylabel(problem.states[1], parse_math=False)


def _gauges(axes: Axes, problem: Problem, box: Array, trail: Array, task: Task, colour: str) -> None:
    rows = np.arange(len(box))
    state, target = ((values - box[:, 0]) / np.ptp(box, axis=1) for values in (trail[-1], task.target))
    axes.barh(rows, 1, height=0.5, color=SAFE)
    axes.plot(target[task.tracked], rows[task.tracked], "*", color=GOAL, markersize=12)
    axes.plot(np.clip(state, -0.15, 1.15), rows, "o", color=colour, clip_on=False)
    axes.set(xlim=(-0.15, 1.15), ylim=(len(box) - 0.5, -0.5))
    axes.set_xticks([0, 1], ["least", "greatest"])
    axes.set_yticks(rows, problem.states, parse_math=False)
