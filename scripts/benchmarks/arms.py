"""Measures imported arms: their size, their time to import and load, and how PyBullet's velocity motors follow."""

import sys
import time
from pathlib import Path

import numpy as np
import pybullet
import pybullet_data

sys.path.insert(0, str(Path(__file__).parents[2]))
from cbc_filter import Problem
from cbc_filter.problem.evaluator import Evaluator
from cbc_filter.robots import import_robot
from tests.robots.simulators import in_bullet

URDFS = [Path(pybullet_data.getDataPath()) / name for name in ("kuka_iiwa/model.urdf", "franka_panda/panda.urdf")]


def size(source: str | Path) -> str:
    begun = time.process_time()
    text = import_robot(source).text
    imported = time.process_time()
    problem = Problem.loads(text)
    loaded, shared = time.process_time(), problem.equations
    operations = Evaluator(shared.dynamics, problem.state_symbols + problem.input_symbols, shared.steps).operations
    counts = f"{len(shared.steps)} | {operations} | {len(problem.bodies)} | {len(problem.safe)}"
    return f"| {problem.name} | {counts} | {imported - begun:.1f} s | {loaded - imported:.1f} s |"


def miss(path: Path, **solver: int) -> float:
    """The largest error of a period's mean speed, as a share of the limit, over reversals at full speed."""
    rng, errors = np.random.default_rng(0), []
    with in_bullet(path) as (client, named):
        client.setGravity(0, 0, -9.81)
        client.setPhysicsEngineParameter(**solver)
        joints = list(named.values())
        low, high, _, top = np.array([client.getJointInfo(0, joint)[8:12] for joint in joints]).T
        for _ in range(100):
            start, command = low + (high - low) * rng.uniform(0.2, 0.8, len(top)), top * rng.choice([-1, 1], len(top))
            for joint, position, speed in zip(joints, start, -command, strict=True):
                client.resetJointState(0, joint, position, speed)
            client.setJointMotorControlArray(0, joints, pybullet.VELOCITY_CONTROL, targetVelocities=command)
            for _ in range(5):
                client.stepSimulation()
            end = np.array([state[0] for state in client.getJointStates(0, joints)])
            errors.append(abs((end - start) * 240 / 5 - command) / top)
    return float(np.max(errors))


if __name__ == "__main__":
    print("| robot | definitions | operations | bodies | safe rows | import | load |")
    for source in ("InvertedDoublePendulum-v5", "Pusher-v5", *URDFS):
        print(size(source))
    for path in URDFS:
        thorough = miss(path, numSolverIterations=1000, solverResidualThreshold=0)
        print(f"{path.parent.name}: misses by {miss(path):.1e} by default, by {thorough:.1e} with 1,000 iterations")
