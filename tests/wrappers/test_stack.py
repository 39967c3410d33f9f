"""Gymnasium's wrappers beneath the filter: each is handled, or refused with where to put it."""

import copy
import pickle
from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from cbc_envs.registry import pendulum_state
from cbc_filter import InputError, SafetyFilterWrapper
from cbc_filter.evaluation import Plant, check_conformance, simulate
from cbc_filter.wrappers import FromEnv, SafetyWarning, VectorSafetyFilterWrapper
from tests.wrappers.cart import Cart, push, true_state

pytestmark = pytest.mark.filterwarnings("error::cbc_filter.wrappers.SafetyWarning")
ONE = np.float32(1)


def slow_cart():
    return Cart(0.08)


def beneath(name, *arguments, make=slow_cart):
    if not hasattr(wrappers, name):
        pytest.skip(f"this Gymnasium has no {name}")
    return lambda: getattr(wrappers, name)(make(), *arguments)


def vector(kind):
    return lambda make, *arguments: VectorSafetyFilterWrapper(kind([make] * 2), *arguments)


def single(make, *arguments):
    return SafetyFilterWrapper(make(), *arguments)


def simulated(make, certificate, state_fn=None):
    return simulate(Plant(make, certificate=certificate, state_fn=state_fn), "bang-bang", "none", steps=5)


def compared(make, *arguments):
    return check_conformance(make(), *arguments, steps=5)


FACES = [single, vector(SyncVectorEnv), vector(AsyncVectorEnv)]


def assert_kept_safe(env):
    for info in push(env):
        assert np.all(info["guaranteed"] & info["model_judged"])
    furthest = env.unwrapped.get_attr("furthest") if hasattr(env, "num_envs") else env.unwrapped.furthest
    assert 0.9 < np.min(furthest) <= np.max(furthest) <= 1
    env.close()


REFUSED = {
    "StickyAction": (0.25,),
    "RescaleAction": (-9 * ONE, 9 * ONE),
    "DiscretizeAction": (3,),
    "DelayObservation": (1,),
    "NormalizeObservation": (),
    "RescaleObservation": (-1.0, 1.0),
    "DtypeObservation": (np.int32,),
    "DiscretizeObservation": (9,),
}
# With the state_fn that each needs.
HARMLESS = {
    "ClipAction": ((), None),
    "TransformAction": ((np.copy, None), None),
    "TransformObservation": ((np.negative, None), np.negative),
    "FlattenObservation": ((), None),
    "ReshapeObservation": (((2, 1),), None),
    "FrameStackObservation": ((3,), lambda frames: frames[-1]),
    "TimeAwareObservation": ((), lambda observation: observation[:2]),
    "TimeLimit": ((999,), None),
    "OrderEnforcing": ((), None),
    "PassiveEnvChecker": ((), None),
    "RecordEpisodeStatistics": ((), None),
    "NormalizeReward": ((), None),
    "ClipReward": ((0, 0.5), None),
    "TransformReward": ((np.negative,), None),
}
REPEATING = ["RepeatAction", "MaxAndSkipObservation"]


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.filterwarnings("ignore:.*WARN")
def test_what_voids_the_guarantee_is_refused_with_its_place(slow, name):
    for face in [*FACES, simulated, compared]:
        with pytest.raises(InputError, match=f"Put {name} outside"):
            face(beneath(name, *REFUSED[name]), slow)


@pytest.mark.parametrize("name", HARMLESS)
@pytest.mark.filterwarnings("ignore:.*WARN")
def test_what_is_harmless_runs(slow, name):
    arguments, state_fn = HARMLESS[name]
    assert_kept_safe(
        single(beneath(name, *arguments, make=lambda: wrappers.TimeLimit(Cart(0.08), 999)), slow, state_fn)
    )


@pytest.mark.parametrize("name", ["DelayObservation", "NormalizeObservation"])
def test_a_falsified_observation_matters_only_if_it_is_read(slow, name):
    make = beneath(name, *REFUSED[name])
    with pytest.raises(InputError, match="FromEnv"):
        single(make, slow, lambda observation: observation)
    assert_kept_safe(single(make, slow, FromEnv(true_state)))
    assert_kept_safe(vector(SyncVectorEnv)(make, slow, FromEnv(true_state)))
    env = make()
    assert_kept_safe(SafetyFilterWrapper(env, slow, lambda _: env.unwrapped.x))


def test_a_wrapper_that_is_switched_off_is_accepted(slow):
    assert_kept_safe(SafetyFilterWrapper(wrappers.DelayObservation(wrappers.StickyAction(Cart(0.08), 0), 0), slow))


@pytest.mark.parametrize("name", REPEATING)
def test_repeats_multiply_the_period(slow, noisy, name):
    make = beneath(name, 4, make=Cart)
    for face in [*FACES, simulated, compared]:
        with pytest.raises(InputError, match=r"dt=0\.08 \(4 steps"):
            face(make, noisy)
    for face in FACES:
        assert_kept_safe(face(make, slow))
    assert simulated(make, slow).dt == compared(make, slow).dt == 0.08
    assert compared(make, slow).fits


@pytest.mark.parametrize("name", REPEATING)
def test_a_repeat_that_the_episodes_end_cuts_short_is_not_judged(slow, name):
    env = single(beneath(name, 4, make=lambda: wrappers.TimeLimit(Cart(), 10)), slow)
    assert [info["model_judged"] for info in push(env, 3)] == [True, True, False]


class Skip(gymnasium.Wrapper):
    dt = 0.08

    def step(self, action):
        return [self.env.step(action) for _ in range(4)][-1]


def test_a_wrappers_own_period_is_read(slow):
    def make():
        return Skip(Cart())

    assert_kept_safe(single(make, slow))
    assert simulate(Plant(make, problem=slow.problem.with_dt(None)), "random", "none", steps=2).times[-1] == 0.16


def test_repeats_of_an_unknown_period_are_not_accepted_silently(slow):
    with pytest.warns(SafetyWarning, match="period cannot be checked"):
        single(beneath("MaxAndSkipObservation", 4, make=partial(Cart, None)), slow)


def test_the_pendulums_certificate_knows_its_period(pendulum):
    env = gymnasium.make("Pendulum-v1")
    env.unwrapped.dt = 0.2
    with pytest.raises(InputError, match=r"dt=0\.2"):
        SafetyFilterWrapper(env, pendulum, pendulum_state)


def short_episodes():
    return wrappers.TimeLimit(Cart(0.08, spread=(1, 2)), 9)


@pytest.mark.parametrize("options", [{"start_inside": True}, {"engage": "on_entry"}])
def test_an_autoreset_beneath_is_the_same_as_one_outside(slow, options):
    inner = SafetyFilterWrapper(wrappers.Autoreset(short_episodes()), slow, **options)
    outer = wrappers.Autoreset(SafetyFilterWrapper(short_episodes(), slow, **options))
    infos, expected = push(inner), push(outer)
    for info, other in zip(infos, expected, strict=True):
        assert other.items() <= info.items()
        assert not info["model_mismatch"]
    assert sum(info["filter_status"] == "inside" for info in infos) > 3


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_starts_drawn_again_do_not_upset_the_accounts_beneath(slow, mode):
    makers = [lambda steps=steps: wrappers.TimeLimit(Cart(0.08, spread=(1, 2)), steps) for steps in (7, 100)]
    counted = wrappers.vector.RecordEpisodeStatistics(SyncVectorEnv(makers, autoreset_mode=mode))
    normalised = wrappers.vector.NormalizeReward(counted)
    envs = VectorSafetyFilterWrapper(normalised, slow, start_inside=True)
    push(envs, 99)
    assert normalised.accumulated_reward[1] == pytest.approx((1 - 0.99**99) / 0.01, rel=1e-4)
    push(envs, 210)
    if mode == AutoresetMode.NEXT_STEP:  # early versions of Gymnasium miscount in the other mode
        assert set(counted.length_queue) == {7, 100}


def test_vector_wrappers_beneath(slow):
    def make():
        return SyncVectorEnv([partial(Cart, 0.08, spread=(1, 2))] * 4)

    for name, arguments in [("DictInfoToList", ()), ("NormalizeObservation", ()), ("RescaleAction", (-9 * ONE, ONE))]:
        with pytest.raises(InputError, match=f"Put {name} outside"):
            VectorSafetyFilterWrapper(getattr(wrappers.vector, name)(make(), *arguments), slow)
    normalised = wrappers.vector.NormalizeObservation(make())
    assert_kept_safe(VectorSafetyFilterWrapper(normalised, slow, FromEnv(true_state), start_inside=True))


def twins(env):
    return copy.deepcopy(env), gymnasium.make(env.spec)


@pytest.fixture
def made():
    return gymnasium.make(gymnasium.envs.registration.EnvSpec("Cart-v0", Cart, kwargs={"dt": 0.08}))


def test_a_function_that_is_given_the_env_follows_every_copy(slow, made):
    env = SafetyFilterWrapper(made, slow, FromEnv(true_state))
    for twin in (*twins(env), pickle.loads(pickle.dumps(env))):
        assert_kept_safe(twin)
    assert made.unwrapped.furthest == 0


def test_a_function_that_holds_the_old_env_is_reported(slow, made):
    env = SafetyFilterWrapper(made, slow, lambda _: made.unwrapped.x)
    assert env.reset(seed=0)[1]["guaranteed"]
    for twin in twins(env):
        with pytest.warns(SafetyWarning, match="FromEnv"):
            assert not twin.reset(seed=0)[1]["guaranteed"]


def test_the_env_is_given_in_vector_envs_and_closed_loops(slow):
    envs = AsyncVectorEnv([slow_cart] * 2)
    with pytest.raises(InputError, match="not in this process"):
        VectorSafetyFilterWrapper(envs, slow, FromEnv(true_state))
    assert_kept_safe(VectorSafetyFilterWrapper(envs, slow, FromEnv(lambda e: e.get_attr("x")), batched_state_fn=True))
    make = beneath("DelayObservation", 2)
    assert compared(make, slow, FromEnv(true_state)).fits
    assert (simulated(make, slow, FromEnv(true_state)).states == simulated(slow_cart, slow).states).all()


def test_a_last_state_that_was_reset_before_it_could_be_read_is_not_judged(slow):
    envs = SyncVectorEnv([short_episodes], autoreset_mode=AutoresetMode.SAME_STEP)
    envs = VectorSafetyFilterWrapper(envs, slow, FromEnv(true_state), start_inside=True)
    last = push(envs, 9)[-1]["final_info"]
    assert not last["model_judged"][0]
    assert np.isnan(last["barrier"][0])


def test_a_plain_sub_env_is_not_made_again_and_no_name_hides_a_wrapper(slow):
    class Named(Cart):
        def __str__(self):
            return "my cart"

    made = []
    envs = AsyncVectorEnv([lambda: made.append(1) or short_episodes()])
    made.clear()
    VectorSafetyFilterWrapper(envs, slow).close()
    assert not made
    with pytest.raises(InputError, match="StickyAction"):
        VectorSafetyFilterWrapper(AsyncVectorEnv([slow_cart, lambda: wrappers.StickyAction(Named(0.08), 0.5)]), slow)
