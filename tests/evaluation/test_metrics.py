import numpy as np
import pytest
from scipy import stats

import cbc_envs
from cbc_filter.evaluation.loops.metrics import Meter, binomial_interval, clustered_interval, summarize
from cbc_filter.evaluation.loops.rollout import Step


def step(nominal, applied, depth=0.0, fallback=False, seconds=1e-5):
    return Step(np.zeros(2), np.array([nominal]), np.array([applied]), np.zeros(2), 1.5, depth, fallback, seconds)


def test_metrics_of_episodes_worked_out_by_hand():
    meter = Meter(cbc_envs.problem("pendulum"))  # its input's half-range is 2
    rounded = float(np.float32(0.1))
    episodes = [
        meter.episode([step(2, 1), step(1, 1, depth=0.2), step(3, 3, depth=0.5), step(2, -1, fallback=True)]),
        meter.episode([step(0.1, rounded), step(0.1, rounded, seconds=1e-3)]),
    ]
    expected = {
        "episodes": 2,
        "violating_episodes": 1,
        "steps": 6,
        "violating_steps": 2,
        "worst_depth": 0.5,
        "first_violation_step": 2,
        "first_violation_seconds": 0.2,
        "return_mean": 4.5,
        "return_error": 12.7062047 * 1.5,  # Student's t for one degree of freedom
        "intervention_rate": 2 / 6,
        "intervention_size": (0.5 + 1.5) / 2,
        "chatter": (0 + 1 + 2 + 0) / 4,
        "fallbacks": 1,
        "steps_over_input_limit": 1,
    }
    metrics = summarize(episodes, meter.latencies, 0.1)
    assert {key: metrics[key] for key in expected} == pytest.approx(expected)
    assert (metrics["latency_median_us"], metrics["latency_p99_us"]) == pytest.approx((10, 1000), rel=0.03)


@pytest.mark.parametrize(("hits", "trials"), [(0, 1), (0, 100), (1, 16), (7, 16), (16, 16)])
def test_intervals_agree_with_scipy(hits, trials):
    exact = stats.binomtest(hits, trials, alternative="two-sided" if hits else "less").proportion_ci()
    assert binomial_interval(hits, trials) == pytest.approx(tuple(exact))


def test_the_interval_for_steps_covers_although_violations_come_in_runs():
    rng, sizes, covered = np.random.default_rng(0), np.full(16, 250), 0
    for _ in range(500):
        low, high = clustered_interval((rng.random(16) < 0.2) * rng.integers(0, 251, 16), sizes)
        covered += low <= 0.1 <= high
    assert covered >= 0.92 * 500
    assert clustered_interval(np.zeros(16), sizes) == binomial_interval(0, 16)
