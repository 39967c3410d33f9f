"""A robot on a fixed base, as both readers describe it. Poses are 4 x 4 matrices, and units are SI."""

from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from cbc_filter.algebra.numeric import Array

Range: TypeAlias = tuple[float, float]


@dataclass(frozen=True)
class Mass:
    mass: float
    centre: Array
    inertia: Array  # about the centre

    def moved(self, pose: Array) -> "Mass":
        turn = pose[:3, :3]
        return Mass(self.mass, turn @ self.centre + pose[:3, 3], turn @ self.inertia @ turn.T)


@dataclass(frozen=True)
class Solid:
    """All that is within `rounding` of the convex hull of `points`. `tag` is what `Robot.may_touch` knows it by."""

    points: Array
    rounding: float
    tag: int = 0

    def moved(self, pose: Array) -> "Solid":
        return Solid(self.points @ pose[:3, :3].T + pose[:3, 3], self.rounding, self.tag)


@dataclass(frozen=True)
class Plane:
    """The free side is normal @ point >= offset."""

    name: str
    normal: Array
    offset: float
    tag: int = 0


@dataclass(frozen=True)
class Joint:
    """A hinge about `axis`, or a slide along it."""

    name: str
    slide: bool
    axis: Array
    range: Range | None = None
    speed: float | None = None  # the limit that the file states
    damping: float = 0.0
    armature: float = 0.0  # with all that an implicit integrator adds to the joint's inertia
    stiffness: float = 0.0
    rest: float = 0.0  # of the spring
    friction: float = 0.0  # bounds a dry friction force


@dataclass(frozen=True)
class Frame:
    """It stands at `pose` in the earlier frame `parent`, or in the world for -1, and then moves by its joint."""

    name: str
    parent: int
    pose: Array
    joint: Joint | None = None
    masses: tuple[Mass, ...] = ()
    solids: tuple[Solid, ...] = ()


@dataclass(frozen=True)
class Drive:
    """It pushes its joint with gain*input + bias @ (1, position, speed), clipped to `clip`."""

    name: str  # empty if the input is to be named after the joint
    joint: str
    range: Range | None
    gain: float = 1.0
    bias: tuple[float, float, float] = (0.0, 0.0, 0.0)
    clip: Range | None = None


@dataclass
class Robot:
    name: str
    frames: list[Frame]
    drives: list[Drive]
    joint_names: list[str]  # of all the file's movable joints, also those that are left out
    gravity: Array
    method: str
    timestep: Fraction
    substeps: int
    planes: list[Plane] = field(default_factory=list)
    may_touch: Callable[[int, int], bool] = lambda first, second: True
    from_mujoco: bool = False  # the model has a scene, and actuators whose range the simulator enforces
    link_damping: float = 0.0  # Bullet's drag on every mass
    top_speed: float | None = None  # at which the simulator clips every joint
    notes: list[str] = field(default_factory=list)


def placed(position: Array | None = None, turn: Array | None = None) -> Array:
    pose = np.eye(4)
    if position is not None:
        pose[:3, 3] = position
    if turn is not None:
        pose[:3, :3] = turn
    return pose
