"""Discrete actions, assumptions, and MuJoCo's joints."""

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, MultiDiscrete
from gymnasium.vector import SyncVectorEnv

import cbc_envs
from cbc_filter import InputError, Problem, SafetyFilterWrapper, synthesize
from cbc_filter.wrappers import SafetyWarning, VectorSafetyFilterWrapper
from cbc_filter.wrappers.choices import Choices
from cbc_filter.wrappers.sensor import Sensor
from cbc_filter.wrappers.stack import stacks
from tests.wrappers import rover


def test_gymnasiums_cartpole_lasts_whichever_index_is_held():
    certificate = cbc_envs.certificate("cartpole_v1")
    env = SafetyFilterWrapper(gymnasium.make("CartPole-v1"), certificate, penalty=1)
    envs = VectorSafetyFilterWrapper(gymnasium.make_vec("CartPole-v1", 2, "sync"), certificate)
    env.reset(seed=0)
    envs.reset(seed=0)
    for _ in range(200):
        _, reward, terminated, _, info = env.step(0)
        _, _, fallen, _, infos = envs.step([0, 1])
        assert (terminated, fallen.any(), info["guaranteed"], infos["guaranteed"].all()) == (False, False, True, True)
        assert info["applied_action"] in env.action_space
        assert info["applied_action"] == infos["applied_action"][0] == info["intervened"]
        assert reward == (-1 if info["intervened"] else 1)
    assert [env.step(wrong)[4]["filter_status"] for wrong in (2, -1, 0.5, np.nan)] == ["invalid_action"] * 4


def test_indices_follow_the_listed_order_and_the_spaces_start(slow):
    inputs = {"a": {"values": [3, -1, 0]}, "b": {"values": [0, 5]}}
    problem = Problem(states=["x"], inputs=inputs, dynamics=["a + b"], dt=1, safe="x^2 <= 1")
    choices = Choices(MultiDiscrete([3, 2], start=[-1, 1]), problem)
    np.testing.assert_array_equal(choices.values([[-1, 2], [0, 3]]), [[3, 5], [-1, np.nan]])
    assert choices.action([0, 5]).tolist() == [1, 2]
    for space, stated in ((MultiDiscrete([2, 3]), problem), (gymnasium.spaces.Discrete(2), slow.problem)):
        with pytest.raises(InputError, match=r"values = \["):
            Choices(space, stated)


class Tide(gymnasium.Env):
    """A boat at x, and a water level that nobody controls."""

    def __init__(self, rise):
        self.rise, self.action_space, self.observation_space = rise, Box(-1, 1, (1,)), Box(-9, 9, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.x = np.array([0, 0.85])
        return self.x, {}

    def step(self, action):
        self.x = self.x + 0.1 * np.array([action[0], self.rise])
        return self.x, 0.0, False, False, {}


def test_a_broken_assumption_is_named_and_ends_the_guarantee():
    problem = Problem(
        states=["x", "level"],
        inputs={"u": (-1, 1)},
        disturbances={"rise": (-1, 1)},
        dynamics=["u", "rise"],
        dt=0.1,
        safe=["-2 <= x <= 2 - level"],
        assume="0 <= level <= 1",
    )
    certificate = synthesize(problem)
    env = SafetyFilterWrapper(Tide(1), certificate)
    envs = VectorSafetyFilterWrapper(SyncVectorEnv([lambda: Tide(0), lambda: Tide(1)]), certificate)
    assert not env.reset()[1]["assumption_broken"]
    envs.reset()
    with pytest.warns(SafetyWarning, match="level <= 1.*sets.assume") as caught:
        infos, last = [env.step([0])[4] for _ in range(2)], [envs.step([[0], [0]])[4] for _ in range(2)][-1]
    assert len(caught) == 2
    assert [(info["assumption_broken"], info["guaranteed"]) for info in infos] == [(False, True), (True, False)]
    assert (last["assumption_broken"].tolist(), last["guaranteed"].tolist()) == ([False, True], [True, False])


@pytest.mark.parametrize("kind", [None, "sync", "async"])
def test_an_imported_problems_state_is_read_from_mujoco(kind):
    pytest.importorskip("mujoco")
    from cbc_filter.robots import import_robot

    problem, single = import_robot("Reacher-v5", balls=0).problem, gymnasium.make("Reacher-v5")
    env = gymnasium.make_vec("Reacher-v5", 2, kind) if kind else single
    single.reset(seed=0)
    sensor, observation, data = Sensor(env, stacks(env), problem, None), env.reset(seed=0)[0], single.unwrapped.data
    state = sensor.many(observation)[0] if kind else sensor.one(observation)
    assert state.tolist() == [*data.qpos[:2], *data.qvel[:2]]
    with pytest.raises(InputError, match="Pass state_fn"):
        Sensor(env, stacks(env), rover.certificate().problem, None)
    env.close()
