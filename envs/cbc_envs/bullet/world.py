"""One robot in a PyBullet world of its own."""

import os
import sys
import time
import weakref
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from cbc_envs.base import PlantEnv
from cbc_filter.algebra.numeric import Array
from cbc_filter.errors import InputError
from cbc_filter.extras import require
from cbc_filter.problem import Problem

bullet = require("pybullet", "bullet")

# The shipped problems' disturbance bounds cover Bullet's semi-implicit Euler method at this step, in seconds.
PHYSICS_STEP = 0.002
GRAVITY = 9.81
FRAME_WIDTH, FRAME_HEIGHT = 480, 360
LIMIT_COLOUR, GOAL_COLOUR, FLOOR_COLOUR = (0.85, 0.15, 0.15, 1), (0.95, 0.65, 0, 1), (0.88, 0.88, 0.9, 1)


class BulletEnv(PlantEnv):
    """Bullet does the physics under force control, and its own state is judged after every physics step.

    The problem's disturbances stand for the gap between its equations and Bullet, so none is added, unless
    `disturbance_scale` is above 1: then the excess is. A copy or a pickle is a new env with the same options.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "human"], "render_fps": 50}  # noqa: RUF012
    urdf: ClassVar[str]
    fixed_base: ClassVar[bool]
    physics_step: ClassVar[float] = PHYSICS_STEP
    # The point looked at, the distance, and yaw and pitch in degrees.
    camera: ClassVar[tuple[tuple[float, float, float], float, float, float]]

    def __init__(self, problem: Problem, **options: Any) -> None:
        self._options = options
        super().__init__(problem, float(problem.dt or 0), **options)
        self._period = float(self.dt or 0)
        self._substeps = self._whole_steps(round(float(problem.dt or 0) / self.physics_step))
        self._client = self._connect()
        self._disconnect = weakref.finalize(self, _disconnect, self._client)
        self._shown = time.monotonic()
        self._call(bullet.setGravity, 0, 0, -GRAVITY)
        self._call(bullet.setTimeStep, self.physics_step)
        path = str(Path(__file__).parent / "urdf" / self.urdf)
        # Without the flag, Bullet replaces the file's inertia by one computed from the collision shape.
        flags = bullet.URDF_USE_INERTIA_FROM_FILE
        self._body = self._call(bullet.loadURDF, path, useFixedBase=self.fixed_base, flags=flags)
        self._joints = list(range(self._call(bullet.getNumJoints, self._body)))
        for link in (-1, *self._joints):
            self._call(bullet.changeDynamics, self._body, link, linearDamping=0, angularDamping=0)
        for link in self._joints if self.fixed_base else [-1]:
            mass, _, inertia, *_ = self._call(bullet.getDynamicsInfo, self._body, link)
            mass, inertia = self._mass_scale * mass, [self._mass_scale * moment for moment in inertia]
            self._call(bullet.changeDynamics, self._body, link, mass=mass, localInertiaDiagonal=inertia)
        for joint in self._joints:
            # Every joint starts with a motor that holds it still.
            self._call(bullet.setJointMotorControl2, self._body, joint, bullet.VELOCITY_CONTROL, force=0)
        self._build_scene()
        self._place(self._state)
        self._call(bullet.configureDebugVisualizer, bullet.COV_ENABLE_RENDERING, 1)

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        result = super().step(action)
        if self.render_mode == "human":
            time.sleep(max(0, self._shown + self._period - time.monotonic()))
            self._shown = time.monotonic()
        return result

    def render(self) -> NDArray[np.uint8] | None:  # type: ignore[override]
        """A frame in "rgb_array" mode. In "human" mode Bullet's window draws itself."""
        if self.render_mode != "rgb_array":
            return None
        view = self._call(bullet.computeViewMatrixFromYawPitchRoll, *self.camera, 0, 2)
        lens = self._call(bullet.computeProjectionMatrixFOV, 35, FRAME_WIDTH / FRAME_HEIGHT, 0.1, 100)
        image = self._call(bullet.getCameraImage, FRAME_WIDTH, FRAME_HEIGHT, view, lens, lightDirection=(1, -3, 4))
        return np.array(image[2], np.uint8).reshape(FRAME_HEIGHT, FRAME_WIDTH, 4)[..., :3].copy()

    def close(self) -> None:
        self._disconnect()
        self._client = -1  # Bullet gives the old number to the next env that connects

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._options), (self.problem,), {"spec": self.spec}

    def _build_scene(self) -> None:
        """Add what is to be seen beside the robot: its limits and its goal."""
        raise NotImplementedError

    def _push(self, action: list[float]) -> None:
        """Apply the action for the next physics step; Bullet forgets it after each."""
        raise NotImplementedError

    def _read(self) -> Sequence[float]:
        """Bullet's own state, in the problem's coordinates."""
        raise NotImplementedError

    def _advance(self, action: Array) -> Array:
        forces, path = action.tolist(), []
        for _ in range(self._substeps):
            self._push(forces)
            self._simulate()
            path.append(self._read())
        if self._disturbance_scale > 1:
            end, excess = np.array(path[-1]), (self._disturbance_scale - 1) * self._gust
            push = self.problem.evaluate(end, action, self._calm + excess) - self.problem.evaluate(end, action)
            self._place(end + self._period * push)
            path.append(self._read())
        return np.array(path)

    def _simulate(self) -> None:
        bullet.stepSimulation(physicsClientId=self._client)

    def _connect(self) -> int:
        if self.render_mode != "human":
            return bullet.connect(bullet.DIRECT)
        if sys.platform == "linux" and not os.environ.get("DISPLAY"):
            raise InputError('render_mode="human" needs a display, and DISPLAY is not set. Use "rgb_array".')
        try:
            client = bullet.connect(bullet.GUI, options="--width=960 --height=720")
        except bullet.error as error:
            raise InputError(f'Bullet could not open a window ({error}). Close any other "human" env.') from error
        target, distance, yaw, pitch = self.camera
        # Drawing is off while the scene is built, since each new body would wait for a frame.
        for feature in (bullet.COV_ENABLE_GUI, bullet.COV_ENABLE_SHADOWS, bullet.COV_ENABLE_RENDERING):
            bullet.configureDebugVisualizer(feature, 0, physicsClientId=client)
        bullet.resetDebugVisualizerCamera(0.45 * distance, yaw, pitch, target, physicsClientId=client)
        return client

    def _call(self, function: Any, *args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs, physicsClientId=self._client)

    def _limits(self, state: str) -> tuple[float, float]:
        low, high = self.problem.box[self.problem.states.index(state)]
        return float(low), float(high)

    def _add_bar(self, start: Sequence[float], end: Sequence[float], width: float, colour: Sequence[float]) -> None:
        """A bar that is seen but not touched."""
        along = np.subtract(end, start)
        turn = bullet.getQuaternionFromEuler(
            [0, -np.arctan2(along[2], np.hypot(along[0], along[1])), np.arctan2(along[1], along[0])]
        )
        size = [(np.linalg.norm(along) + width) / 2, width / 2, width / 2]
        shape = self._call(bullet.createVisualShape, bullet.GEOM_BOX, halfExtents=size, rgbaColor=colour)
        self._call(bullet.createMultiBody, 0, -1, shape, np.add(start, end) / 2, turn, useMaximalCoordinates=True)


def _disconnect(client: int) -> None:
    if bullet.isConnected(client):
        bullet.disconnect(client)
