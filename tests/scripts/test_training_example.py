import copy

import numpy as np
import pytest

pytest.importorskip("pybullet")
pytest.importorskip("stable_baselines3")

from scripts.examples.train_among_obstacles import PLANT, compare


def test_rays_that_are_cast_on_demand_are_those_of_the_observation():
    with PLANT.make() as whole, PLANT.make(ranging=False) as lean, copy.deepcopy(lean.unwrapped) as copied:
        for env in (whole, lean):
            env.reset(seed=1)
        seen, short = (env.step([0.2, 0.1])[0] for env in (whole, lean))
        assert short in lean.observation_space
        assert short in copied.observation_space
        assert np.array_equal(seen, np.r_[short, np.float32(lean.unwrapped.ranges())])


def test_the_interval_pairs_rooms_and_spans_the_seeds(capsys):
    bare = np.tile([2, 4, 6, 8], (3, 1))
    compare({"bare": bare, "half": bare / 2, "uneven": bare * np.array([[0], [1], [2]])})
    *_, half, uneven = capsys.readouterr().out.splitlines()
    assert half == "| half | 2.50 | 50.0% | 50% to 50% |"
    share, (low, _, high) = uneven.split(" | ")[2], uneven.replace("%", "").split(" | ")[3].split()[:3]
    assert share == "100.0%"
    assert int(low) < 40 < 160 < int(high)
