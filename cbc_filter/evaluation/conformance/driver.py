"""Collects an env's steps from all over a set."""

from collections.abc import Iterator

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.errors import InputError
from cbc_filter.evaluation.conformance.placing import Place, Placer
from cbc_filter.evaluation.conformance.territory import Territory, spread
from cbc_filter.wrappers.sensor import Sensor
from cbc_filter.wrappers.stack import stack

STEPS_PER_START = 4


class Driver:
    """Steps an env from wherever it can be placed, under actions that are often at their limits."""

    def __init__(self, sensor: Sensor, territory: Territory, place: Place | None, seed: int) -> None:
        self.env, self.sensor, self.territory = sensor.env, sensor, territory
        self.rng, self.problem = np.random.default_rng([seed, 2]), territory.problem
        self.polytope = self.problem.input_polytope
        self.placer = Placer(sensor, self.problem, place, seed)
        self.repeats = stack(self.env).repeats > 1

    def transitions(self, budget: int) -> Iterator[tuple[Array, Array, Array]]:
        """(state, action, next state), until `budget` resets and steps are spent."""
        wishes, inside = self._starts(), self.territory.contains
        while budget > 0:
            state, placed = self.placer.start(next(wishes))
            if state is None:  # the env may have ignored the placing, so believe only what it shows after a step
                _, state, over = self._step()
                state = None if over else state
            budget -= 1
            for _ in range(STEPS_PER_START if placed else 50 * STEPS_PER_START):
                if state is None or (placed and not inside(state)):
                    break
                action, reached, over = self._step()
                budget -= 1
                if inside(state) and not (over and self.repeats):  # an episode's end cuts a repeated action short
                    yield state, action, reached
                state = None if over or not np.isfinite(reached).all() else reached

    def _step(self) -> tuple[Array, Array, bool]:
        low, high, (matrix, offset) = self.problem.input_low, self.problem.input_high, self.polytope
        for _ in range(1000):
            actions = spread(self.rng, low, high, 16)
            if len(actions := actions[(actions @ matrix.T + offset >= 0).all(1)]):
                break
        else:
            raise InputError("The input set is too thin to sample. Tighten [inputs] around it.")
        action = actions[0].astype(self.env.action_space.dtype)
        observation, _, terminated, truncated, _ = self.env.step(
            action.reshape(self.env.action_space.shape or ()).copy()
        )
        return action.astype(float), self.sensor.one(observation, stepped=True), terminated or truncated

    def _starts(self) -> Iterator[Array]:
        while True:
            yield from self.territory.starts(self.rng)
