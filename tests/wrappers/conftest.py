from pathlib import Path

import pytest

import cbc_envs
from cbc_filter import Certificate
from cbc_filter.wrappers.shield import OneStepShield


@pytest.fixture(scope="session")
def pendulum():
    return cbc_envs.certificate("pendulum_v1")


@pytest.fixture(scope="session")
def lti():
    return cbc_envs.certificate("lti")


@pytest.fixture(scope="session")
def noisy():
    """p' = v, v' = a with |a| <= 1, |p| <= 1 and |v| <= 2, at 0.02 s, with noise of 0.03 on both states."""
    return Certificate.load(Path(__file__).with_name("noisy_cart.json"))


@pytest.fixture(scope="session")
def slow():
    """The same cart at 0.08 s, with no noise."""
    return Certificate.load(Path(__file__).with_name("slow_cart.json"))


@pytest.fixture(autouse=True)
def compile_each_filter_once(monkeypatch):
    """These tests wrap many envs in the same few filters, which keep no state."""
    monkeypatch.setattr("cbc_filter.wrappers.guard.OneStepShield", _shield)


_SHIELDS = {}


def _shield(certificate, period, **options):
    key = certificate, period, repr(options)
    if key not in _SHIELDS:
        _SHIELDS[key] = OneStepShield(certificate, period, **options)
    return _SHIELDS[key]
