"""One heat of an endurance run: a batch of hostile episodes of one plant, from the edge of what its filter admits."""

import pickle
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import _adversary as adversary
import numpy as np
from _truth import Plant, Truth

from cbc_envs.task import span
from cbc_filter import Certificate, PredictiveFilter, SafetyFilter
from cbc_filter.algebra.numeric import Array
from cbc_filter.obstacles import Balls, Boxes, Grid

FAULTS = {
    adversary.UNSAFE: "left the safe set",
    adversary.CONTACT: "touched an obstacle",
    adversary.LOST: "lost the guarantee",
    adversary.BREACH: "broke an input limit",
}
_HALVINGS_WITH_BARRIER, _HALVINGS_WITH_PLANS = 45, 12
_COVER = 0.15  # the share of the bodies' range that obstacles fill, at first
_MOST_SCENES, _DRAWS = 8, 20_000


class Heat:
    def __init__(self, packed: bytes, plans: bool, smooth: bool, seed: list[int]) -> None:
        self.certificate, self.truth = _loaded(packed, plans)
        self.plant: Plant = self.truth.plant
        self.shield: Any = _filter(self.certificate, plans, "smooth" if smooth else "minimal")
        self.plans, self.rng = plans, np.random.default_rng(seed)
        self.obstacles: list[Balls | Boxes | Grid] = []
        self.scene = np.zeros((0, 1))
        adversary.seed(self.rng.integers(2**32))

    def run(self, rows: int, periods: int, filtered: bool) -> dict[str, Any]:
        plant, spare, pending = self.plant, np.empty_like(self.plant.memory), self._pending()
        starts = self._admitted_edge(rows, pending) if self.plans else self._certified_edge(rows)
        runs = self._episodes(starts, periods)
        if self.plans:
            runs.fate[~self.shield.reset(runs.reading, self.obstacles, pending)] = adversary.LOST
        queue = [np.tile(action, (rows, 1)) for action in pending]
        for period in range(periods):
            adversary.attack(plant, self.scene, runs, period, spare)
            running = runs.fate == adversary.RUNNING
            if not running.any():
                break
            np.copyto(runs.action, self._act(runs, running, filtered), where=running[:, None])
            queue.append(runs.action.copy())
            adversary.advance(plant, self.scene, runs, queue.pop(0), spare)
        return {
            "status": "done",
            "episodes": rows,
            "steps": int(runs.periods.sum()),
            "changed": int(runs.changed.sum()),
            "least margin": float(runs.least.min()),
            "least barrier": float(runs.lowest.min()),
            "faults": [_fault(runs, row) for row in np.flatnonzero(runs.fate > adversary.RETIRED)],
        }

    def survey(self, states: Array) -> Array:
        found = np.zeros((len(states), 3 + len(self.plant.radii) * self.plant.axes))
        adversary.survey(self.plant, self.scene, np.ascontiguousarray(states), found)
        return found

    def _act(self, runs: adversary.Episodes, running: Array, filtered: bool) -> Array:
        if not filtered:
            return _nearest_admissible(self.plant, np.nan_to_num(runs.command))
        if not self.plans:
            return self.shield(runs.reading, runs.command)
        found = self.shield.detail(runs.reading, runs.command, self.obstacles, rows=running)
        runs.fate[running & ~found.guaranteed] = adversary.LOST
        return found.action

    def _episodes(self, starts: Array, periods: int) -> adversary.Episodes:
        """A barrier admits true states, and a plan readings."""
        rng, plant, rows = self.rng, self.plant, len(starts)
        return adversary.Episodes(
            state=starts + self.plans * plant.noise * rng.choice([-1, 1], starts.shape),
            reading=starts.copy(),
            command=np.zeros((rows, len(plant.limits))),
            action=np.tile(plant.limits.mean(1), (rows, 1)),
            disturbance=np.tile(plant.ranges[:, 0], (rows, 1)),
            commands=rng.choice(adversary.COMMANDS, rows),
            weather=rng.choice(adversary.WEATHERS, (rows, 2), p=(0.25, 0.5, 0.25)),
            patience=rng.choice([1, 5, 25, periods], rows),
            fate=np.full(rows, adversary.RUNNING),
            periods=np.zeros(rows, int),
            changed=np.zeros(rows, int),
            least=np.full(rows, np.inf),
            lowest=np.full(rows, np.inf),
        )

    def _pending(self) -> Array:
        """The actions that are on their way at the start: corners, unless an input set may rule those out."""
        problem, limits = self.certificate.problem, self.plant.limits
        corners = np.where(self.rng.random((problem.delay, len(limits))) < 0.5, *limits.T)
        return _nearest_admissible(self.plant, 0 * corners) if problem.input_set else corners

    def _certified_edge(self, rows: int) -> Array:
        inside = self.rng.permutation(np.resize(self.certificate.sample(self.rng, 256), (rows, len(self.plant.noise))))
        way = self.rng.normal(size=inside.shape)
        way *= 2 * np.ptp(np.array(self.certificate.claim.model.box, float), axis=1) / abs(way).max(1, keepdims=True)
        return _bisect(lambda x: self.survey(x)[:, 0] >= 0, inside, inside + way, _HALVINGS_WITH_BARRIER)

    def _admitted_edge(self, rows: int, pending: Array) -> Array:
        """Between admitted states, and others that are refused, within an obstacle, or beyond the problem's box."""

        def admitted(states: Array) -> Array:
            good = self.survey(states)[:, 1:3].min(1) >= 0
            if good.any():
                good[good] = self.shield.admits(_single(states[good]), self.obstacles, pending)
            return good

        box = span(self.certificate.problem)
        for attempt in range(_MOST_SCENES):
            states = self.rng.uniform(*box.T, (_DRAWS, len(box)))
            if len(self.plant.radii):
                self._scatter(self.survey(states)[:, 3:].reshape(-1, self.plant.axes), _COVER / 2**attempt)
            walls, clearance = self.survey(states)[:, 1:3].T
            free = states[(walls >= 0) & (clearance >= 0)][: 2 * rows * 2**attempt]
            if (good := admitted(free)).any():
                break
        else:
            raise RuntimeError("the filter admits none of the states that were drawn from the problem's box")
        beyond = box.mean(1) + 1.3 * (states[:rows] - box.mean(1))
        outside = np.vstack([free[~good], states[(walls >= 0) & (clearance < 0)][: 2 * rows], beyond])
        outside = outside[np.r_[np.ones(len(outside) - rows, bool), ~admitted(beyond)]]
        inside = np.resize(free[good], (rows, len(box)))
        if not len(outside):  # all that was drawn is admitted, so there is no edge to find
            return _single(inside)
        return _single(_bisect(admitted, inside, self.rng.choice(outside, rows), _HALVINGS_WITH_PLANS))

    def _scatter(self, places: Array, cover: float) -> None:
        """Balls, boxes and a grid, which each fill a third of `cover` of the range of the bodies' `places`."""
        rng, axes, count = self.rng, self.plant.axes, self.rng.choice([4, 12, 60])
        low, size = places.min(0), np.maximum(np.ptp(places, axis=0), self.plant.radii.max())
        typical = (cover / 3 * size.prod() / count) ** (1 / axes) / 2
        centres, middles = low + size * rng.random((2, count, axes))
        radii, halves = typical * rng.uniform(0, 2, count), typical * rng.uniform(0, 2, (count, axes))
        cells = round(1000 ** (1 / axes))
        occupied, cell = rng.random((cells,) * axes) < cover / 3, size / cells
        corners = low + cell * np.argwhere(occupied)
        self.obstacles = [Balls(centres, radii), Boxes(middles - halves, middles + halves), Grid(occupied, cell, low)]
        lows, highs = [centres, middles - halves, corners], [centres, middles + halves, corners + cell]
        self.scene = np.column_stack([np.vstack(lows), np.vstack(highs), np.r_[radii, np.zeros(count + len(corners))]])


def _bisect(admitted: Callable[[Array], Array], inside: Array, outside: Array, halvings: int) -> Array:
    for _ in range(halvings):
        middle = (inside + outside) / 2
        good = admitted(middle)[:, None]
        inside, outside = np.where(good, middle, inside), np.where(good, outside, middle)
    return inside


def _single(states: Array) -> Array:
    return states.astype(np.float32).astype(float)


def _nearest_admissible(plant: Plant, commands: Array) -> Array:
    clipped = np.clip(commands, *plant.limits.T)
    nearest = np.nan_to_num(abs(clipped[..., None] - plant.listed), nan=np.inf).argmin(-1)
    listed = plant.listed[np.arange(len(plant.listed)), nearest]
    return np.where(np.isnan(listed), clipped, listed)


def _fault(runs: adversary.Episodes, row: int) -> dict[str, Any]:
    signals = {name: getattr(runs, name)[row].tolist() for name in runs._fields[:5]}
    return {"kind": FAULTS[runs.fate[row]], "episode": int(row), "periods": int(runs.periods[row]), **signals}


@lru_cache(maxsize=1)
def _loaded(packed: bytes, plans: bool) -> tuple[Certificate, Truth]:
    certificate = pickle.loads(packed)  # packed by the script itself, which checked its proof
    return certificate, Truth(certificate, barrier=not plans)


@lru_cache(maxsize=2)
def _filter(certificate: Certificate, plans: bool, mode: str) -> SafetyFilter | PredictiveFilter:
    return PredictiveFilter(certificate, mode=mode, threads=1) if plans else SafetyFilter(certificate, mode=mode)
