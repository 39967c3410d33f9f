from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import cbc_envs
from cbc_filter import Certificate, PredictiveFilter, Problem, SafetyFilter

ONE_STEP = ["cruise_control", "--only=one-step", "--one-step-steps=2e4", "--periods=100", "--workers=0"]
PREDICTIVE = ["bullet_wheeled", "--only=predictive", "--predictive-steps=400", "--periods=50", "--workers=0"]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "benchmarks")
    return import_module


def counts(printed):
    return [line.split(" | ")[:-1] for line in printed.splitlines() if line.startswith("| all")]


@pytest.mark.parametrize(("arguments", "steps"), [(ONE_STEP, "20,000"), (PREDICTIVE, "400")])
def test_a_filtered_run_passes_and_its_counts_follow_the_seed(script, capsys, arguments, steps):
    assert [script("endurance").main([*arguments, f"--seed={seed}"]) for seed in (0, 0, 1)] == [0, 0, 0]
    first, again, other = counts(capsys.readouterr().out)
    assert first == again != other
    assert first[1] == steps


@pytest.mark.parametrize(
    ("arguments", "fault"), [(ONE_STEP, "lost the guarantee"), (PREDICTIVE, "touched an obstacle")]
)
def test_an_unfiltered_run_fails_and_the_heat_that_it_names_fails_alike(script, capsys, arguments, fault):
    assert script("endurance").main([*arguments, "--unfiltered"]) == 1
    report = capsys.readouterr().out.split("\n\n")[0]
    assert f"kind: {fault}" in report
    assert script("endurance").main([*arguments, "--unfiltered", *report.split("`")[1].split()]) == 1
    assert capsys.readouterr().out.startswith(report)


def test_an_action_just_past_its_limit_is_a_fault(script, capsys, monkeypatch):
    honest = SafetyFilter.__call__
    monkeypatch.setattr(SafetyFilter, "__call__", lambda *given: honest(*given) * (1 + 1e-6))
    assert script("endurance").main(ONE_STEP) == 1
    assert "kind: broke an input limit" in capsys.readouterr().out


def test_a_filter_that_gives_up_its_guarantee_is_a_fault(script, capsys, monkeypatch):
    honest = PredictiveFilter.detail
    monkeypatch.setattr(
        PredictiveFilter, "detail", lambda self, x, *rest, **rows: honest(self, x + 0.01, *rest, **rows)
    )
    assert script("endurance").main(PREDICTIVE) == 1
    assert "kind: lost the guarantee" in capsys.readouterr().out


def test_a_disturbance_a_tenth_past_its_range_is_found_out(script, capsys, monkeypatch):
    honest = script("_adversary").attack

    def stormy(plant, *rest):
        plant.ranges[:] = 11.8, 16.2  # the problem has 12 to 16
        honest(plant, *rest)

    monkeypatch.setattr(script("_adversary"), "attack", stormy)
    assert script("endurance").main(ONE_STEP) == 1
    assert "kind: lost the guarantee" in capsys.readouterr().out
    script("_heats")._loaded.cache_clear()


@pytest.mark.parametrize(
    "scheme",
    [{}, {"integrator": {"method": "semi-implicit", "substeps": 3}}, {"dynamics": None, "update": ["v", "a*w"]}],
)
def test_the_plant_moves_as_the_problem_does(script, scheme):
    pull = "a*w - sin(p - 9)*cos(v + 20) + tan(p/2)*atan(v) - abs(v)^1.5 + exp(p)/sqrt(2 + v)"
    pull += " + tanh(log(3 + p)) + 2^p*(2 + p)^0.3"
    stated = {"states": ["p", "v"], "inputs": {"a": (-1, 1)}, "disturbances": {"w": (1, 2)}, "dynamics": ["v", pull]}
    problem = Problem(**stated | scheme, dt=0.05, safe=["abs(p) <= 1", "abs(v) <= 1"])
    truth = script("_truth").Truth(Certificate(problem, None), barrier=False)
    adversary, start, action = script("_adversary"), np.array([[0.3, -0.4]]), np.array([[0.5]])
    signals = start.copy(), start, action, action, np.array([[2.0]])
    whole = [np.zeros(shape, int) for shape in (1, (1, 2), 1, 1, 1, 1)]
    runs = adversary.Episodes(*signals, *whole, np.ones(1), np.ones(1))
    adversary.advance(truth.plant, np.zeros((0, 1)), runs, action, truth.plant.memory.copy())
    assert runs.state == pytest.approx(problem.step(start, action, [2.0]), abs=1e-10)


def test_a_plant_that_no_filter_of_the_run_takes_is_refused(script, capsys):
    assert not cbc_envs.certificate("bullet_wheeled", verify=False).has_barrier
    with pytest.raises(SystemExit):
        script("endurance").main(["bullet_wheeled", "--only=one-step"])
    assert "can take bullet_wheeled" in capsys.readouterr().err
