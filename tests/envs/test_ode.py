import copy
import math
import pickle

import numpy as np
import pytest
from scipy.linalg import expm

from cbc_envs import PLANTS, ODEEnv
from cbc_filter import InputError, Problem


def scalar(equation, kind="dynamics", **more):
    return Problem(
        states=["x"], inputs={"u": (-1, 1)}, safe="-1 <= x <= 1", initial="x^2 <= 0.01", **{kind: [equation]}, **more
    )


def after(env, state, action):
    env.reset(seed=0, options={"state": state})
    return env.step(action)[-1]


def test_a_linear_step_equals_the_matrix_exponential():
    generator = np.array([[2, 1, 1, 0], [3, 1, 0, 1], [0, 0, 0, 0], [0, 0, 0, 0]])
    expected = (expm(0.02 * generator) @ [0.3, -0.7, 2.5, -1])[:2]
    assert after(PLANTS["lti"].make(), [0.3, -0.7], [99, -1])["state"] == pytest.approx(expected, abs=1e-8)


def test_a_stiff_plant_is_followed_accurately():
    problem = Problem(
        states=["fast", "slow"],
        inputs={"u": (-1, 1)},
        dynamics=["1e7*(u - fast)", "fast - slow"],
        safe="fast^2 + slow^2 <= 4",
        initial="fast^2 + slow^2 <= 0.01",
    )
    assert after(ODEEnv(problem, 0.5), [0, 0], [1])["state"] == pytest.approx([1, 1 - math.exp(-0.5)], abs=1e-6)


def test_a_violation_between_samples_is_seen():
    # Thrown at the wall and pulled back: p = 0.9 + t - t^2 / 2 peaks at 1.4 and is 0.9 again at t = 2.
    info = after(ODEEnv(PLANTS["double_integrator"].problem(), 2.0), [0.9, 1], [-1])
    assert info["state"] == pytest.approx([0.9, -1])
    assert (info["cost"], info["violation_depth"]) == (1, pytest.approx(0.4))


@pytest.mark.parametrize("terminate", [False, True])
def test_a_violation_ends_the_episode_only_on_request(terminate):
    env = ODEEnv(scalar("u"), terminate_on_violation=terminate)
    env.reset(options={"state": [0.97]})
    assert [env.step([1])[2] for _ in range(2)] == [False, terminate]


@pytest.mark.parametrize(
    ("equation", "kind"),
    [
        ("50*x^3 + u", "dynamics"),
        ("5 + sqrt(2 - x) + u", "dynamics"),
        ("exp(9*x) + u", "update"),
        ("9*x + u", "update"),
    ],
)
def test_a_plant_that_escapes_stays_finite_and_violating(equation, kind):
    env = ODEEnv(scalar(equation, kind), 0.5)
    env.reset(options={"state": [0.9]})
    for _ in range(400):
        observation, reward, _, _, info = env.step([1])
        assert info["cost"] == 1
    assert env.observation_space.contains(observation)
    assert np.isfinite([reward, info["violation_depth"]]).all()
    assert after(env, [0], [0])["state"] != pytest.approx(info["state"])


def test_equations_that_end_just_past_the_safe_set_give_a_violation():
    assert after(ODEEnv(scalar("50 + sqrt(1.001 - x)/1e9 + u"), 1), [0], [0])["cost"] == 1


def test_a_margin_that_overflows_is_a_violation():
    problem = Problem(
        states=["a", "b"],
        inputs={"u": (-1, 1)},
        update=["exp(700*a) + u", "exp(700*a)"],
        safe="a^2 - a*b + b^2 <= 1",
        initial="a^2 + b^2 <= 0",
    )
    info = after(ODEEnv(problem), [1, 0], [0])
    assert info["cost"] == 1
    assert 0 < info["violation_depth"] < math.inf


def test_disturbances_and_noise_do_not_depend_on_actions_or_the_start():
    env = ODEEnv(scalar("u + d", "update", disturbances={"d": (0.1, 0.3)}, noise={"x": 0.01}))

    def draws(action, seed, **options):
        env.reset(seed=seed, options=options)
        steps = [env.step([action]) for _ in range(400)]
        return np.array([[info["state"][0] - action, seen[0] - info["state"][0]] for seen, *_, info in steps])

    first = draws(0.5, 1)
    assert draws(-0.5, 1, state=[0.7]) == pytest.approx(first, abs=1e-6)
    assert draws(0.5, 2) != pytest.approx(first, abs=1e-6)
    assert first.min(0) == pytest.approx([0.1, -0.01], abs=1e-3)
    assert first.max(0) == pytest.approx([0.3, 0.01], abs=1e-3)


def test_the_stress_options():
    problem = scalar("u", dt=0.1)
    assert after(ODEEnv(problem, period_scale=2.5), [0], [1])["state"] == pytest.approx([0.25])
    assert after(ODEEnv(problem, model_error=1), [0], [1])["state"] == pytest.approx([0.05])
    assert after(ODEEnv(scalar("x/2 + u", "update"), period_scale=3), [0.8], [0])["state"] == pytest.approx([0.1])
    windy = scalar("u + d", "update", disturbances={"d": (0.1, 0.3)})
    usual, tripled = (after(ODEEnv(windy, disturbance_scale=scale), [0], [0])["state"] for scale in (1, 3))
    assert usual != pytest.approx([0.2])
    assert tripled - 0.2 == pytest.approx(3 * (usual - 0.2))


def test_names_that_python_reserves():
    problem = Problem(
        states=["lambda"],
        inputs={"sum": (-1, 1)},
        dynamics=["sum - lambda"],
        safe="lambda^2 <= 1",
        initial="lambda^2 <= 0",
    )
    assert after(ODEEnv(problem, 1), [0], [1])["state"] == pytest.approx([1 - 1 / math.e])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_on_alike(duplicate):
    env = PLANTS["cruise_control"].make()
    env.reset(seed=3)
    env.step([100])
    twin = duplicate(env)
    assert np.array_equal(twin.step([5])[0], env.step([5])[0])


def test_arguments_and_results_are_not_shared_with_the_env():
    env, start, action = ODEEnv(scalar("u", dt=0.1)), np.array([0.5]), np.array([7.0])
    after(env, start, action)["state"][:] = 9
    assert (start, action, env.state) == ([0.5], [7], pytest.approx([0.6]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0.3}, "one step of 0.1 s"),
        ({"period_scale": 1.5}, "multiple of 1"),
        ({"period_scale": 0}, "positive"),
        ({"disturbance_scale": math.nan}, "0 or more"),
        ({"model_error": -1}, "above -1"),
        ({"substeps": 0}, "1 or more"),
        ({"goal": {"y": 1}}, "states: x"),
        ({"goal": [1, 2]}, "each state"),
        ({"render_mode": "human"}, "rgb_array"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        ODEEnv(scalar("x + u", "update", dt=0.1), **options)


@pytest.mark.parametrize(("state", "action"), [([0], [math.nan]), ([0], [1, 1]), ([math.inf], [0]), ([0, 0], [0])])
def test_bad_states_and_actions_are_refused(state, action):
    with pytest.raises(InputError, match="1 finite number"):
        after(ODEEnv(scalar("u")), state, action)
