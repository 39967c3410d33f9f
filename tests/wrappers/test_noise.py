"""A reading that is off by noise never makes a flag say more than is true."""

from itertools import product

import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv

from cbc_filter import SafetyFilter, SafetyFilterWrapper
from cbc_filter.evaluation import Plant, simulate
from cbc_filter.wrappers import SafetyWarning, VectorSafetyFilterWrapper
from tests.runtime import plants
from tests.wrappers.cart import Cart, push

pytestmark = pytest.mark.filterwarnings("error::cbc_filter.wrappers.SafetyWarning")
CORNERS = 0.03 * np.array(list(product((-1, 0, 1), repeat=2)))


def anywhere():
    return Cart(noise=0.03, spread=(1, 2))


def test_a_start_that_is_called_inside_truly_is(noisy):
    env = SafetyFilterWrapper(anywhere(), noisy, start_inside=True)
    starts = [(env.reset(seed=seed), env.unwrapped.x)[1] for seed in range(1500)]
    assert noisy.contains(starts).all()
    assert np.abs(starts)[:, 0].max() > 0.9

    envs = VectorSafetyFilterWrapper(SyncVectorEnv([anywhere] * 500), noisy, start_inside=True)
    assert envs.reset(seed=0)[1]["guaranteed"].all()
    assert noisy.contains(envs.unwrapped.get_attr("x")).all()


def test_an_entry_is_sure_and_is_kept_by_induction(noisy):
    envs = VectorSafetyFilterWrapper(SyncVectorEnv([anywhere] * 150), noisy, engage="on_entry")
    first = held = envs.reset(seed=0)[1]["guaranteed"]
    unsure = 0
    for _ in range(60):
        info = envs.step(-np.ones((150, 1)))[4]
        assert ((info["filter_status"] != "free") == held).all()
        assert (info["guaranteed"] >= held).all()
        assert info["model_judged"][held].all()
        held = info["guaranteed"]
        assert noisy.contains(envs.unwrapped.get_attr("x"))[held].all()
        unsure += (info["barrier"][held] < 0).sum()
    assert held.sum() > first.sum()
    assert unsure > 0  # the reading alone would not have shown it


def test_one_call_is_guaranteed_only_if_every_state_that_fits_is_kept_safe(noisy):
    shield, rng = SafetyFilter(noisy), np.random.default_rng(0)
    assert not shield.detail([0.75, 0.815], [1]).guaranteed
    seen = plants.edge_states(noisy, rng, 1000) * rng.uniform(0.85, 1.05, (1000, 1))
    nominal = rng.uniform(-1, 1, (1000, 1))
    result = shield.detail(seen, nominal)
    assert 200 < result.guaranteed.sum() < 900
    for corner in CORNERS:
        after = plants.path(noisy.problem, seen + corner, result.action, [np.empty(0)], substeps=1)[-1]
        assert noisy.contains(after)[result.guaranteed].all()
    singly = [shield.detail(*pair).guaranteed for pair in zip(seen, nominal, strict=True)]
    assert singly == result.guaranteed.tolist()


def test_every_step_along_the_wall_is_judged_and_fits(noisy):
    env = SafetyFilterWrapper(Cart(noise=0.03), noisy)
    infos = push(env, 1200)
    assert 0.9 < env.unwrapped.furthest <= 1
    assert all(info["model_judged"] and info["guaranteed"] for info in infos)
    assert not any(info["model_mismatch"] or info["unsafe"] for info in infos)


@pytest.mark.parametrize("jump", [0.5, -0.5])
@pytest.mark.parametrize("held", [True, False])
def test_a_jump_at_the_wall_is_a_mismatch(noisy, jump, held, recwarn):
    env = SafetyFilterWrapper(Cart(), noisy)
    env.reset(options={"at": [0.0 if held else 0.98, 0.0]})
    assert [env.step([1.0])[4] for _ in range(300 if held else 1)][-1]["guaranteed"] == held
    env.unwrapped.x[0] += jump
    info = env.step([1.0])[4]
    assert (info["model_mismatch"], info["unsafe"], info["guaranteed"]) == (True, jump > 0, False)
    assert "departed" in str(recwarn[-1].message)
    assert not env.step([1.0])[4]["guaranteed"]


def test_far_outside_nothing_is_judged_and_the_state_is_reported(noisy):
    env = SafetyFilterWrapper(Cart(), noisy)
    with pytest.warns(SafetyWarning, match="outside"):
        assert env.reset(options={"at": [1.5, 0.0]})[1]["unsafe"]
    info = env.step([1.0])[4]
    assert (info["model_judged"], info["model_mismatch"], info["unsafe"]) == (False, False, True)
    assert not env.reset(options={"at": [1.02, 0.0]})[1]["unsafe"]  # the noise may hide a safe state


def test_simulate_starts_surely_inside(noisy):
    envs = []

    def make():
        envs.append(Cart(noise=0.03))
        envs[-1].reset = lambda *, seed, options, env=envs[-1]: Cart.reset(env, seed=seed, options={"at": next(at)})
        return envs[-1]

    at = iter([[0.999, 0.05]] * 50 + [[0.5, 0.0]])
    assert not noisy.contains([0.999, 0.05])
    assert noisy.contains(np.add(CORNERS, [0.999, 0.05])).any()
    run = simulate(Plant(make, certificate=noisy), "random", "none", steps=1)
    assert run.states[0] == pytest.approx([0.5, 0], abs=0.031)
