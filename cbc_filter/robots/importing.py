"""`import_robot`: reads a robot, derives its problem, and checks the result."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from cbc_filter.errors import InputError
from cbc_filter.files import write_atomically
from cbc_filter.problem import Problem, caps
from cbc_filter.problem.messages import located, quote, shorten, suggest
from cbc_filter.robots import plant, safety
from cbc_filter.robots.equations.kinematics import Kinematics
from cbc_filter.robots.equations.sheet import Sheet
from cbc_filter.robots.model import Robot
from cbc_filter.robots.naming import Namer
from cbc_filter.robots.options import Options, seconds
from cbc_filter.robots.readers.sources import read_source
from cbc_filter.robots.tree import Tree, weld
from cbc_filter.robots.writing import problem_text


@dataclass(frozen=True, repr=False)
class Imported:
    """A problem, the text of its file, and notes on what was assumed or left out, which also head that text."""

    problem: Problem
    text: str
    notes: tuple[str, ...]

    def save(self, path: str | os.PathLike[str]) -> None:
        write_atomically(path, self.text)

    def __repr__(self) -> str:
        return f"Imported({self.problem!r}, notes={self.notes!r})"


def import_robot(
    source: Any,
    *,
    dt: float | Fraction | str | None = None,
    safe: str | Sequence[str] = (),
    control: str = "torque",
    limit: float | Mapping[str, float] | None = None,
    passive: str | Sequence[str] = (),
    lock: Mapping[str, float] | None = None,
    balls: int = 4,
    floor: bool | float = True,
    timestep: float | Fraction | str | None = None,
    gravity: float | None = None,
    inertia: str = "file",
    link_damping: float = 0.0,
) -> Imported:
    """The problem of a robot on a fixed base. What cannot be modelled raises `InputError`, which names it.

    Args:
        source: a URDF or MJCF file, the id of a Gymnasium MuJoCo env, such an env, or a `mujoco.MjModel`.
        dt: the period. By default an env's own, or else the whole number of simulator steps nearest to 20 ms.
        safe: inequalities to add, in the states and in FRAME_x, FRAME_y and FRAME_z for any link, body or site.
        control: "torque", which for MuJoCo means its actuators' controls, "acceleration" or "velocity".
        limit: the largest size of every input, or of the inputs of the joints named.
        passive: joints that have no motor.
        lock: joints that something else holds, with their positions.
        balls: the most that cover one link. With 0 there are no bodies, and no mesh is read.
        floor: its height, False for none, or True for the file's own.
        timestep: PyBullet's step; by default 1/240 s, or just less if `dt` needs that.
        gravity: its size in PyBullet; by default 9.81.
        inertia: "file", or "bullet" for those that PyBullet makes up without `URDF_USE_INERTIA_FROM_FILE`.
        link_damping: PyBullet's `linearDamping` and `angularDamping`, which are 0.04 until they are changed.
    """
    if lock is not None and not isinstance(lock, Mapping):
        raise InputError(f"lock: got {lock!r:.80}. Give each joint with its position, as in {{'finger': 0.02}}.")
    options = Options(
        dt=seconds(dt, "dt"),
        safe=_texts(safe),
        control=control,
        limit=limit if isinstance(limit, Mapping) else {} if limit is None else {"": limit},
        passive=_texts(passive),
        lock=lock or {},
        balls=balls,
        floor=floor,
        timestep=seconds(timestep, "timestep"),
        gravity=gravity,
        inertia=inertia,
        link_damping=link_damping,
    )
    with located(shorten(os.fspath(source), 1000) if isinstance(source, str | os.PathLike) else ""):
        robot, model = read_source(source, options)
        options = _with_known_joints(options, robot)
        tree = weld(robot.frames, options.lock)
        if not tree.links:
            raise InputError("every joint is locked, so there is nothing to control. Lock fewer.")
        caps.require_at_most(len(tree.links), caps.VARIABLES // 2, "the number of joints", "Hold some with --lock.")
        if model is None:
            return _derive(robot, tree, options)
        from cbc_filter.robots.readers import mujoco_checks

        mujoco_checks.require_free(model, robot, tree)
        imported = _derive(robot, tree, options)
        if control == "torque" and not (options.lock or options.passive):
            mujoco_checks.require_same_motion(model, robot, tree, imported.problem)
        return imported


def _texts(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple | set) else (value,)


def _with_known_joints(options: Options, robot: Robot) -> Options:
    """`options` with each joint as the file spells it. It may be given as its state's name too."""
    present = [frame.joint.name for frame in robot.frames if frame.joint]
    states = Namer().joints(robot.joint_names)
    spellings = {states[name]: name for name in present} | {name: name for name in present}

    def known(name: str) -> str:
        if name not in spellings:
            raise InputError(f"it has no movable joint {quote(name)}. {suggest(name, present)}")
        return spellings[name]

    return replace(
        options,
        limit={name and known(name): value for name, value in options.limit.items()},
        passive=tuple(map(known, options.passive)),
        lock={known(name): value for name, value in options.lock.items()},
    )


def _derive(robot: Robot, tree: Tree, options: Options) -> Imported:
    namer, drives = Namer(), plant.input_drives(robot, tree, options)
    names = namer.joints(robot.joint_names)
    states = [names[link.joint.name] for link in tree.links]
    inputs = dict(zip(plant.name_inputs(drives, tree, names, options.control, namer), drives, strict=True))
    kinematics = Kinematics(tree, sheet := Sheet(namer), states)
    added = safety.added_rows(options.safe, kinematics, names, namer)
    motion = plant.describe_motion(robot, kinematics, states, inputs, options.control, namer)
    safe = safety.describe_clearance(robot, kinematics, options, namer)
    stepped = options.control != "velocity"
    safe.rows = safety.joint_rows(robot, tree, states, stepped) | {"Added by --safe": added} | safe.rows
    if not safe.bodies and not any(safe.rows.values()):
        raise InputError(
            f'no joint has a range, so nothing is unsafe. Add a limit, as in --safe "abs({states[0]}) <= 1".'
        )
    notes = [*robot.notes, *motion.notes, *safe.notes]
    if options.lock:
        notes.append(
            f"These joints must be held: {', '.join(f'{quote(k)} at {v:g}' for k, v in options.lock.items())}."
        )
    if renamed := [f"{quote(name)} is {state}" for name, state in names.items() if name != state and state in states]:
        notes.append(f"Joints are renamed: {', '.join(renamed)}.")
    text = problem_text(robot, motion, safe, sheet, notes, stepped)
    try:
        return Imported(Problem.loads(text), text, tuple(notes))
    except InputError as error:
        hint = " If the clearance leaves no room, try more --balls, or --balls 0." * (
            "is empty" in str(error) and bool(safe.bodies)
        )
        raise InputError(f"{error}{hint}") from None
