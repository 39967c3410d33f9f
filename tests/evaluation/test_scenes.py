"""Closed loops, pictures and conformance for problems that need plans."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from cbc_envs import ODEEnv
from cbc_filter import Problem
from cbc_filter.evaluation import (
    Plant,
    Results,
    Sweep,
    benchmark,
    check_conformance,
    draw_sets,
    measure_bounds,
    simulate,
)
from cbc_filter.evaluation.loops.look_ahead import LookAheadQP
from cbc_filter.evaluation.loops.projection import Projection
from cbc_filter.obstacles import Balls
from tests.wrappers.rover import Rover, certificate


def test_a_benchmark_counts_collisions_and_draws_the_scene(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "cbc_filter.evaluation.loops.look_ahead.settings", lambda _: [{"rate": 0.3, "margin": 0.1, "ahead": 2}]
    )
    filters = ["none", "cbf-qp", "paper-relaxed", "ours", "predictive-smooth"]
    plant = Plant(Rover, certificate=certificate())  # its goal is the middle of its obstacle
    sweep = Sweep(plants=[plant], policies=["lqr"], filters=filters, seeds=[0], episodes=2, steps=25)
    results = benchmark(sweep, tmp_path, workers=0)
    assert [row.get("collisions") for row in results.rows] == [2, 0, None, 0, 0]
    assert (results.violations, results.failures) == (2, [])
    scenes = Results.load(tmp_path / "results.json").plants[0]["scenes"]
    assert scenes["none"]["obstacles"] == scenes["ours"]["obstacles"]
    assert (bool(scenes["none"]["collided"]), scenes["ours"]["collided"]) == (True, [])
    assert "among the obstacles" in results.to_html()
    assert "collisions" in str(results)


def test_the_adversary_collides_only_unfiltered(tmp_path):
    bare, filtered = (simulate(certificate(), "adversarial", name, steps=120, seed=1) for name in ("none", "ours"))
    assert bare.collisions > 0
    assert (filtered.collisions, filtered.violations) == (0, 0)
    assert [path.name for path in filtered.save(tmp_path)] == ["trajectory.csv", "trajectory.png", "scene.png"]


def test_a_users_filter_may_ask_for_the_obstacles():
    def stop(state, nominal, obstacles):
        return nominal * (obstacles[0].distance(state) > 0.5)

    plant = Plant(Rover, problem=certificate().problem)
    assert [simulate(plant, "lqr", shield, steps=25).collisions for shield in ("none", stop)] == [1, 0]


def test_the_baseline_steers_a_vehicle_as_well_as_braking_it():
    problem = Problem(
        states=["x", "y", "heading"],
        inputs={"v": (-1, 1), "turn": (-2, 2)},
        dynamics=["v*cos(heading)", "v*sin(heading)", "turn"],
        dt=0.1,
        bodies={"base": {"at": ["x", "y"], "radius": 0.1}},
        safe=["abs(x) <= 5", "abs(y) <= 5"],
    )
    baseline = LookAheadQP(problem, 0.2, 0.01, 8, lambda: [Balls([0.8, 0.4], 0.5)])
    (speed, turn), infeasible = baseline(np.zeros(3), np.array([1.0, 0.0]))
    assert (speed < 0.9, turn < -0.05, infeasible) == (True, True, False)


def test_a_round_input_set_is_projected_on():
    box = {"u": (-1, 1), "w": (-1, 1)}
    project = Projection(
        Problem(states=["x"], inputs=box, dynamics=["u + w"], safe="x^2 <= 1", input_set="u^2 + w^2 <= 1")
    )
    action, _ = project(np.array([3.0, 4.0]), np.empty((0, 2)), np.empty(0))
    assert action == pytest.approx([0.6, 0.8], abs=1e-3)
    assert (project.admits(action), project.admits(np.array([0.9, 0.9]))) == (True, False)


def test_the_admitted_states_are_drawn():
    ax = Figure().subplots()
    assert [handle.get_label() for handle in draw_sets(ax, certificate())] == ["unsafe", "admitted by plans"]
    assert np.ravel(ax.collections[0].get_paths()[0].get_extents()) == pytest.approx([-4, -4, 4, 4], abs=0.08)


def test_conformance_tells_a_wrong_delay():
    stated = certificate().problem
    assert check_conformance(ODEEnv(stated), certificate(), steps=50).fits
    assert not check_conformance(ODEEnv(Problem.from_dict(stated.to_dict() | {"delay": 2})), stated, steps=50).fits


@pytest.mark.parametrize("scheme", ["", 'integrator = { method = "semi-implicit", substeps = 2 }'])
def test_measured_bounds_cover_a_hidden_force(scheme):
    text = f"""# My cart.
states = ["p", "v"]
dt = 0.05
{scheme}
[inputs]
a = {{ values = [-1, 1] }}
[dynamics]
p = "v"
v = "a"  # per kilogram
[sets]
safe = ["abs(p) <= 1", "abs(v) <= 2"]
"""
    env = ODEEnv(Problem.loads(text.replace('v = "a"', 'v = "a - 0.1*v"')))
    measured = measure_bounds(env, Problem.loads(text), margin=0.5, steps=100)
    assert measured.check.fits
    assert measured.gaps["v"] == pytest.approx(1.5 * 0.1 * 2, rel=0.1)
    assert measured.gaps.get("p", 0) < 0.001
    assert "# per kilogram" in measured.text(text)
    assert Problem.loads(measured.text(text)) == Problem.loads(measured.text()) == measured.problem
    assert measure_bounds(env, measured.problem, steps=50).gaps == {}
