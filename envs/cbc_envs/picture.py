"""A frame for a plant that has equations but no body."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cbc_envs.task import Task
from cbc_filter.algebra.numeric import Array
from cbc_filter.problem import Problem

SAFE, UNSAFE, STATE, GOAL = "#d8ecd8", "#c62828", "#1f5fa8", "#e69f00"


def draw(problem: Problem, trail: Array, task: Task) -> NDArray[np.uint8]:
    """An RGB frame of the last state of `trail`, (steps, n): the phase plane of two states, or else one gauge each."""
    figure = Figure((4.8, 3.6), dpi=100)
    canvas = FigureCanvasAgg(figure)
    axes = figure.add_axes((0.2, 0.14, 0.75, 0.8))
    box = np.array(problem.box, float)
    colour = STATE if problem.is_safe(trail[-1]) else UNSAFE
    (_plane if len(box) == 2 else _gauges)(axes, problem, box, trail, task, colour)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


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
