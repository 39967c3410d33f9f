"""A robot that has to reach goals among obstacles, in a room that is laid out afresh each episode."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from cbc_envs.base import FLOAT32_MAX
from cbc_envs.bullet.world import FLOOR_COLOUR, GOAL_COLOUR, BulletEnv, bullet
from cbc_envs.layout import Layout
from cbc_filter.algebra.numeric import Array
from cbc_filter.errors import InputError
from cbc_filter.obstacles import Balls, Boxes
from cbc_filter.problem import Problem

OBSTACLE_COLOUR, WALL_COLOUR = (0.5, 0.55, 0.6, 1), (0.7, 0.72, 0.76, 1)
_STATIC = 2  # Bullet's collision group of all that has no mass
_SOLID, _GAP, _FORCE = 2, 8, 9  # fields of a contact point


class CourseEnv(BulletEnv):
    """The state begins with the robot's position. Reaching the goal pays 1, and a new one is drawn.

    The observation is the state, the way to the goal in the frame of the robot's heading, and the range along each
    ray. The reward is the progress towards the goal, in metres. `info` adds `contact` (whether Bullet found the
    robot touching anything but the ground that it drives on, at any physics step) and `goals` (reached so far).
    `cost` is 1.0 for a contact as for a violation. Rays are slow, so `ranging=False` leaves
    them out of the observation, for an agent that asks `ranges` less often.

    Attributes:
        obstacles: what is in the room, walls included. They stay the same objects until the next reset.
        goal: the position to reach. The option `goal`, by state name, fixes it.
    """

    layout: ClassVar[Layout]
    heading: ClassVar[int]  # its place in the state
    height: ClassVar[float]  # of the walls, and of all that stands on the floor
    rays: ClassVar[Array]  # (count, 3): from the sensor to the end of its range, at a heading of 0
    obstacles: list[Balls | Boxes]
    goal: Array

    def __init__(self, problem: Problem, ranging: bool = True, **options: Any) -> None:
        self._axes, self._ranging = len(self.layout.low), bool(ranging)
        self._touched, self._goals = False, 0
        super().__init__(problem, **options)
        self._options = options | {"ranging": ranging}
        self._fixed = options.get("goal") is not None
        if self._fixed and not self.task.tracked[: self._axes].all():
            raise InputError(f"The goal is a position. Give each of: {', '.join(problem.states[: self._axes])}.")
        size = len(problem.states) + self._axes + len(self.rays) * self._ranging
        self.observation_space = Box(-FLOAT32_MAX, FLOAT32_MAX, (size,), np.float32)
        self._sight = np.linalg.norm(self.rays, axis=1)
        self._begin(np.random.default_rng(0), None)

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        self._touched = False
        return super().step(action)

    def ranges(self) -> Array:
        """How far each ray reaches now."""
        eye = self._lifted(self._state[: self._axes].tolist())
        ends = (eye + self.rays @ self._turn()).tolist()
        hits = self._call(bullet.rayTestBatch, [eye] * len(ends), ends, collisionFilterMask=_STATIC)
        return self._sight * [hit[2] for hit in hits]

    def _begin(self, stream: np.random.Generator, start: Any) -> None:
        """The room is laid out around the start."""
        if start is None:
            start = np.zeros(len(self.problem.states))
            start[: self._axes], start[self.heading] = self.layout.place(stream), stream.uniform(-math.pi, math.pi)
        self.state = start
        position, self._stream = self._state[: self._axes], stream
        target = self.task.target[: self._axes]
        balls, boxes = self.layout.scatter(stream, [position, target] if self._fixed else [position])
        for body, centre in zip(self._movable, [*balls.centres, *(boxes.low + boxes.high) / 2], strict=True):
            self._move(body, centre)
        self.obstacles = [balls, boxes, self.layout.walls]
        self._touched, self._goals = False, 0
        self._aim(target.copy() if self._fixed else self.layout.goal(stream, self.obstacles, position))

    def _aim(self, goal: Array) -> None:
        self.goal, self._left_to_go = goal, math.dist(goal, self._state[: self._axes])
        self._move(self._marker, goal, 0.0)

    def _reward(self) -> float:
        position, before = self._state[: self._axes], self._left_to_go
        self._left_to_go = math.dist(self.goal, position)
        progress = before - self._left_to_go
        if self._left_to_go > self.layout.reach or (self._fixed and self._goals):
            return progress
        self._goals += 1
        if not self._fixed:
            self._aim(self.layout.goal(self._stream, self.obstacles, position))
        return progress + 1

    def _observe(self) -> NDArray[np.float32]:
        """The problem's noise stands for what Bullet does, so none is added."""
        state, axes = self._state, self._axes
        way = self._turn()[:axes, :axes] @ (self.goal - state[:axes])
        return np.concatenate([state, way, self.ranges()] if self._ranging else [state, way], dtype=np.float32)

    def _turn(self) -> Array:
        cos, sin = math.cos(self._state[self.heading]), math.sin(self._state[self.heading])
        return np.array((cos, sin, 0.0, -sin, cos, 0.0, 0.0, 0.0, 1.0)).reshape(3, 3)

    def _judge(self, path: Array) -> dict[str, Any]:
        info = super()._judge(path)
        return info | {"cost": max(info["cost"], float(self._touched)), "contact": self._touched, "goals": self._goals}

    def _simulate(self) -> None:
        super()._simulate()
        for point in bullet.getContactPoints(self._body, physicsClientId=self._client):
            if point[_SOLID] != self._ground and (point[_GAP] <= 0 or point[_FORCE] > 0):
                self._touched = True

    def _build_scene(self) -> None:
        layout, flat = self.layout, self._axes == 2
        self._call(bullet.setPhysicsEngineParameter, deterministicOverlappingPairs=1)
        span = [*(layout.walls.high.max(0)[:2]), 1e-3]
        floor = self._add({"shapeType": bullet.GEOM_PLANE}, _box(span), FLOOR_COLOUR)
        self._call(bullet.changeDynamics, floor, -1, lateralFriction=1)
        self._ground = floor if flat else None
        for low, high in zip(layout.walls.low, layout.walls.high, strict=True):
            half = self._lifted((high - low) / 2)
            # Only a kerb of each wall is drawn, so that the camera sees in.
            kerb = _box([*half[:2], self.height / 20]) | {"visualFramePosition": (0, 0, self.height / 20 - half[2])}
            overhead = not flat and low[2] > 0
            self._move(self._add(_box(half), _box([1e-6] * 3) if overhead else kerb, WALL_COLOUR), (low + high) / 2)
        self._movable = [self._add(*self._round(radius, self.height), OBSTACLE_COLOUR) for radius in layout.radii]
        boxes = (_box(self._lifted(half)) for half in layout.halves)
        self._movable += [self._add(box, box, OBSTACLE_COLOUR) for box in boxes]
        self._marker = self._add(None, self._round(layout.reach, 0.01)[1], GOAL_COLOUR)

    def _round(self, radius: float, height: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """What a ball is to the touch and to the eye: in the plane, an upright cylinder."""
        if self._axes == 3:
            return ({"shapeType": bullet.GEOM_SPHERE, "radius": radius},) * 2
        shape = {"shapeType": bullet.GEOM_CYLINDER, "radius": radius}
        return shape | {"height": height}, shape | {"length": height}

    def _add(self, solid: Mapping[str, Any] | None, seen: Mapping[str, Any], colour: Sequence[float]) -> int:
        shape = -1 if solid is None else self._call(bullet.createCollisionShape, **solid)
        look = self._call(bullet.createVisualShape, rgbaColor=colour, **seen)
        return self._call(bullet.createMultiBody, 0, shape, look, useMaximalCoordinates=True)

    def _move(self, body: int, centre: Array, height: float | None = None) -> None:
        self._call(bullet.resetBasePositionAndOrientation, body, self._lifted(centre, height), (0, 0, 0, 1))

    def _lifted(self, point: Any, height: float | None = None) -> list[float]:
        """In three dimensions. A point of the plane goes half way up the walls, or to `height`."""
        return [*map(float, point), self.height / 2 if height is None else height][:3]


def fan(count: int, length: float, elevations: Sequence[float] = (0.0,)) -> Array:
    """Rays all round, anticlockwise from straight ahead, at each elevation."""
    up, around = (each.ravel() for each in np.meshgrid(elevations, np.arange(count) * math.tau / count, indexing="ij"))
    return length * np.column_stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])


def _box(half: Sequence[float]) -> dict[str, Any]:
    return {"shapeType": bullet.GEOM_BOX, "halfExtents": half}
