"""What a robot's bodies must keep clear of. Each object holds a read-only copy of its arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cbc_filter.algebra.numeric import Array
from cbc_filter.errors import InputError

_PAIRS = 1 << 18  # of a point and an obstacle at a time, so that memory stays small


class _Obstacles:
    """`dimension` is 2 or 3, or None for an empty list that shows neither."""

    dimension: int | None

    def distance(self, points: ArrayLike) -> Any:
        """How far each of `points` (..., dimension) is from the nearest obstacle: 0 inside one, inf if none exists."""
        array = _numbers(points, "points")
        if array.ndim == 0 or array.shape[-1] not in ((self.dimension,) if self.dimension else (2, 3)):
            raise InputError(f"points has the shape {array.shape}. Give (..., {self.dimension or '2 or 3'}).")
        flat = array.reshape(-1, array.shape[-1])
        found = np.full(len(flat), np.inf)
        low, high, radii = self.rounded_boxes()
        if len(low):
            chunk = max(1, _PAIRS // len(low))
            for start in range(0, len(flat), chunk):
                part = flat[start : start + chunk, None]
                gaps = np.linalg.norm(part - np.clip(part, low, high), axis=-1) - radii
                found[start : start + chunk] = np.maximum(gaps.min(1), 0)
        return found.reshape(array.shape[:-1])[()]

    def rounded_boxes(self) -> tuple[Array, Array, Array | float]:
        """(low, high, radii): the obstacles are the points within `radii` of these boxes."""
        raise NotImplementedError

    def _keep(self, dimension: int | None, **arrays: NDArray[Any]) -> None:
        for array in arrays.values():
            array.setflags(write=False)
        vars(self).update(arrays, dimension=dimension)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(value for name, value in vars(self).items() if name != "dimension")


@dataclass(frozen=True, init=False, eq=False)
class Balls(_Obstacles):
    """Discs or spheres at `centres` (count, dimension). Each may move in any way at up to its `speed`.

    `radii` and `speed` are one number for all, or one for each.
    """

    centres: Array
    radii: Array
    speed: Array

    def __init__(self, centres: ArrayLike, radii: ArrayLike, speed: ArrayLike = 0.0) -> None:
        rows = _rows(centres, "Balls: centres")
        if np.count_nonzero(np.isfinite(rows)) < rows.size:
            raise InputError("Balls: centres holds NaN or an infinity. Leave out the balls that were not seen.")
        sizes, speeds = _sizes(radii, len(rows), "Balls: radii"), _sizes(speed, len(rows), "Balls: speed")
        self._keep(rows.shape[1] or None, centres=rows, radii=sizes, speed=speeds)

    def rounded_boxes(self) -> tuple[Array, Array, Array | float]:
        return self.centres, self.centres, self.radii


@dataclass(frozen=True, init=False, eq=False)
class Boxes(_Obstacles):
    """Boxes along the axes, from the corners `low` to the corners `high`, both (count, dimension)."""

    low: Array
    high: Array

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        lows, highs = _rows(low, "Boxes: low"), _rows(high, "Boxes: high")
        if lows.shape != highs.shape:
            raise InputError(f"Boxes: low has the shape {lows.shape} and high {highs.shape}. Give both the same.")
        if np.count_nonzero(np.isfinite(lows) & np.isfinite(highs)) < lows.size:
            raise InputError("Boxes: a corner holds NaN or an infinity. Give a wall large, finite corners.")
        if np.count_nonzero(lows > highs):
            box, axis = np.argwhere(lows > highs)[0]
            raise InputError(f"Boxes: low is above high in box {box}, along axis {axis}. Swap the two.")
        self._keep(lows.shape[1] or None, low=lows, high=highs)

    def rounded_boxes(self) -> tuple[Array, Array, Array | float]:
        return self.low, self.high, 0.0


@dataclass(frozen=True, init=False, eq=False)
class Grid(_Obstacles):
    """An occupancy map. `occupied[i, j]` covers `origin + cell*[i, j]` to `origin + cell*[i + 1, j + 1]`.

    A third index is the height. `cell` is one size, or one for each axis. All that is outside the map is free.
    """

    occupied: NDArray[np.bool_]
    cell: Array
    origin: Array

    def __init__(self, occupied: ArrayLike, cell: ArrayLike, origin: ArrayLike) -> None:
        cells, corner = _flags(occupied), _numbers(origin, "Grid: origin")
        if cells.shape == (0,) and corner.shape in ((2,), (3,)):
            cells = cells.reshape((0,) * len(corner))
        if cells.ndim not in (2, 3):
            raise InputError(f"Grid: occupied has the shape {cells.shape}. Give an array with 2 or 3 axes.")
        if corner.shape != (cells.ndim,) or np.count_nonzero(np.isfinite(corner)) < cells.ndim:
            raise InputError(f"Grid: origin must be {cells.ndim} finite numbers. Give the map's lowest corner.")
        sizes = _sizes(cell, cells.ndim, "Grid: cell")
        if np.count_nonzero(sizes) < cells.ndim:
            raise InputError("Grid: cell is zero. Give the length of a cell's side.")
        self._keep(cells.ndim, occupied=cells, cell=sizes, origin=corner)

    def rounded_boxes(self) -> tuple[Array, Array, Array | float]:
        """One box for each run of occupied cells along the last axis."""
        edges = np.diff(self.occupied.astype(np.int8), prepend=0, append=0)
        first, past = np.argwhere(edges > 0), np.argwhere(edges < 0)
        past[:, :-1] += 1
        return self.origin + self.cell * first, self.origin + self.cell * past, 0.0


def _numbers(values: ArrayLike, name: str) -> Array:
    if type(values) is np.ndarray and values.dtype.char == "d" and values.dtype.isnative:
        return values.copy()
    try:
        array = np.array(values, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers. Give rows of equal length.") from None
    if array.dtype.kind in "fiubO":
        try:
            return array.astype(float, copy=False)
        except (TypeError, ValueError, OverflowError):
            pass
    raise InputError(f"{name} is not an array of real numbers. Give a list or an array of floats.")


def _rows(values: ArrayLike, name: str) -> Array:
    """(count, dimension). One point is one row, and an empty list has the shape (0, 0)."""
    array = _numbers(values, name)
    if array.ndim == 2 and array.shape[1] in (2, 3):
        return array
    if array.shape in ((0,), (0, 0)):
        return np.empty((0, 0))
    if array.shape in ((2,), (3,)):
        return array[None].copy()
    raise InputError(f"{name} has the shape {array.shape}. Give (count, 2) or (count, 3).")


def _sizes(values: ArrayLike, count: int, name: str) -> Array:
    """(count,) finite numbers that are not negative, from as many or from one."""
    if isinstance(values, float) and 0 <= values < np.inf:
        array = np.empty(count)
        array.fill(values)
        return array
    array = _numbers(values, name)
    if array.shape not in ((count,), (), (1,)):
        raise InputError(f"{name} has the shape {array.shape}. Give one number, or {count}.")
    if np.count_nonzero(np.isfinite(array)) < array.size:
        raise InputError(f"{name} holds NaN or an infinity. Give finite numbers.")
    if np.count_nonzero(array < 0):
        raise InputError(f"{name} holds the negative number {array.min():g}. Give sizes, with no sign.")
    return array if array.shape == (count,) else np.full(count, array)


def _flags(values: ArrayLike) -> NDArray[np.bool_]:
    if isinstance(values, np.ndarray) and values.dtype == bool:
        return np.array(values, order="C")
    array = _numbers(values, "Grid: occupied")
    if np.count_nonzero((array == 0) | (array == 1)) < array.size:
        raise InputError(
            "Grid: occupied holds NaN or a number other than 0 and 1. "
            "Say which cells count, as in (values > 50) | (values < 0) for likely and unknown ones."
        )
    return array.astype(bool)
