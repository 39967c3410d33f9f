from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from cbc_envs.registry import pendulum_state
from cbc_filter import InputError, SafetyFilterWrapper
from cbc_filter.wrappers import SafetyWarning, VectorSafetyFilterWrapper

quiet = pytest.mark.filterwarnings("ignore::cbc_filter.wrappers.SafetyWarning")


class Numbered(gymnasium.Wrapper):
    """Gives each reset an info of its own."""

    def reset(self, **options):
        observation, _ = self.env.reset(**options)
        return observation, {"start": {"omega": float(observation[2])}}


def bare(length):
    return Numbered(gymnasium.make("Pendulum-v1", max_episode_steps=length))


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for key in theirs:
            assert_same(ours[key], theirs[key])
    elif isinstance(theirs, tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


@quiet
@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (SyncVectorEnv, {}),
        (SyncVectorEnv, {"engage": "on_entry"}),
        (SyncVectorEnv, {"start_inside": True, "penalty": 0.5}),
        (AsyncVectorEnv, {"start_inside": True}),
    ],
)
def test_it_equals_a_vector_of_single_wrappers(pendulum, mode, kind, options):
    makers = [partial(bare, length) for length in (6, 9, 18)]
    singles = [lambda make=make: SafetyFilterWrapper(make(), pendulum, pendulum_state, **options) for make in makers]
    ours = VectorSafetyFilterWrapper(kind(makers, autoreset_mode=mode), pendulum, pendulum_state, **options)
    theirs, rng, interventions = SyncVectorEnv(singles, autoreset_mode=mode), np.random.default_rng(0), 0
    assert_same(ours.reset(seed=1), theirs.reset(seed=1))
    for step in range(80):
        actions = rng.uniform(0, 3, (3, 1)).astype(np.float32)
        actions[0] = np.nan if step % 11 == 0 else actions[0]
        actions.flags.writeable = False
        result = ours.step(actions)
        assert_same(result, theirs.step(actions))
        interventions += np.sum(result[4].get("intervened", 0))
        if mode == AutoresetMode.DISABLED and result[3].any():
            assert_same(*(env.reset(options={"reset_mask": result[3]}) for env in (ours, theirs)))
    assert interventions > 0
    ours.close()


def test_a_batched_state_fn_is_called_once_a_step(pendulum):
    shapes = []

    def state_fn(observations):
        shapes.append(observations.shape)
        return pendulum_state(observations)

    envs = gymnasium.make_vec("Pendulum-v1", 4)
    envs = VectorSafetyFilterWrapper(envs, pendulum, state_fn, start_inside=True, batched_state_fn=True)
    envs.reset(seed=0)
    shapes.clear()
    assert all((envs.step(np.full((4, 1), 2.0))[4]["barrier"] >= 0).all() for _ in range(30))
    assert shapes == [(4, 3)] * 30


def test_it_reports_which_sub_env_departs_from_the_model(lti):
    envs = SyncVectorEnv([partial(gymnasium.make, "cbc/LTI-v0", model_error=error) for error in (0.0, 1.0)])
    envs = VectorSafetyFilterWrapper(envs, lti)
    envs.reset(seed=0)
    with pytest.warns(SafetyWarning, match="departed"):
        assert envs.step(np.ones((2, 2)))[4]["model_mismatch"].tolist() == [False, True]
    with pytest.raises(InputError, match=r"shape \(2, 2\)"):
        envs.step(np.ones(2))


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_one_sub_env_with_another_period_is_refused(lti, kind):
    envs = kind([partial(gymnasium.make, "cbc/LTI-v0", period_scale=scale) for scale in (1.0, 2.0)])
    with pytest.raises(InputError, match=r"dt=0\.04"):
        VectorSafetyFilterWrapper(envs, lti)
    envs.close()
