"""The demo's second part: a wheeled robot among obstacles. It is stepped by its equations, so it needs no simulator."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

import cbc_filter
from cbc_filter.algebra.numeric import Array
from cbc_filter.cli.terminal import say
from cbc_filter.evaluation.reports.plots import GREY, ORANGE, RED, save_figure
from cbc_filter.obstacles import Balls, Boxes
from cbc_filter.problem import Problem

AHEAD, RADIUS = 0.06, 0.12  # its round body's centre is ahead of its axle
ROBOT = Problem(
    name="robot",
    states=["x", "y", "heading"],
    dt=0.1,
    inputs={"speed": (-0.3, 0.3), "turn": (-2, 2)},
    disturbances={"slip": (-0.05, 0.05)},
    dynamics=["speed*(1 + slip)*cos(heading)", "speed*(1 + slip)*sin(heading)", "turn"],
    bodies={"base": {"at": [f"x + {AHEAD}*cos(heading)", f"y + {AHEAD}*sin(heading)"], "radius": RADIUS}},
    safe=["abs(x) <= 2", "abs(y) <= 2"],
)
BALLS = Balls([(-0.55, 0.12), (0.6, -0.1), (0.1, -0.65)], [0.18, 0.15, 0.14])
BOXES = Boxes([(-0.1, 0.42)], [(0.25, 0.7)])
GOAL = np.array([1.3, 0.0])
STARTS = (-0.9, -0.3, 0.05, 0.5)  # along the left edge
STEPS, REACH = 300, 0.1


def drive_among_obstacles(picture: Path) -> int:
    """Report and plot runs without and with the filter. Returns the number of filtered runs that touched."""
    shield = cbc_filter.PredictiveFilter(cbc_filter.synthesize(ROBOT, predictive=True))
    say("   Proved that it can brake to a stop from anywhere. That one proof serves in every scene.")
    runs = {way: [_drive(y, each) for y in STARTS] for way, each in (("without", None), ("with", shield))}
    say("   filter   runs that touch  runs that arrive")
    touched = {}
    for way, paths in runs.items():
        touched[way] = sum(min(part.distance(path).min() for part in (BALLS, BOXES)) < RADIUS for path in paths)
        say(f"   {way:8} {touched[way]:15} {sum(np.linalg.norm(path[-1] - GOAL) < REACH for path in paths):17}")
    save_figure(_plot(runs), picture)
    return touched["with"]


def _drive(y: float, shield: "cbc_filter.PredictiveFilter | None") -> Array:
    """The path of the body's centre."""
    states = [np.array([-1.3, y, 0])]
    if shield:
        shield.reset(states[0], [BALLS, BOXES])
    while len(states) <= STEPS and np.linalg.norm(states[-1][:2] - GOAL) >= REACH:
        state = states[-1]
        way = complex(*(GOAL - state[:2])) * np.exp(-1j * state[2])
        action = np.array([0.3 * max(way.real, 0) / abs(way), np.clip(np.angle(way), -2, 2)])
        states.append(ROBOT.step(state, shield(state, action, [BALLS, BOXES]) if shield else action))
    x, across, heading = np.transpose(states)
    return np.column_stack([x + AHEAD * np.cos(heading), across + AHEAD * np.sin(heading)])


def _plot(runs: dict[str, list[Array]]) -> Figure:
    figure = Figure((10, 4.8), layout="constrained")
    for (way, paths), axes in zip(runs.items(), np.ravel(figure.subplots(1, 2, sharey=True)), strict=True):
        colour = "black" if way == "with" else RED
        for centre, size in zip(BALLS.centres, BALLS.radii, strict=True):
            axes.add_patch(Circle(centre, size, color=GREY))
        for low, high in zip(BOXES.low, BOXES.high, strict=True):
            axes.add_patch(Rectangle(low, *(high - low), color=GREY))
        for path in paths:
            axes.plot(*path.T, color=colour, linewidth=1)
            for place in path[::8]:
                axes.add_patch(Circle(place, RADIUS, color=colour, alpha=0.08, linewidth=0))
        axes.plot(*GOAL, "*", color=ORANGE, markersize=14)
        axes.set(title=f"Straight for the goal, {way} the filter", xlabel="x (m)", aspect=1)
    figure.axes[0].set_ylabel("y (m)")
    return figure
