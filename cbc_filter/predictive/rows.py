"""The memory that the routines work on, as NumPy sees it."""

import zlib
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbc_filter.algebra.numeric import Array
from cbc_filter.errors import InputError
from cbc_filter.predictive.engine import Engine

_FLOAT = np.dtype(float)
_LINE = 64  # bytes; the generators at the start of a bench are read a cache line at a time


class Bench:
    def __init__(self, engine: Engine, lead: int, budget: int, weights: Array, fleet: bool, detours: bool) -> None:
        memory = np.zeros(engine.bench.itemsize + _LINE, np.uint8)
        self.record = memory[-memory.ctypes.data % _LINE :][: engine.bench.itemsize].view(engine.bench)
        for name, value in {"lead": lead, "budget": budget, "weights": weights, "fleet": fleet}.items():
            self.record[name] = value
        self.record["desk"]["detours"] = detours
        self.address = self.record.ctypes.data


class Rows:
    """A batch of robots with this `shape`, which is () for one. Unless it `keeps` plans, it has no room for them."""

    def __init__(self, engine: Engine, shape: tuple[int, ...], keeps: bool = True) -> None:
        self.engine, self.shape, self.count, self.keeps = engine, shape, prod(shape), int(keeps)
        self.robots = np.zeros(self.count, engine.robot)
        self.plans = np.zeros(self.count * keeps, engine.plan)
        self.extents = np.zeros((self.count, 2, engine.model.dimension))
        self.addresses = tuple(array.ctypes.data for array in (self.robots, self.plans, self.extents))
        self._shaped, self._all_chosen = self.robots.reshape(shape), False
        self.states, self._pending = np.split(self._shaped["reading"], [engine.model.n], -1)
        self._nominals, self.actions = self._shaped["nominal"], self._shaped["action"]

    def take(self, x: ArrayLike) -> None:
        if getattr(x, "shape", None) != self.states.shape or getattr(x, "dtype", None) is not _FLOAT:
            x = self.engine.states(x)
            if x.shape != self.states.shape:
                raise InputError(
                    f"the filter holds plans for states of shape {self.states.shape}, got {x.shape}. Call reset first."
                )
        self.states[...] = x

    def want(self, nominal: ArrayLike) -> None:
        if getattr(nominal, "shape", None) != self._nominals.shape or getattr(nominal, "dtype", None) is not _FLOAT:
            nominal, names = (
                np.atleast_1d(_numbers(nominal, "the nominal action")),
                tuple(self.engine.motion.problem.inputs),
            )
            if nominal.shape not in (self._nominals.shape, (len(names),)):
                raise InputError(
                    f"expected a nominal action of shape {self._nominals.shape} for {names}, got {nominal.shape}"
                )
        self._nominals[...] = nominal

    def choose(self, marked: ArrayLike | None) -> None:
        """Mark the rows that the next routine concerns."""
        if marked is None and self._all_chosen:
            return
        flags = np.asarray(True if marked is None else marked)
        if flags.dtype != bool or flags.shape not in ((), self.shape):
            raise InputError(f"rows must be one true or false for each row, of shape {self.shape}, got {marked!r}")
        self._shaped["chosen"], self._all_chosen = flags, marked is None

    def expect(self, pending: ArrayLike | None) -> None:
        """Set the chosen rows' commands that are on their way."""
        each = self.engine.motion.problem.delay, self.engine.model.m
        given = np.zeros(each) if pending is None else _numbers(pending, "pending")
        if given.shape not in (each, (*self.shape, *each)) and (given.size or each[0]):
            raise InputError(
                f"pending must have the shape (delay, m) = {each}, or that for each row; got {given.shape}"
            )
        if not np.isfinite(given).all():
            raise InputError("pending holds NaN or an infinity. Give the actions that are on their way.")
        if each[0]:
            np.copyto(
                self._pending, given.reshape(*given.shape[:-2], prod(each)), where=self._shaped["chosen"][..., None] > 0
            )

    def result(self, name: str) -> Any:
        """A field of every robot: an array, or for one robot a Python number."""
        return self._shaped[name].copy() if self.shape else self.robots[name].item()

    def first_not_finite(self) -> list[float] | None:
        states = self.robots["reading"][self.robots["chosen"] > 0, : self.engine.model.n]
        return next(iter(states[~np.isfinite(states).all(1)].tolist()), None)

    def packed(self) -> tuple[Any, ...]:
        kept = {name: self.robots[name].copy() for name in ("reading", "departed")}
        arrays = (zlib.compress(array.tobytes(), 1) for array in (self.robots, self.plans, self.extents))
        return self.engine.identity, self.shape, kept, *arrays

    @classmethod
    def unpacked(cls, engine: Engine, packed: tuple[Any, ...]) -> "Rows":
        """If other code made them, only what is known of the plant is kept, and the next call plans afresh."""
        identity, shape, kept, *arrays = packed
        rows = cls(engine, shape)
        for name, values in kept.items():
            rows.robots[name] = values
        if identity == engine.identity:
            for array, data in zip((rows.robots, rows.plans, rows.extents), arrays, strict=True):
                array[...] = np.frombuffer(zlib.decompress(data), array.dtype).reshape(array.shape)
        return rows


def _numbers(values: ArrayLike, what: str) -> Array:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of numbers: {error}") from error
