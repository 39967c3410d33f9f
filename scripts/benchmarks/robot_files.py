"""Imports every robot file that ships with PyBullet and Gymnasium, and compares each problem with its simulator.

    python scripts/benchmarks/robot_files.py [PART_OF_A_PATH]...

Each line gives a refusal, or the largest error of a period as a share of the largest change in that period.
"""

import sys
import time
from collections import Counter
from pathlib import Path

import gymnasium
import pybullet_data

sys.path.insert(0, str(Path(__file__).parents[2]))
from cbc_filter import InputError
from cbc_filter.robots import import_robot
from tests.robots.simulators import bullet_error, mujoco_error

TOLERANCE = 1e-5
FOLDERS = [Path(pybullet_data.getDataPath()), Path(gymnasium.__file__).parent / "envs/mujoco/assets"]


def trial(path: Path) -> tuple[str, str]:
    options = {}
    try:
        try:
            problem = import_robot(path).problem
        except InputError as error:
            if "--limit" not in str(error):
                raise
            options = {"limit": 1.0}  # the remedy that the message gives
            problem = import_robot(path, **options).problem
    except InputError as error:
        return "refused", str(error).removeprefix(f"{path}: ")
    error = (bullet_error if path.suffix == ".urdf" else mujoco_error)(path, problem)
    outcome = "DIFFERS" if not error <= TOLERANCE else "fits with --limit" if options else "fits"
    return outcome, f"{error:.1e}; {len(problem.states)} states, {len(problem.bodies)} bodies, {len(problem.safe)} rows"


def main() -> None:
    counts: Counter[str] = Counter()
    for folder in FOLDERS:
        for path in sorted(path for kind in ("urdf", "xml", "sdf") for path in folder.rglob(f"*.{kind}")):
            if any(part in str(path) for part in sys.argv[1:] or [""]):
                begun = time.process_time()
                outcome, detail = trial(path)
                counts[outcome] += 1
                print(
                    f"{path.relative_to(folder)}: {outcome} ({time.process_time() - begun:.1f} s): {detail}", flush=True
                )
    print(dict(counts))
    sys.exit(bool(counts["DIFFERS"]))


if __name__ == "__main__":
    main()
