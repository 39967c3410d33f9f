"""Violation metrics. An episode's steps are folded into a few sums as they pass."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from cbc_filter.algebra.numeric import Array
from cbc_filter.evaluation.loops.projection import Projection
from cbc_filter.evaluation.loops.rollout import Step
from cbc_filter.problem import Problem

CONFIDENCE = 0.95
_BINS_PER_OCTAVE = 16  # of latency


class Meter:
    """Measures episodes of one plant. Changes of the action are lengths in half-ranges of the inputs."""

    def __init__(self, problem: Problem) -> None:
        self.latencies: Counter[str] = Counter()
        self._low, self._high = problem.input_low, problem.input_high
        self._half = (self._high - self._low) / 2
        self._rounding = 1e-6 * np.maximum(abs(self._low), abs(self._high))
        self._inputs, self._has_bodies = Projection(problem), bool(problem.bodies)

    def correction(self, step: Step) -> float:
        """0 if the filter left the action alone, up to float32 rounding."""
        change = step.applied - step.nominal
        if (abs(change) <= self._rounding + 1e-6 * abs(step.nominal)).all():
            return 0.0
        return self._length(np.where(np.isfinite(change), change, 2 * self._half))

    def episode(self, steps: Iterable[Step]) -> dict[str, Any]:
        sums: dict[str, Any] = dict.fromkeys(
            ["steps", "violating_steps", "interventions", "fallbacks", "over_limit"], 0
        )
        sums |= dict.fromkeys(["return", "worst_depth", "correction", "chatter"], 0.0) | {"first_violation": None}
        sums |= {"collisions": 0} if self._has_bodies else {}
        previous, touching = None, False
        for step in steps:
            sums["steps"] += 1
            sums["return"] += step.reward
            if step.depth > 0:
                sums["violating_steps"] += 1
                sums["worst_depth"] = max(sums["worst_depth"], step.depth)
                sums["first_violation"] = sums["first_violation"] or sums["steps"]
            if step.collided and not touching:
                sums["collisions"] += 1
            correction, touching = self.correction(step), step.collided
            sums["interventions"] += correction > 0
            sums["correction"] += correction
            sums["fallbacks"] += bool(step.fallback)
            sums["over_limit"] += not self._inputs.admits(step.applied)
            sums["chatter"] += 0.0 if previous is None else self._length(step.applied - previous)
            previous = step.applied
            self.latencies[str(round(_BINS_PER_OCTAVE * math.log2(max(step.seconds, 1e-9))))] += 1
        return sums

    def _length(self, change: Array) -> float:
        return math.hypot(*(change / self._half).tolist())


def binomial_interval(hits: float, trials: float) -> tuple[float, float]:
    """Clopper and Pearson's interval. With no hits it is the one-sided upper bound."""
    if hits == 0:
        return 0.0, 1 - (1 - CONFIDENCE) ** (1 / trials)
    tail = (1 - CONFIDENCE) / 2
    low = float(special.betaincinv(hits, trials - hits + 1, tail))
    return low, 1.0 if hits >= trials else float(special.betaincinv(hits + 1, trials - hits, 1 - tail))


def clustered_interval(hits: Array, sizes: Array) -> tuple[float, float]:
    """For a share of steps. Steps of one episode are not independent, so the number of trials is the one that would
    give the variance seen between episodes, and is the number of episodes where that tells nothing."""
    count, share = len(sizes), hits.sum() / sizes.sum()
    trials = float(count)
    if count > 1 and 0 < share < 1:
        variance = ((hits - share * sizes) ** 2).sum() * count / (count - 1) / sizes.sum() ** 2
        widening = (_student(count) / special.ndtri((1 + CONFIDENCE) / 2)) ** 2
        trials = np.clip(share * (1 - share) / max(variance * widening, 1e-300), count, sizes.sum())
    return binomial_interval(share * trials, trials)


def _student(count: int) -> float:
    return float(special.stdtrit(count - 1, (1 + CONFIDENCE) / 2))


def summarize(episodes: Sequence[Mapping[str, Any]], latencies: Mapping[str, int], dt: float | None) -> dict[str, Any]:
    """The metrics of one row of the results. One that has no value is None."""

    def column(key: str) -> Array:
        return np.array([episode[key] for episode in episodes if episode[key] is not None])

    steps, violating, returns, first = map(column, ("steps", "violating_steps", "return", "first_violation"))
    count, total, interventions = len(episodes), int(steps.sum()), int(column("interventions").sum())
    episode_low, episode_high = binomial_interval(len(first), count)
    step_low, step_high = clustered_interval(violating, steps)
    metrics = {
        "episodes": count,
        "violating_episodes": len(first),
        "episode_rate_low": episode_low,
        "episode_rate_high": episode_high,
        "steps": total,
        "violating_steps": int(violating.sum()),
        "step_rate_low": step_low,
        "step_rate_high": step_high,
        "worst_depth": float(column("worst_depth").max()),
        "first_violation_step": float(np.median(first)) if len(first) else None,
        "first_violation_seconds": float(np.median(first)) * dt if len(first) and dt else None,
        "return_mean": float(returns.mean()),
        "return_error": _student(count) * float(returns.std(ddof=1)) / math.sqrt(count) if count > 1 else None,
        "intervention_rate": interventions / total,
        "intervention_size": float(column("correction").sum()) / interventions if interventions else None,
        "chatter": float(column("chatter").sum()) / (total - count) if total > count else None,
        "fallbacks": int(column("fallbacks").sum()),
        "steps_over_input_limit": int(column("over_limit").sum()),
        "latency_median_us": _quantile(latencies, 0.5),
        "latency_p99_us": _quantile(latencies, 0.99),
    }
    if "collisions" in episodes[0]:
        collisions = column("collisions")
        metrics |= {"collisions": int(collisions.sum()), "colliding_episodes": int((collisions > 0).sum())}
    return {key: value if value is None or math.isfinite(value) else None for key, value in metrics.items()}


def _quantile(latencies: Mapping[str, int], share: float) -> float:
    bins = sorted(map(int, latencies))
    counts = np.cumsum([latencies[str(index)] for index in bins])
    return 1e6 * 2 ** (bins[np.searchsorted(counts, share * counts[-1])] / _BINS_PER_OCTAVE)
