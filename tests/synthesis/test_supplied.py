import numpy as np
import pytest

import cbc_envs
from cbc_filter import InputError, Problem, check_barrier
from tests.synthesis.hostile import assert_survives

# As published by Wang, Margellos and Papachristodoulou.
BARRIER = "-7.635*x1^2 - 3.439*x1*x2 - 3.4024*x2^2 + 0.5*x1 - 0.4*x2 + 7.402"
CONTROLLER = ["-2.32*x1 - 1.11*x2 + 0.022", "-2.12*x1 - 1.27*x2 - 0.046"]


@pytest.fixture(scope="module")
def lti():
    return cbc_envs.problem("lti").with_dt(None)


@pytest.mark.parametrize("dt", [None, 0.02])
@pytest.mark.parametrize("controller", [CONTROLLER, None])
def test_the_papers_barrier_is_proved(lti, controller, dt):
    certificate = check_barrier(lti, BARRIER, controller, dt=dt).certificate
    assert certificate.barrier([0, 0]) == pytest.approx(7.402)
    assert certificate.volume() == pytest.approx(4.866, rel=0.005)
    if controller:
        assert certificate.control([1, 0]) == pytest.approx([-2.298, -2.166])
    assert_survives(certificate)


def test_the_papers_barrier_plus_a_half_is_refuted(lti):
    verdict = check_barrier(lti, f"{BARRIER} + 0.5", CONTROLLER)
    x1, x2 = verdict.state
    assert (verdict.status, verdict.certificate) == ("refuted", None)
    assert -7.635 * x1**2 - 3.439 * x1 * x2 - 3.4024 * x2**2 + 0.5 * x1 - 0.4 * x2 + 7.902 >= 0
    assert x1**2 + x2**2 > 3


@pytest.mark.parametrize(
    ("barrier", "controller", "reason"),
    [
        ("0.1 - x1^2 - x2^2", None, "negative at an initial state"),
        ("0", None, "breaks"),
        (BARRIER, ["-9*x1", "0"], "controller breaks u1"),
        (BARRIER, ["0", "0"], "under the controller"),
    ],
)
def test_each_condition_can_be_refuted(lti, barrier, controller, reason):
    verdict = check_barrier(lti, barrier, controller)
    assert verdict.status == "refuted"
    assert reason in verdict.reason


def test_a_boundary_that_no_input_can_hold_is_refuted(lti):
    verdict = check_barrier(lti, "2.9 - x1^2 - x2^2")
    x = verdict.state
    assert x @ x == pytest.approx(2.9)
    assert x @ np.array([[2, 1], [3, 1]]) @ x > 2.5 * abs(x).sum()


def test_an_update_map_is_proved_and_refuted():
    problem = cbc_envs.problem("pendulum_v1")
    assert_survives(check_barrier(problem, "1e6*(1 - 16*theta^2 - 4*theta*omega - omega^2)").certificate)
    theta, omega = check_barrier(problem, "1 - 3*theta^2 - omega^2/4").state
    after = problem.evaluate(np.tile([theta, omega], (41, 1)), np.linspace(-2, 2, 41)[:, None])
    assert 1 - 3 * theta**2 - omega**2 / 4 >= 0 > (1 - after**2 @ [3, 0.25]).max()


def test_a_barrier_with_no_margin_is_undecided():
    problem = Problem(states=["x"], inputs={"u": [-1, 1]}, dynamics=["x + u"], safe="-2 <= x <= 2", initial="x == 0")
    verdict = check_barrier(problem, "1 - x^2", ["-x"])
    assert (verdict.status, verdict.certificate, verdict.state) == ("undecided", None, None)
    assert check_barrier(problem, "0.8 - x^2", ["-1.1*x"]).status == "proved"


@pytest.mark.parametrize(("barrier", "controller"), [("1 - sin(x1)", None), (BARRIER, ["x1"]), ("1 - u1^2", None)])
def test_bad_input(lti, barrier, controller):
    with pytest.raises(InputError):
        check_barrier(lti, barrier, controller)
