"""Random rooms: where the obstacles, the start and the goals go."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.errors import InputError
from cbc_filter.obstacles import Balls, Boxes

_DRAWS = 200


@dataclass(frozen=True)
class Layout:
    """A room from the corner `low` to the corner `high`, in two or three dimensions.

    Attributes:
        radii: of its balls.
        halves: half the sides of each of its boxes. In three dimensions they stand on the floor.
        clearance: what starts and goals keep from all else. Obstacles keep 1.5 times it from each other.
        reach: a robot this near its goal has arrived.
        trip: the least distance to a new goal.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    radii: tuple[float, ...]
    halves: tuple[tuple[float, ...], ...]
    clearance: float
    reach: float
    trip: float

    @cached_property
    def walls(self) -> Boxes:
        """A slab outside each face of the room."""
        thickness, axes = self.clearance / 4, len(self.low)
        low, high = (
            np.tile(np.add(end, side * thickness), (2 * axes, 1)) for end, side in ((self.low, -1), (self.high, 1))
        )
        for axis in range(axes):
            high[2 * axis, axis], low[2 * axis + 1, axis] = self.low[axis], self.high[axis]
        return Boxes(low, high)

    def place(self, rng: np.random.Generator, count: int | None = None) -> Array:
        """A position clear of the walls, or `count` of them."""
        shape = None if count is None else (count, len(self.low))
        return rng.uniform(np.add(self.low, self.clearance), np.subtract(self.high, self.clearance), shape)

    def scatter(self, rng: np.random.Generator, free: Sequence[Array]) -> tuple[Balls, Boxes]:
        """The obstacles, clear of the positions `free`."""
        axes, count = len(self.low), len(self.radii)
        halves = np.vstack([np.zeros((count, axes)), self.halves, np.zeros((len(free), axes))])
        pads = np.concatenate([self.radii, np.zeros(len(self.halves)), np.full(len(free), -self.clearance / 2)])
        for _ in range(_DRAWS):
            centres = np.vstack([np.full((len(halves) - len(free), axes), math.inf), free])
            for k in reversed(range(len(halves) - len(free))):
                tries = self.place(rng, _DRAWS)
                if axes == 3 and k >= count:
                    tries[:, 2] = self.low[2] + halves[k, 2]
                apart = np.maximum(abs(tries[:, None] - centres) - halves - halves[k], 0)
                fits = (np.linalg.norm(apart, axis=2) - pads - pads[k]).min(1) >= 1.5 * self.clearance
                if not fits.any():
                    break
                centres[k] = tries[fits.argmax()]
            else:
                boxes = slice(count, len(halves) - len(free))
                return Balls(centres[:count], self.radii), Boxes((centres - halves)[boxes], (centres + halves)[boxes])
        raise InputError("The obstacles do not fit into the room. Give fewer or smaller ones.")

    def goal(self, rng: np.random.Generator, obstacles: Sequence[Balls | Boxes], position: Array) -> Array:
        """A clear position at least `trip` from `position`."""
        for _ in range(_DRAWS):
            tries = self.place(rng, _DRAWS)
            fits = np.min([part.distance(tries) for part in obstacles], axis=0) >= self.clearance
            fits &= np.linalg.norm(tries - position, axis=1) >= self.trip
            if fits.any():
                return tries[fits.argmax()]
        raise InputError("The room has no clear place for a goal. Give fewer obstacles, or a shorter trip.")
