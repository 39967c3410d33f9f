"""`ODEEnv` on the problems that only the predictive filter takes."""

import copy

import numpy as np
import pytest
from gymnasium.spaces import Discrete, MultiDiscrete

from cbc_envs import ODEEnv
from cbc_envs.bodies import Bodies
from cbc_envs.controllers import Pursuit, needs_pursuit
from cbc_filter import InputError, Problem
from cbc_filter.obstacles import Balls
from scripts.examples.plan_animation import unicycle


def cart(**changes):
    stated = {"states": ["p", "v"], "inputs": {"a": (-1, 1)}, "dynamics": ["v", "a"], "dt": 1, "safe": "abs(p) <= 9"}
    return Problem(**stated | changes)


def states(env, *actions, start=(0, 0)):
    env.reset(seed=0, options={"state": start})
    return np.array([env.step(action)[4]["state"] for action in actions])


def test_actions_arrive_late_and_a_reset_forgets_them():
    env = ODEEnv(cart(delay=2))
    for _ in range(2):
        assert states(env, [1], [-0.5], [1], [1])[:, 1] == pytest.approx([0, 0, 1, 0.5])


@pytest.mark.parametrize(("method", "place"), [("euler", 0.375), ("semi-implicit", 0.625), ("rk4", 0.5)])
def test_the_integrator_is_the_plant(method, place):
    problem = cart(integrator={"method": method, "substeps": 4})
    assert states(ODEEnv(problem), [1])[0] == pytest.approx([place, 1])
    with pytest.raises(InputError, match="period_scale"):
        ODEEnv(problem, 0.5)


def test_listed_inputs():
    env = ODEEnv(cart(inputs={"a": {"values": [1, -2, 0]}}))
    assert env.action_space == Discrete(3)
    assert states(env, 1, 0, 2)[:, 1] == pytest.approx([-2, -1, -1])
    with pytest.raises(InputError, match="Discrete"):
        env.step(3)
    listed = {"values": [0, 1]}
    assert ODEEnv(cart(inputs={"a": listed, "b": listed}, dynamics=["b", "a"])).action_space == MultiDiscrete([2, 2])
    mixed = ODEEnv(cart(inputs={"a": listed, "b": (-1, 1)}, dynamics=["b", "a"]))
    assert states(mixed, [0.7, 0.7])[0] == pytest.approx([0.7, 1])


def test_disturbances_keep_what_is_assumed():
    problem = cart(disturbances={"d": (-1, 1)}, dynamics=["a", "d"], dt=0.1, assume="0 <= v <= 1")
    speeds = states(ODEEnv(problem), *[[0]] * 300, start=(0, 0.5))[:, 1]
    assert 0 <= speeds.min() < 0.1
    assert 0.9 < speeds.max() <= 1


def test_each_episode_draws_a_scene_that_is_clear_of_its_start_and_goal():
    env, goals = ODEEnv(unicycle(), render_mode="rgb_array"), set()
    for seed in (0, 1, 2, 0):
        _, info = env.reset(seed=seed)
        assert (info["cost"], info["state"][3]) == (0, 0)
        assert Bodies(env.problem).clearance(np.array([env.state, env.task.target]), env.obstacles).min() > 0.5
        assert sum(len(part.rounded_boxes()[0]) for part in env.obstacles) == 12
        goals.add(tuple(env.goal))
    assert len(goals) == 3
    assert copy.deepcopy(env).render().shape == (360, 480, 3)


def test_a_contact_between_samples_costs():
    problem = cart(states=["p", "q"], dynamics=["4*a", 0], bodies={"tip": {"at": ["p", "q"], "radius": 0.1}})
    env = ODEEnv(problem, obstacles=[Balls([2, 0], 0.3)])
    env.reset(seed=0, options={"state": [0, 0]})
    infos = [env.step([1])[4] for _ in range(2)]
    assert [(info["contact"], info["cost"]) for info in infos] == [(True, 1), (False, 0)]
    for wrong, obstacles in ((problem, [Balls([0, 0, 0], 1)]), (problem, -1), (cart(), 3)):
        with pytest.raises(InputError, match="obstacles"):
            ODEEnv(wrong, obstacles=obstacles)


def test_pursuit_takes_a_vehicle_to_a_goal_beside_it():
    problem, goal = unicycle(), {"x": 0.0, "y": 3.0}
    assert needs_pursuit(problem, goal)
    assert not needs_pursuit(problem, {"heading": 1.0})
    policy, state = Pursuit(problem, goal), np.zeros(4)
    for _ in range(160):
        state = state + 0.05 * problem.evaluate(state, policy(state))
    assert state[:2] == pytest.approx([0, 3], abs=0.2)
