"""The states, inputs and dynamics of a robot under each kind of control."""

from dataclasses import dataclass, field, replace
from typing import Any

from cbc_filter.errors import InputError
from cbc_filter.problem.messages import listing
from cbc_filter.robots.equations.dynamics import accelerations
from cbc_filter.robots.equations.kinematics import Kinematics
from cbc_filter.robots.equations.sheet import Sheet, Value, text
from cbc_filter.robots.masses import require_mass, unstable_damping
from cbc_filter.robots.model import Drive, Joint, Range, Robot
from cbc_filter.robots.naming import Namer
from cbc_filter.robots.options import Options
from cbc_filter.robots.tree import Tree

_RAMP = 0.2  # seconds to a joint's speed limit, where no limit on its acceleration is given
_SOLVER = 1e-12  # without it, a joint that is held at exactly 0 would seem to have left its plan


@dataclass
class Motion:
    """`dynamics` holds the states in their order."""

    inputs: dict[str, Range]
    dynamics: dict[str, str]
    disturbances: dict[str, Range] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    noise: float = 0.0  # of every state


def input_drives(robot: Robot, tree: Tree, options: Options) -> list[Drive]:
    """One for each input, with its range."""
    joints = {link.joint.name: link.joint for link in tree.links if link.joint.name not in options.passive}
    drives = [drive for drive in robot.drives if drive.joint in joints]
    if options.control != "torque":
        driven = {drive.joint for drive in drives} or joints
        ramp = _RAMP if options.control == "acceleration" else 1
        speeds = {name: joint.speed for name, joint in joints.items() if name in driven}
        drives = [Drive("", name, (-top / ramp, top / ramp) if top else None) for name, top in speeds.items()]
    for index, drive in enumerate(drives):
        if limit := options.limit.get(drive.joint, options.limit.get("")):
            low, high = (
                drive.range if drive.range and robot.from_mujoco and options.control == "torque" else (-limit, limit)
            )
            drives[index] = replace(drive, range=(max(low, -limit), min(high, limit)))
    missing = [drive.joint for drive in drives if drive.range is None]
    if missing and (options.control != "torque" or robot.from_mujoco or len(missing) == len(drives)):
        raise InputError(
            f"the {options.control} limit is missing for {listing(missing)}. Give it as --limit VALUE or "
            "--limit JOINT=VALUE, or name the joints that have no motor with --passive."
        )
    if not drives:
        raise InputError(
            "no joint has an actuator, so there is nothing to control. Add one, or use --control velocity."
        )
    return [drive for drive in drives if drive.range]


def name_inputs(drives: list[Drive], tree: Tree, states: dict[str, str], control: str, namer: Namer) -> list[str]:
    slides = {link.joint.name for link in tree.links if link.joint.slide}
    if control == "velocity":
        return [f"{states[drive.joint]}_speed" for drive in drives]
    names = []
    for drive in drives:
        plain = drive.gain == 1 and not any(drive.bias)
        kind = (
            control if control != "torque" else ("force" if drive.joint in slides else "torque") if plain else "control"
        )
        names.append(namer(drive.name if drive.name and drive.name not in states else f"{states[drive.joint]}_{kind}"))
    return names


def describe_motion(
    robot: Robot, kinematics: Kinematics, states: list[str], inputs: dict[str, Drive], control: str, namer: Namer
) -> Motion:
    sheet, joints = kinematics.sheet, [link.joint for link in kinematics.tree.links]
    index = {joint.name: i for i, joint in enumerate(joints)}
    commands = {index[drive.joint]: name for name, drive in inputs.items()}
    passive = [joint.name for i, joint in enumerate(joints) if i not in commands]
    motion = Motion({name: drive.range for name, drive in inputs.items() if drive.range}, {})
    motion.noise = 0.0 if control == "torque" else _SOLVER
    if control == "velocity":
        if passive:
            raise InputError(f"velocity control needs a motor on {listing(passive)}. Use --lock or another --control.")
        motion.dynamics = {state: commands[i] for i, state in enumerate(states)}
        motion.notes.append("Each joint's motor must be strong enough to reach the commanded speed within one step.")
        return motion
    if passive:
        motion.notes.append(f"These joints are passive: {listing(passive)}.")
    given = {i: sheet.variable(name) for i, name in commands.items() if control == "acceleration"}
    if given:
        motion.notes.append("Each joint's motor must be strong enough to give the commanded acceleration.")
    require_mass(kinematics.tree, free := [i for i in range(len(joints)) if i not in given])
    if free and not robot.from_mujoco:
        motion.notes += unstable_damping(kinematics.tree, free, float(robot.timestep))
    speeds, forces = [sheet.variable(f"{state}_speed") for state in states], []
    for i, (joint, position, speed) in enumerate(zip(joints, kinematics.positions, speeds, strict=True)):
        force = _passive_force(joint, position, speed)
        if joint.friction and i not in given:
            motion.disturbances[name := namer(f"{states[i]}_friction")] = -joint.friction, joint.friction
            force = force + sheet.variable(name)
        for name, drive in inputs.items():
            if drive.joint == joint.name:
                force = force + _driving_force(sheet, drive, name, position, speed)
        forces.append(force)
    rates = accelerations(kinematics, speeds, forces, given, robot.gravity, robot.link_damping)
    motion.dynamics = {state: f"{state}_speed" for state in states}
    motion.dynamics |= {f"{state}_speed": text(rate) for state, rate in zip(states, rates, strict=True)}
    return motion


def _passive_force(joint: Joint, position: Value, speed: Value) -> Any:
    return -(speed * joint.damping) - (position - joint.rest) * joint.stiffness


def _driving_force(sheet: Sheet, drive: Drive, name: str, position: Value, speed: Value) -> Any:
    force = sheet.variable(name) * drive.gain + drive.bias[0] + position * drive.bias[1] + speed * drive.bias[2]
    if drive.clip is None:
        return force
    force, (low, high) = sheet.keep(force, f"{name}_wanted"), drive.clip
    kinks = sheet.define(f"abs({text(force - low)}) - abs({text(force - high)})", f"{name}_clipped")
    return (kinks + (low + high)) * 0.5
