"""Textbook and random plants: each is certified, and survives hostile simulation."""

from pathlib import Path

import numpy as np
import pytest

from cbc_filter import Problem, SynthesisError, synthesize
from tests.synthesis.hostile import assert_survives

PLANTS = Path(__file__).with_name("plants")
TO_THE_END = {"compressor", "cubic", "dc_motor"}  # these start far from their sets, and the first must start twice


def cut_short(monkeypatch):
    """Later steps only add volume, by a few per cent each."""
    monkeypatch.setattr("cbc_filter.synthesis.growing.grower._MOST_STEPS", 10)


@pytest.mark.parametrize("path", sorted(PLANTS.glob("*.toml")), ids=lambda path: path.stem)
def test_textbook_plant(path, monkeypatch):
    if path.stem not in TO_THE_END:
        cut_short(monkeypatch)
    problem = Problem.load(path)
    certificate = synthesize(problem, degree=2)
    assert_survives(certificate)
    assert certificate.volume() > 0.1 * np.ptp(np.array(problem.box, float), axis=1).prod()


def test_the_set_grows_round_an_obstacle():
    certificate = synthesize(Problem.load(PLANTS / "obstacle.toml").with_dt(None), degree=6)
    assert certificate.contains([[0.3, 1.2], [0.3, -1.2], [-1, 0]]).all()
    assert not certificate.contains([0.3, 0])
    assert_survives(certificate)


def random_problem(seed):
    rng = np.random.default_rng(seed)
    a, b, c, e, f = rng.uniform(-1, 1, 5).round(2)
    centre, scale = round(rng.uniform(-20, 20), 1), 10.0 ** rng.integers(-2, 3)
    bend = rng.choice(["p^2", "sin(2*p)", "p*v", "tanh(v)", "1/(3 + p)"])
    rates = {"x": f"{scale}*(v + {a}*p/2)", "v": f"{b}*p + {c}*v + {e}*{bend} + (1 + {f}*p/3)*gain*u + w"}
    steps = {name: f"{name} + 0.05*({rate})" for name, rate in rates.items()}
    return Problem(
        states=["x", "v"],
        inputs={"u": [-round(rng.uniform(1.5, 3), 1), round(rng.uniform(1.5, 3), 1)]},
        disturbances={"w": [-0.1, 0.05]},
        parameters={"gain": [0.9, 1.1] if seed % 2 else 1},
        definitions={"p": f"(x - {centre})/{scale}"},
        noise={"v": 0.005} if seed % 4 < 2 else None,
        safe=["-1 <= p <= 1", "-1 <= v <= 1.5", f"v + {a}*p <= 1.2"],
        initial="p^2 + v^2 <= 0.01",
        **({"update": steps} if seed % 3 == 0 else {"dynamics": rates, "dt": rng.choice([0.02, 0.1]).item()}),
    )


@pytest.mark.parametrize("seed", range(8))
def test_random_plant(seed, monkeypatch):
    cut_short(monkeypatch)
    assert_survives(synthesize(random_problem(seed), degree=2))


def test_a_plant_that_cannot_be_held_is_not_certified():
    problem = Problem(
        states=["p", "v"],
        inputs={"a": [-1, 1]},
        dynamics=["v", "a + 2"],
        safe="p^2 + v^2 <= 1",
        initial="p^2 + v^2 <= 0.01",
    )
    with pytest.raises(SynthesisError, match=r"(?s)What blocks it.*holds the plant at rest.*Try wider input limits"):
        synthesize(problem, degree=2)


def test_a_direction_that_the_inputs_cannot_move_is_named():
    problem = Problem(
        states=["p", "q"],
        inputs={"a": [-1, 1]},
        dynamics=["a", "q"],
        safe="p^2 + q^2 <= 1",
        initial="p^2 + q^2 <= 0.01",
    )
    with pytest.raises(SynthesisError, match="neither decays nor follows the inputs"):
        synthesize(problem, degree=2)
