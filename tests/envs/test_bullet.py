import gc
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pybullet
import pytest

from cbc_envs import PLANTS
from cbc_envs.bullet.world import PHYSICS_STEP
from cbc_filter import InputError
from cbc_filter.evaluation.conformance import check_conformance

ROBOTS = [name for name, plant in PLANTS.items() if name.startswith("bullet_") and not plant.seeker]


@pytest.mark.parametrize("name", ROBOTS)
def test_the_bounds_cover_a_single_physics_step(name):
    problem = PLANTS[name].problem()
    with PLANTS[name].make(period_scale=0.1) as env:
        result = check_conformance(env, problem.with_dt(PHYSICS_STEP), steps=100)
    assert 0.4 < result.usage < 0.9


def test_a_violation_between_samples_is_seen():
    # The cart passes the limit by about 0.4 mm and is back within the period.
    with PLANTS["bullet_cartpole"].make() as env:
        env.reset(options={"state": [1.4999, 0.1, 0, 0]})
        info = env.step([-10])[-1]
    assert info["state"][0] < 1.5
    assert 2e-4 < info["violation_depth"] < 6e-4


def test_a_quadrotor_hovers_on_its_weight_and_sinks_at_twice_the_mass():
    start = np.r_[0, 0, 2, np.zeros(9)]
    for model_error, acceleration in ((0, 0), (1, -9.81 / 2)):
        with PLANTS["bullet_quadrotor"].make(model_error=model_error) as env:
            env.reset(options={"state": start})
            assert env.step([9.81 / 4] * 4)[-1]["state"][5] == pytest.approx(0.02 * acceleration, abs=1e-9)


def test_two_envs_run_side_by_side():
    def fly(env):
        env.reset(seed=0)
        env.action_space.seed(0)
        for _ in range(20):
            yield env.step(env.action_space.sample())[-1]["state"].tolist()

    plants = PLANTS["bullet_arm"], PLANTS["bullet_quadrotor"]
    alone = [list(fly(plant.make())) for plant in plants]
    assert list(zip(*(fly(plant.make()) for plant in plants), strict=True)) == list(zip(*alone, strict=True))


def test_a_closed_env_cannot_touch_the_one_that_takes_its_client():
    old = PLANTS["bullet_arm"].make()
    old.reset()
    old.close()
    new = PLANTS["bullet_arm"].make()
    new.reset()
    with pytest.raises(pybullet.error):
        old.step([0, 0])
    old.close()
    del old
    gc.collect()
    assert new.step([30, 5])[-1]["cost"] == 0


def test_a_pickle_is_a_new_env_with_the_same_options():
    env = PLANTS["bullet_cartpole"].make(model_error=0.5)
    twin = pickle.loads(pickle.dumps(env))
    for each in (env, twin):
        each.reset(seed=1)
    assert np.array_equal(env.step([3])[0], twin.step([3])[0])


def test_a_raised_disturbance_exceeds_the_bounds():
    plant = PLANTS["bullet_cartpole"]
    assert not check_conformance(plant.make(disturbance_scale=3), plant.problem(), steps=50).fits


@pytest.mark.skipif(sys.platform != "linux", reason="only X11 names its display")
def test_a_window_without_a_display_is_refused(monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    with pytest.raises(InputError, match="needs a display"):
        PLANTS["bullet_arm"].make(render_mode="human")


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs xvfb-run")
def test_a_window_opens_and_runs():
    code = (
        "import cbc_envs; env = cbc_envs.PLANTS['bullet_arm'].make(render_mode='human'); env.reset();"
        "print('cost', env.step([30, 5])[-1]['cost'], flush=True); env.close()"
    )
    result = subprocess.run(["xvfb-run", "-a", sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert "cost 0.0" in result.stdout
