"""The set on which a model is checked, and how much of it a check has seen."""

from typing import Any

import numpy as np

from cbc_envs.task import span
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate import Certificate
from cbc_filter.evaluation.admission import in_domain
from cbc_filter.problem import Problem

_SAMPLES = 4000

Spans = tuple[tuple[float, float], ...]


def spread(rng: np.random.Generator, low: Array, high: Array, count: int) -> Array:
    """Points of a box, each entry at an end of its range half of the time."""
    return low + (high - low) * np.clip(rng.uniform(-0.5, 1.5, (count, len(low))), 0, 1)


class Territory:
    """The certified set of a barrier, or else the safe set within the problem's box."""

    def __init__(self, model: Problem | Certificate) -> None:
        self._certificate = model if isinstance(model, Certificate) and model.has_barrier else None
        self.problem = model.problem if isinstance(model, Certificate) else model
        self._low, self._high = span(self.problem).T

    def contains(self, states: Array) -> Any:
        if self._certificate is not None:
            return self._certificate.contains(states)
        return in_domain(self.problem, states) & ((self._low <= states) & (states <= self._high)).all(-1)

    def starts(self, rng: np.random.Generator) -> Array:
        """Some states to start from, at least one."""
        if self._certificate is not None:
            return self._certificate.sample(rng, 256)
        middle = (self._low + self._high) / 2
        states = middle + 0.98 * (spread(rng, self._low, self._high, 1024) - middle)
        return np.vstack([states[in_domain(self.problem, states)], self.problem.sample_initial(rng, 1)])

    def survey(self, visited: Array) -> tuple[Spans, Spans, float]:
        """The ranges of `visited` and of the set, and the share of the set that `visited` spans.

        That is the share within its range along each state, and along each of its principal axes: the states of a few
        trajectories can reach both ends of every range and still be a thin sheet.
        """
        samples, size = self._uniform(), self._high - self._low
        axes = np.linalg.eigh(np.atleast_2d(np.cov((visited / size).T, bias=True)))[1]
        directions = np.hstack([np.eye(len(size)), axes]) / size[:, None]
        seen, everywhere = visited @ directions, samples @ directions
        spanned = ((seen.min(0) <= everywhere) & (everywhere <= seen.max(0))).all(1)
        return _spans(visited), _spans(np.vstack([samples, visited])), float(spanned.mean())

    def _uniform(self) -> Array:
        rng = np.random.default_rng(0)
        if self._certificate is not None:
            return self._certificate.sample(rng, _SAMPLES)
        states = rng.uniform(self._low, self._high, (8 * _SAMPLES, len(self._low)))
        states = states[self.contains(states)]
        return states if len(states) else self.problem.sample_initial(rng, _SAMPLES)


def _spans(states: Array) -> Spans:
    return tuple(zip(states.min(0).tolist(), states.max(0).tolist(), strict=True))
