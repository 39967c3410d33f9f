"""Quadrotors: free rigid bodies with a thrust at each rotor."""

import itertools
import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from cbc_envs.bullet.world import FLOOR_COLOUR, GOAL_COLOUR, LIMIT_COLOUR, BulletEnv, bullet
from cbc_filter.algebra.numeric import Array


class RotorEnv(BulletEnv):
    fixed_base = False
    # For each input: where its thrust acts on the body, and the yaw torque per unit of thrust, in metres.
    rotors: ClassVar[tuple[tuple[tuple[float, float, float], float], ...]]

    def _push(self, action: list[float]) -> None:
        yaw_torque = 0.0
        for thrust, (position, drag) in zip(action, self.rotors, strict=True):
            bullet.applyExternalForce(self._body, -1, (0, 0, thrust), position, bullet.LINK_FRAME, self._client)
            yaw_torque += drag * thrust
        if yaw_torque:
            bullet.applyExternalTorque(self._body, -1, (0, 0, yaw_torque), bullet.LINK_FRAME, self._client)

    def _build_scene(self) -> None:
        size = (6, 6, 0.5)
        solid = self._call(bullet.createCollisionShape, bullet.GEOM_BOX, halfExtents=size)
        seen = self._call(bullet.createVisualShape, bullet.GEOM_BOX, halfExtents=size, rgbaColor=FLOOR_COLOUR)
        self._call(bullet.createMultiBody, 0, solid, seen, (0, 0, -size[2]), useMaximalCoordinates=True)
        fence = [self._limits(axis) if axis in self.problem.states else (0.0,) for axis in "xyz"]
        for start, end in itertools.combinations(itertools.product(*fence), 2):
            if np.count_nonzero(np.subtract(start, end)) == 1:
                self._add_bar(start, end, 0.025, LIMIT_COLOUR)
        target = dict(zip(self.problem.states, self.task.target, strict=True))
        goal = [target.get(axis, 0) for axis in "xyz"]
        self._add_bar(goal, goal, 0.08, GOAL_COLOUR)

    def _set_motion(self, position: Sequence[float], turn: Sequence[float], *velocities: Sequence[float]) -> None:
        self._call(bullet.resetBasePositionAndOrientation, self._body, position, turn)
        self._call(bullet.resetBaseVelocity, self._body, *velocities)

    def _motion(self) -> tuple[Sequence[float], ...]:
        """Position, quaternion, velocity and angular velocity, all in the world's frame."""
        pose = bullet.getBasePositionAndOrientation(self._body, self._client)
        return (*pose, *bullet.getBaseVelocity(self._body, self._client))


class PlanarQuadrotorEnv(RotorEnv):
    """The rotors work in two pairs, so nothing pushes the body out of the x-z plane."""

    urdf = "quadrotor.urdf"
    camera = ((0, 0, 1.6), 8.0, 0, -8)
    rotors = (((-0.15, 0, 0), 0), ((0.15, 0, 0), 0))

    def _place(self, state: Array) -> None:
        x, vx, z, vz, theta, omega = state
        self._set_motion((x, 0, z), (0, math.sin(theta / 2), 0, math.cos(theta / 2)), (vx, 0, vz), (0, omega, 0))

    def _read(self) -> Sequence[float]:
        position, turn, velocity, spin = self._motion()
        theta = math.remainder(2 * math.atan2(turn[1], turn[3]), math.tau)
        return position[0], velocity[0], position[2], velocity[2], theta, spin[1]


class QuadrotorEnv(RotorEnv):
    """Four rotors in an X. The state has world velocities, z-y-x Euler angles and body rates."""

    urdf = "quadrotor.urdf"
    camera = ((0.0, 0.0, 1.7), 11.0, 25, -18)
    rotors = (
        ((0.15, 0.15, 0), 0.05),
        ((0.15, -0.15, 0), -0.05),
        ((-0.15, 0.15, 0), -0.05),
        ((-0.15, -0.15, 0), 0.05),
    )

    def _place(self, state: Array) -> None:
        position, velocity, angles, rates = state.reshape(4, 3).tolist()
        turn = bullet.getQuaternionFromEuler(angles)
        spin = np.reshape(bullet.getMatrixFromQuaternion(turn), (3, 3)) @ rates
        self._set_motion(position, turn, velocity, spin.tolist())

    def _read(self) -> Sequence[float]:
        position, turn, velocity, (wx, wy, wz) = self._motion()
        matrix = bullet.getMatrixFromQuaternion(turn)
        rates = [matrix[axis] * wx + matrix[3 + axis] * wy + matrix[6 + axis] * wz for axis in range(3)]
        return (*position, *velocity, *bullet.getEulerFromQuaternion(turn), *rates)
