"""The search for havens, on problems that it was not written for."""

from pathlib import Path

import numpy as np
import pytest

from cbc_filter import Problem, SynthesisError, synthesize
from cbc_filter.certificate.tubes.estimate import Estimate
from cbc_filter.certificate.tubes.motion import Motion
from tests.synthesis import vehicles

STRANGERS = Path(__file__).with_name("strangers")
HELD, REFUSED = {"satellite", "segway"}, {"air3d": "x neither decays", "race_car": "x grows without end"}


@pytest.mark.parametrize("path", sorted(STRANGERS.glob("*.toml")), ids=lambda path: path.stem)
def test_a_problem_from_another_library(path):
    problem = Problem.load(path)
    if path.stem in REFUSED:
        with pytest.raises(SynthesisError, match=REFUSED[path.stem]):
            synthesize(problem)
    else:
        assert synthesize(problem, predictive=True).info["havens"] == ["hold" if path.stem in HELD else "halt"]


@pytest.mark.parametrize("name", vehicles.HALTING)
def test_a_vehicle_halts(name):
    freedom, build = vehicles.HALTING[name]
    certificate = synthesize(build())
    assert certificate.info["havens"] == ["halt"]
    assert len(certificate.berths[0].directions) == freedom


def test_an_aircraft_circles_above_its_least_speed():
    certificate = synthesize(vehicles.fixed_wing())
    assert [loop.laps for loop in certificate.havens.each] == [1, -1]
    assert all(berth.middle[4] + berth.fixed[0, 4] > 12 for berth in certificate.berths)


def test_states_with_no_bounds_get_sizes_that_the_plant_can_reach():
    """The boat's moment of 1.5 is matched by its drag at 0.63 rad/s."""
    assert 0.3 < Estimate(Motion(vehicles.boat(), 1)).scale[5] < 3
    estimate = Estimate(Motion(Problem.load(STRANGERS / "air3d.toml"), 1))
    assert 5 < np.abs(estimate.box[:, :2]).max() < 1e4
