"""The undisturbed plant and its natural sizes, for the search and the planner. No proof rests on this module."""

from collections.abc import Sequence
from functools import cached_property
from math import ceil

import numpy as np

from cbc_filter.algebra.linearised import Linearised
from cbc_filter.algebra.numbers import FLOATS, Number, Numbers
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate.havens.claim import Havens, Rotation
from cbc_filter.certificate.tubes.motion import MOST_PIECES, Motion, at, jacobian
from cbc_filter.problem import Problem

_SWING = 0.3  # radians, or their like, that the plant's fastest motion may cover in a piece
_PERIODS = 50  # a state's natural size is at most how far it moves in this many periods, or in a second


def period(motion: Motion, numbers: Numbers, rows: Sequence[Number]) -> list[Linearised]:
    """The next state of the tube's centre, by the midpoint rule, as a function of its `rows`."""
    n, m, variables = motion.n, motion.m, at(numbers, rows)
    winds = [variables[0].domain.constant((low + high) / 2) for low, high in motion.disturbances]
    x, held = variables[:n], [*variables[n : n + m], *winds]
    for _ in range(motion.pieces):
        change = motion.change([*x, *held])
        if motion.flows:
            middle = [start + rate.scaled(motion.length / 2) for start, rate in zip(x, change, strict=True)]
            change = [rate.scaled(motion.length) for rate in motion.change([*middle, *held])]
        x = [start + step for start, step in zip(x, change, strict=True)]
    return [*x, *variables[n + m :]]


def turned(rotation: Rotation | None, angle: float, size: int) -> Array:
    """The matrix that turns a rotation's pairs of states."""
    matrix = np.eye(size)
    for a, b in rotation.states if rotation else ():
        matrix[np.ix_([a, b], [a, b])] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return matrix


class Estimate:
    def __init__(self, motion: Motion) -> None:
        self.motion, self.problem = motion, motion.problem
        self.middle = (self.problem.input_low + self.problem.input_high) / 2
        self.half = (self.problem.input_high - self.problem.input_low) / 2
        self.dt = float(self.problem.dt or 1)
        self.patience = max(_PERIODS, 1 / self.dt)  # in periods

    def change(self, x: Array, u: Array, d: Array | None = None) -> Array:
        """What a period would add to the n states at their present rate."""
        value = self.problem.evaluate(x, u, d)
        return value - x if self.problem.discrete else value * self.dt

    def linear(self, state: Array, command: Array) -> tuple[Array, Array]:
        """(A, B) of one period, for the tube's state."""
        functions = period(self.motion, FLOATS, [*state, *command])
        slopes = jacobian(functions, self.motion.rows).astype(float)
        return slopes[:, : self.motion.size], slopes[:, self.motion.size :]

    def pushes(self, x: Array, u: Array) -> Array:
        """(size, disturbances): about what each disturbance can add in a period."""
        motion, ranges = self.motion, np.array(self.motion.disturbances, float).reshape(-1, 2)
        winds = ranges.mean(1) + np.diag(np.ptp(ranges, axis=1) / 2)
        pushes = np.zeros((motion.size, len(ranges)))
        for j, wind in enumerate(winds):
            pushes[: motion.n, j] = self.change(x, u, wind) - self.change(x, u)
        return pushes

    def with_pending(self, x: Array, u: Array) -> Array:
        return np.concatenate([x, *[u] * self.problem.delay])

    @cached_property
    def scale(self) -> Array:
        """(size,): half of each state's safe range, or less if it moves less than that in `patience` periods."""
        low, high = self.problem.extent
        room = np.where(np.isin(np.arange(self.motion.n), self.motion.angles), 1.0, (high - low) / 2)
        rng, scale = np.random.default_rng(0), np.where(np.isfinite(room), room, 1.0)
        shares = rng.uniform(-1, 1, (256, self.motion.n + self.motion.m))
        u = self.middle + self.half * shares[:, self.motion.n :]
        for _ in range(3):
            x = np.clip(self.problem.middle + scale * shares[:, : self.motion.n], low, high)
            moves = np.nan_to_num(abs(self.change(x, u)), posinf=0.0).max(0) * self.patience
            scale = np.where(moves > 0, np.minimum(room, moves), scale)
        return self.with_pending(np.where(scale > 0, scale, 1.0), self.half)

    @cached_property
    def box(self) -> Array:
        """(2, n): the safe range of each state, or where it has no bounds a few times its scale."""
        (low, high), middle, reach = self.problem.extent, self.problem.middle, 3 * self.scale[: self.motion.n]
        return np.array(
            [np.where(np.isfinite(low), low, middle - reach), np.where(np.isfinite(high), high, middle + reach)]
        )

    def anywhere(self, count: int) -> Array:
        """States uniform over `box`; always the same ones."""
        return np.random.default_rng(1).uniform(self.box[0], self.box[1], (count, self.motion.n))

    def safe_states(self, count: int) -> Array:
        """Up to `count` states, uniform over the safe part of `box`; always the same ones."""
        x = self.anywhere(50 * count)
        return x[self.problem.is_safe(x)][:count]

    @cached_property
    def loose(self) -> np.ndarray:
        """Which of the tube's states no input reaches, and which are constant or only assumed to stay in bounds."""
        motion, n = self.motion, self.motion.n
        driven = motion.depends[:, n : n + motion.m].any(1)
        for _ in range(n):
            driven = driven | motion.depends[:, :n][:, driven].any(1)
        restless = ~motion.depends[:, :n].diagonal() | np.isfinite(motion.assumed).any(0)
        return np.concatenate([~driven & restless, np.zeros(motion.size - n, bool)])


def motion_of(problem: Problem, havens: Havens | None) -> Motion:
    """As a certificate's havens have it. With none, any number of pieces and groups is as sound."""
    return Motion(problem, havens.pieces, havens.groups) if havens else Motion(problem, pieces(problem))


def pieces(problem: Problem) -> int:
    """Enough to follow the plant's own fastest motion."""
    estimate = Estimate(Motion(problem, 1))
    motion, rng = estimate.motion, np.random.default_rng(0)
    if not motion.flows:
        return 1
    rates = [0.0]
    for x in estimate.safe_states(16):
        u = estimate.middle + estimate.half * rng.uniform(-1, 1, motion.m)
        point = [*x, *u, *np.array(motion.disturbances, float).reshape(-1, 2).mean(1)]
        slopes = jacobian(motion.change(at(FLOATS, point)), motion.n).astype(float)
        if np.isfinite(slopes).all():
            rates.append(abs(np.linalg.eigvals(abs(slopes))).max())
    return int(np.clip(ceil(np.quantile(rates, 0.9) * estimate.dt / _SWING), 1, MOST_PIECES))
