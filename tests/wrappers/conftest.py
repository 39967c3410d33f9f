from pathlib import Path

import pytest

from cbc_filter import Certificate
from tests import sharing


@pytest.fixture(scope="session")
def pendulum():
    return sharing.certificate("pendulum_v1")


@pytest.fixture(scope="session")
def lti():
    return sharing.certificate("lti")


@pytest.fixture(scope="session")
def noisy():
    """p' = v, v' = a with |a| <= 1, |p| <= 1 and |v| <= 2, at 0.02 s, with noise of 0.03 on both states."""
    return Certificate.load(Path(__file__).with_name("noisy_cart.json"))


@pytest.fixture(scope="session")
def slow():
    """The same cart at 0.08 s, with no noise."""
    return Certificate.load(Path(__file__).with_name("slow_cart.json"))


@pytest.fixture(autouse=True)
def always_shared(shared):
    """These tests wrap many envs in the same few filters."""
