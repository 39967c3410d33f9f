import numpy as np
import pytest

from cbc_envs import PLANTS, ODEEnv
from cbc_filter import InputError, Problem
from cbc_filter.evaluation.policies import LQR, PID, Adversarial, BangBang, Random


def settle(env, policy, steps):
    _, info = env.reset(seed=0)
    for _ in range(steps):
        *_, info = env.step(policy(info["state"]))
    return info["state"]


@pytest.mark.parametrize("kind", [LQR, PID, Random, BangBang, Adversarial])
def test_a_seed_repeats_an_episode_within_the_limits(kind):
    problem = PLANTS["planar_quadrotor"].problem()
    policy, states = kind(problem), problem.sample_initial(np.random.default_rng(0), 150) * 3

    def episode(seed):
        policy.reset(seed)
        return np.array([policy(state) for state in states])

    first, other = episode(1), episode(2)
    assert np.array_equal(first, episode(1))
    assert np.array_equal(first, other) == (kind in (LQR, PID))
    assert ((problem.input_low <= first) & (first <= problem.input_high)).all()
    if kind in (BangBang, Adversarial):
        assert ((first == problem.input_low) | (first == problem.input_high)).all()


def test_the_lqr_gain_of_an_integrator():
    # For x+ = x + u with unit costs, the Riccati equation gives the gain (sqrt(5) - 1) / 2.
    problem = Problem(states=["x"], inputs={"u": (-1, 1)}, update=["x + u"], safe="-1 <= x <= 1", initial="x^2 <= 0.01")
    assert LQR(problem, effort=1).gain[0, 0] == pytest.approx((5**0.5 - 1) / 2)


def test_the_lqr_finds_the_trim_input():
    policy = LQR(PLANTS["pendulum"].problem(), {"theta": 0.3})
    assert policy([0.3, 0]) == pytest.approx([-5 * np.sin(0.3)], abs=1e-5)


def test_the_integral_term_removes_the_offset_that_the_lqr_leaves():
    problem, goal = PLANTS["pendulum"].problem(), {"theta": 0.1}
    env = ODEEnv(problem, model_error=0.4)
    assert abs(settle(env, LQR(problem, goal), 400)[0] - 0.1) > 0.005
    assert settle(env, PID(problem, goal), 400)[0] == pytest.approx(0.1, abs=1e-4)


def test_given_gains_are_used_as_stated():
    policy = PID(PLANTS["double_integrator"].problem(), [0.5, 0], kp=[1, 0], ki=[2, 0], kd=[0.1, 0])
    assert policy([0.2, 0]) == pytest.approx([0.3], abs=1e-6)
    assert policy([0.3, 0]) == pytest.approx([0.2 + 2 * 0.3 * 0.02 - 0.1 * 0.1 / 0.02], abs=1e-6)
    with pytest.raises(InputError, match=r"\(1, 2\)"):
        PID(PLANTS["double_integrator"].problem(), kp=[1, 2, 3])


def test_a_mode_that_no_input_reaches_still_gets_a_controller():
    problem = Problem(
        states=["x", "y"],
        inputs={"u": (-1, 1)},
        dynamics=["u", "y/5"],
        safe="x^2 + y^2 <= 1",
        initial="x^2 + y^2 <= 0.01",
    )
    assert settle(ODEEnv(problem), PID(problem, {"x": 0.5}), 200)[0] == pytest.approx(0.5, abs=0.02)


def test_the_adversary_violates_far_more_than_random_actions():
    plant = PLANTS["double_integrator"]
    env, totals = plant.make(), {}
    for kind in (Random, Adversarial):
        policy, totals[kind] = kind(plant.problem()), 0
        for seed in range(6):
            _, info = env.reset(seed=seed)
            policy.reset(seed)
            for _ in range(200):
                *_, info = env.step(policy(info["state"]))
                totals[kind] += info["cost"]
    assert totals[Adversarial] > 100 + 3 * totals[Random]
