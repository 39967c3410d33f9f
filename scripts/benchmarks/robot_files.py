"""Imports every robot file that ships with PyBullet and Gymnasium, and compares each problem with its simulator.

    python scripts/benchmarks/robot_files.py [--balls N] [PART_OF_A_PATH]...

Each line gives a refusal, or the largest error of a period as a share of the largest change in that period.
"""

import argparse
import re
import sys
import time
from collections import Counter
from fractions import Fraction
from pathlib import Path
from typing import Any

import gymnasium
import pybullet
import pybullet_data

sys.path.insert(0, str(Path(__file__).parents[2]))
from cbc_filter import InputError
from cbc_filter.robots import import_robot
from tests.robots.simulators import bullet_error, mujoco_error

TOLERANCE = 1e-5
FOLDERS = [Path(pybullet_data.getDataPath()), Path(gymnasium.__file__).parent / "envs/mujoco/assets"]


def trial(path: Path, balls: int) -> tuple[str, str]:
    """Where a message gives an option as the remedy, that is followed."""
    options: dict[str, Any] = {"balls": balls}
    try:
        try:
            imported = import_robot(path, **options)
        except InputError as error:
            if "--limit" not in str(error):
                raise
            options["limit"] = 1.0
            imported = import_robot(path, **options)
        if steps := re.findall(r"--timestep of (1/\d+)", " ".join(imported.notes)):
            options |= {"timestep": steps[0], "dt": 5 * Fraction(steps[0])}
            imported = import_robot(path, **options)
    except InputError as error:
        return "refused", str(error).removeprefix(f"{path}: ")
    problem = imported.problem
    try:
        error = (bullet_error if path.suffix == ".urdf" else mujoco_error)(path, problem)
    except pybullet.error:
        return "not compared", "PyBullet cannot load it"
    outcome = "DIFFERS" if not error <= TOLERANCE else " with --".join(["fits", *list(options)[1:2]])
    return outcome, f"{error:.1e}; {len(problem.states)} states, {len(problem.bodies)} bodies, {len(problem.safe)} rows"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[""], help="only the files whose path holds one of these")
    parser.add_argument("--balls", type=int, default=4, help="0 skips the bodies, which take most of the time")
    arguments = parser.parse_args()
    counts: Counter[str] = Counter()
    for folder in FOLDERS:
        for path in sorted(path for kind in ("urdf", "xml", "sdf") for path in folder.rglob(f"*.{kind}")):
            if any(part in str(path) for part in arguments.parts):
                begun = time.process_time()
                outcome, detail = trial(path, arguments.balls)
                counts[outcome] += 1
                print(
                    f"{path.relative_to(folder)}: {outcome} ({time.process_time() - begun:.1f} s): {detail}", flush=True
                )
    print(dict(counts))
    sys.exit(bool(counts["DIFFERS"]))


if __name__ == "__main__":
    main()
