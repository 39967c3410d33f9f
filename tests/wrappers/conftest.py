import pytest

import cbc_envs


@pytest.fixture(scope="session")
def pendulum():
    return cbc_envs.certificate("pendulum_v1")


@pytest.fixture(scope="session")
def lti():
    return cbc_envs.certificate("lti")
