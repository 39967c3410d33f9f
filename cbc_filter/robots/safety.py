"""The safe set and the bodies of an imported robot."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbc_filter.problem import caps
from cbc_filter.problem.messages import listing
from cbc_filter.robots.clearance.bounds import TERMS
from cbc_filter.robots.clearance.cover import Ball, cover
from cbc_filter.robots.clearance.pairs import choose
from cbc_filter.robots.equations.kinematics import Kinematics, tidy
from cbc_filter.robots.equations.sheet import number, text
from cbc_filter.robots.model import Plane, Robot
from cbc_filter.robots.naming import Namer
from cbc_filter.robots.options import Options
from cbc_filter.robots.tree import BASE, Tree

_AXES = ("_x", "_y", "_z")
_ANY = -1  # the tag of a plane that everything can touch


@dataclass
class Safety:
    rows: dict[str, list[str]] = field(default_factory=dict)  # by heading
    bodies: dict[str, tuple[list[str], float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def joint_rows(robot: Robot, tree: Tree, states: list[str], with_speeds: bool) -> dict[str, list[str]]:
    ranges, speeds = [], []
    for link, state in zip(tree.links, states, strict=True):
        if link.joint.range:
            ranges.append(f"{number(link.joint.range[0])} <= {state} <= {number(link.joint.range[1])}")
        if with_speeds and (tops := [top for top in (link.joint.speed, robot.top_speed) if top]):
            speeds.append(f"{number(-min(tops))} <= {state}_speed <= {number(min(tops))}")
    return {"The joints' ranges": ranges, "Their speed limits": speeds}


def added_rows(rows: tuple[str, ...], kinematics: Kinematics, states: dict[str, str], namer: Namer) -> list[str]:
    """The user's inequalities. They may spell joints as the file does, and use FRAME_x, FRAME_y and FRAME_z."""
    spellings = {name + ending: state + ending for name, state in states.items() for ending in ("", "_speed")}
    for name, (link, point) in kinematics.tree.points.items():
        if any(stem + axis in row for row in rows for axis in _AXES for stem in (name, Namer()(name))):
            stem = namer(name, _AXES)
            for axis, value in zip(_AXES, kinematics.place(link, point), strict=True):
                kinematics.sheet.alias(stem + axis, value)
                spellings.setdefault(name + axis, stem + axis)
    words = [word for word in sorted(spellings, key=len, reverse=True) if not re.fullmatch(r"[\W\d]*", word)]
    pattern = re.compile(rf"(?<![\w.])(?:{'|'.join(map(re.escape, words))})(?!\w)")
    return [pattern.sub(lambda match: spellings[match[0]], row) for row in rows]


def describe_clearance(robot: Robot, kinematics: Kinematics, options: Options, namer: Namer) -> Safety:
    tree, found = kinematics.tree, Safety()
    balls = cover(BASE, tree.base, options.balls)
    balls += [ball for i, link in enumerate(tree.links) for ball in cover(i, link.solids, options.balls)]
    if all(ball.link == BASE for ball in balls):
        found.notes += ["No link has collision geometry, so the problem has no bodies."] * bool(options.balls)
        return found
    caps.require_at_most(len(balls), caps.BODIES, "the number of balls", "Give fewer --balls, or --lock some joints.")
    names = {BASE: "the base"} | {i: link.name for i, link in enumerate(tree.links)}
    centres: list[Any] = []
    for index, ball in enumerate(balls):
        centres.append(kinematics.place(ball.link, ball.centre))
        if ball.link != BASE:
            count = sum(other.link == ball.link for other in balls[: index + 1])
            name = namer(f"{names[ball.link][:50]}_ball{count}")
            centres[-1] = kinematics.sheet.keep(centres[-1], name)
            found.bodies[name] = [text(value) for value in centres[-1]], ball.radius
    planes = _planes(robot, tree, balls, options.floor, found.notes)
    chosen = choose(tree, balls, planes, lambda first, second: second == _ANY or robot.may_touch(first, second))
    for index, plane in chosen.planes:
        row = f"{text(tidy(plane.normal) @ centres[index])} >= {number(plane.offset + balls[index].radius)}"
        found.rows.setdefault(f"Clear of {plane.name}", []).append(row)
    apart = []
    for i, j, weights, least in chosen.bounds:
        total = sum(
            kinematics.sheet.variable(TERMS[term].format(text(kinematics.positions[joint]))) * weights[joint, term]
            for joint, term in np.argwhere(weights)
        )
        apart.append((i, j, f"{text(total)} >= {number(least)}"))
    for i, j, least in chosen.pairs:
        squares = " + ".join(f"({text(gap)})^2" for gap in centres[j] - centres[i] if text(gap) != "0")
        apart.append((i, j, f"{squares} >= {number(least)}^2"))
    for i, j, row in apart:
        found.rows.setdefault(f"{names[balls[j].link]} clear of {names[balls[i].link]}", []).append(row)
    crowded = [f"{names[a]} with {b.name if isinstance(b, Plane) else names[b]}" for a, b in chosen.crowded]
    if crowded:
        found.notes.append(
            f"These can touch, and are not kept apart, as their balls overlap in nearly every pose: "
            f"{listing(list(dict.fromkeys(crowded)))}. More --balls may help."
        )
    return found


def _planes(robot: Robot, tree: Tree, balls: list[Ball], floor: bool | float, notes: list[str]) -> list[Plane]:
    """A URDF has no scene. Its floor is at height 0 if the base has a shape, and that stands there."""
    if floor is True and not robot.from_mujoco:
        lowest = min((solid.points[:, 2].min() - solid.rounding for solid in tree.base), default=np.inf)
        if abs(lowest) > 0.1 * max(ball.radius for ball in balls):
            notes.append("The base does not stand at height 0, so there is no floor. Give one with --floor.")
            return []
        floor = 0.0
    return robot.planes if isinstance(floor, bool) else [Plane("the floor", np.eye(3)[2], floor, _ANY)]
