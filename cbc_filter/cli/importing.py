"""`cbc-filter import`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cbc_filter.cli.terminal import check_output, note, say
from cbc_filter.errors import InputError


def import_(
    robot: Annotated[str, Argument(help="A URDF file, an MJCF file, or the id of a Gymnasium MuJoCo env.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The problem to write. Default: the robot's name, with .toml.")
    ] = None,
    dt: Annotated[str | None, Option(help="The period in seconds. Default: an env's own, or about 0.02.")] = None,
    safe: Annotated[list[str] | None, Option(help="An inequality to add to the safe set. May be repeated.")] = None,
    control: Annotated[str, Option(help="torque (MuJoCo's own controls), acceleration or velocity.")] = "torque",
    limit: Annotated[list[str] | None, Option(help="VALUE or JOINT=VALUE: the largest size of an input.")] = None,
    passive: Annotated[list[str] | None, Option(help="A joint that has no motor. May be repeated.")] = None,
    lock: Annotated[list[str] | None, Option(help="JOINT=POSITION: a joint that something else holds.")] = None,
    balls: Annotated[int, Option(help="The most balls that cover one link; 0 for no bodies.")] = 4,
    floor: Annotated[str | None, Option(help="The floor's height, or none. Default: the file's own.")] = None,
    timestep: Annotated[str | None, Option(help="URDF: PyBullet's step in seconds. Default: 1/240.")] = None,
    gravity: Annotated[float | None, Option(help="URDF: the size of gravity. Default: 9.81.")] = None,
    inertia: Annotated[str, Option(help="URDF: file, or bullet for those of a plain loadURDF.")] = "file",
    link_damping: Annotated[float, Option(help="URDF: PyBullet's link damping, 0.04 unless you zero it.")] = 0.0,
) -> None:
    """Write the problem of a robot on a fixed base."""
    from cbc_filter.robots import import_robot

    if output is None:
        output = Path(f"{Path(robot).stem}.toml")
        if output.exists():
            raise InputError(f"{output}: it exists, and may hold your edits. To replace it, name it with -o.")
    check_output(output, Path(robot))
    imported = import_robot(
        robot,
        dt=dt,
        safe=safe or (),
        control=control,
        limit=_by_joint(limit, "--limit"),
        passive=passive or (),
        lock=_by_joint(lock, "--lock"),
        balls=balls,
        floor=True if floor is None else False if floor == "none" else _number(floor, "--floor"),
        timestep=timestep,
        gravity=gravity,
        inertia=inertia,
        link_damping=link_damping,
    )
    imported.save(output)
    for line in imported.notes:
        note(f"note: {line}")
    problem = imported.problem
    counts = f"states: {len(problem.states)}, inputs: {len(problem.inputs)}, bodies: {len(problem.bodies)}"
    say(f"Wrote {output} ({counts}, period: {float(problem.dt or 0):.6g} s)")


def _by_joint(entries: list[str] | None, flag: str) -> dict[str, float]:
    return {name: _number(value, flag) for name, _, value in (entry.rpartition("=") for entry in entries or ())}


def _number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        form = {"--floor": "a height or none", "--limit": "VALUE or JOINT=VALUE", "--lock": "JOINT=POSITION"}[flag]
        raise InputError(f"{flag}: {text!r:.80} is not a number. Give {form}, with a decimal point.") from None
