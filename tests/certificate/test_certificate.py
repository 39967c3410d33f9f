import os
import pickle

import numpy as np
import pytest

from cbc_filter import Certificate, InputError


def test_format_1_opens_whole(stored, tmp_path):
    certificate = Certificate.load(stored)
    assert certificate.verified
    assert certificate.dt == 0.02
    certificate.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == stored.read_text()


def test_loading_without_the_check_says_so(stored):
    certificate = Certificate.load(stored, verify=False)
    assert not certificate.verified
    assert not pickle.loads(pickle.dumps(certificate)).verified
    assert {"model", "initial", "box 0"} <= set(certificate.verify())
    assert pickle.loads(pickle.dumps(certificate)).verified


def test_single_and_batched_states_agree(stored):
    certificate = Certificate.load(stored)
    states = np.array([[0.0, 0.0], [0.29, 0.9], [0.1, -0.2]])
    assert certificate.contains(states).tolist() == [True, False, True]
    assert certificate.control(states).shape == (3, 1)
    for state, height, action in zip(states, certificate.barrier(states), certificate.control(states), strict=True):
        assert certificate.barrier(state) == pytest.approx(height)
        assert certificate.control(state) == pytest.approx(action)
        assert certificate.contains(state) == (height >= 0)
    assert not certificate.contains([np.nan, 0])
    assert not certificate.contains([1e300, 0])
    with pytest.raises(InputError, match=r"got \(3,\)"):
        certificate.barrier([0, 0, 0])


def test_samples_and_volume_match_a_grid(stored):
    certificate = Certificate.load(stored)
    grid = np.stack(np.meshgrid(np.linspace(-0.3, 0.3, 600), np.linspace(-1, 1, 600)), -1).reshape(-1, 2)
    inside = grid[certificate.contains(grid)]
    assert certificate.volume() == pytest.approx(1.2 * len(inside) / len(grid), rel=0.01)
    samples = certificate.sample(np.random.default_rng(0), 4000)
    assert certificate.contains(samples).all()
    assert samples.std(0) == pytest.approx(inside.std(0), rel=0.04)


def test_a_failed_write_leaves_the_old_file(stored, tmp_path, monkeypatch):
    target = tmp_path / "certificate.json"
    target.write_text("precious")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"certificate\.json"):
        Certificate.load(stored).save(target)
    assert target.read_text() == "precious"
    assert list(tmp_path.iterdir()) == [target]
