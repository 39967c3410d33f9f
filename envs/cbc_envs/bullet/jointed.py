"""Robots on a fixed base, whose state is each joint's position and speed."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from cbc_envs.bullet.world import GOAL_COLOUR, LIMIT_COLOUR, BulletEnv, bullet
from cbc_filter.algebra.numeric import Array


class JointedEnv(BulletEnv):
    """The inputs drive the first joints. No joint has a stop: only the controller keeps it within its limits."""

    fixed_base = True

    def _place(self, state: Array) -> None:
        for joint, (position, speed) in enumerate(state.reshape(-1, 2)):
            self._call(bullet.resetJointState, self._body, joint, position, speed)

    def _push(self, action: list[float]) -> None:
        driven = self._joints[: len(action)]
        bullet.setJointMotorControlArray(
            self._body, driven, bullet.TORQUE_CONTROL, forces=action, physicsClientId=self._client
        )

    def _read(self) -> Sequence[float]:
        joints = bullet.getJointStates(self._body, self._joints, physicsClientId=self._client)
        return [value for joint in joints for value in joint[:2]]


class CartPoleEnv(JointedEnv):
    """A pole on a cart that a force drives along a rail."""

    urdf = "cartpole.urdf"
    camera = ((0, 0, 0.7), 5.2, 0, -8)

    def _build_scene(self) -> None:
        for x in self._limits("x"):
            self._add_bar((x, 0.2, 0.1), (x, 0.2, 1.6), 0.025, LIMIT_COLOUR)
        goal = self.task.target[0]
        self._add_bar((goal, 0, 0.2), (goal, 0, 0.2), 0.08, GOAL_COLOUR)


class ArmEnv(JointedEnv):
    """Two links in a vertical plane, with a torque at the shoulder and one at the elbow."""

    urdf = "arm.urdf"
    camera = ((0.7, 0, 1.75), 5.2, 0, -5)

    def _build_scene(self) -> None:
        (s0, s1), (e0, e1) = self._limits("shoulder"), self._limits("elbow")
        corners = np.array([(s0, e0), (s1, e0), (s1, e1), (s0, e1), (s0, e0)])
        for start, end in itertools.pairwise(corners):
            edge = [_hand(*angles) for angles in np.linspace(start, end, 9)]
            for near, far in itertools.pairwise(edge):
                self._add_bar(near, far, 0.015, LIMIT_COLOUR)
        goal = _hand(*self.task.target[::2])
        self._add_bar(goal, goal, 0.08, GOAL_COLOUR)


def _hand(shoulder: float, elbow: float) -> tuple[float, float, float]:
    """Where the arm of arm.urdf ends."""
    forearm = shoulder + elbow
    return math.cos(shoulder) + 0.8 * math.cos(forearm), 0, 2 + math.sin(shoulder) + 0.8 * math.sin(forearm)
