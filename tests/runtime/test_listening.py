"""Harmless actions pass on plants that turn far in a period, and a filter that passes nothing says why."""

import warnings

import numpy as np
import pytest

from cbc_filter import Problem, SafetyFilter
from tests.runtime import plants

TURNING = plants.PLANE | {
    "safe": ["-1 <= p <= 1", "-1 <= q <= 1"],
    "dynamics": ["-p + 10*q", "-10*p - q + a"],
    "inputs": {"a": (-1, 1)},
    "noise": {"p": 0.01, "q": 0.01},
    "dt": 0.5,
}


def certificate(**changes):
    return plants.claimed(Problem(**TURNING | changes), "0.9 - p^2 - q^2", ["0"])


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"dt": 2},
        {"dynamics": ["-p + 10*q + w", "-10*p - q + a + sin(p)/2"], "disturbances": {"w": (-0.05, 0.05)}},
        {"dynamics": ["-p + 10*a*q", "-q - 10*a*p"]},  # the input sets the rate, so the mean Jacobian does not turn
    ],
)
def test_rotation_is_not_taken_for_growth(changes):
    claimed, rng = certificate(**changes), np.random.default_rng(0)
    x, nominal = claimed.sample(rng, 400), rng.uniform(-1, 1, (400, 1))
    with warnings.catch_warnings(action="error"):
        passed = SafetyFilter(claimed, verify=False).detail(x, nominal).status == "passed"
    assert passed.mean() > 0.95
    assert plants.harmless(claimed, x[passed], nominal[passed]).all()


@pytest.mark.parametrize(
    ("changes", "cause", "innocent"),
    [
        ({"noise": {"p": 0.6, "q": 0.6}}, "what the measurement noise can do", "disturbances|stiff"),
        (
            {"dynamics": ["-p + k*q", "-k*p - q + a"], "disturbances": {"k": (-10, 10)}},
            r"what the disturbances and ranged parameters can do.*shorten dt \(actions pass at",
            "noise|stiff",
        ),
        ({"dynamics": ["-p + 1e6*q", "-1e6*p - q + a"]}, "too stiff or too fast", "noise"),
        ({"dynamics": ["40*p + a", "-q"]}, "one period is too long.*Shorten dt", "stiff"),
        ({"dynamics": None, "dt": None, "update": ["p/2", "q/2 + a/9"], "noise": {"p": 0.99}}, "noise", "dt|stiff"),
        ({"dt": None, "noise": {"p": 0.8, "q": 0.8}}, "noise hides the set's boundary", "dt|stiff"),
    ],
)
def test_a_filter_that_is_only_its_controller_names_the_cause(changes, cause, innocent):
    claimed, rng = certificate(**changes), np.random.default_rng(0)
    with pytest.warns(RuntimeWarning, match=f"^(?!.*({innocent})).*certified controller.*{cause}") as caught:
        shield = SafetyFilter(claimed, verify=False)
    assert len(caught) == 1
    result = shield.detail(claimed.sample(rng, 200), rng.uniform(-1, 1, (200, 1)))
    assert (result.status == "passed").mean() < 0.05


@pytest.mark.parametrize("name", plants.PLANTS)
def test_a_working_filter_gives_no_warning(name):
    with warnings.catch_warnings(record=True, action="always") as caught:
        SafetyFilter(plants.certificate(name), verify=False)
    assert caught == []
