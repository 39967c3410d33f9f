import numpy as np
import pytest
from scipy.optimize import linprog, minimize

import cbc_envs
from cbc_filter import Problem
from cbc_filter.evaluation import simulate
from cbc_filter.evaluation.loops.baselines import BOUNDARY_BAND, Clip, HandWrittenQP, PaperQP
from cbc_filter.evaluation.loops.projection import Projection

TRIANGLE = {
    "states": ["x"],
    "inputs": {"a": [-1, 1], "b": [-1, 1]},
    "dynamics": {"x": "a + b"},
    "sets": {"safe": "|x| <= 1", "initial": "x == 0", "input": "a + b <= 1"},
}


def test_clipping_respects_the_polytope():
    clip = Clip(Problem.from_dict(TRIANGLE))
    for nominal, nearest in [
        ([2, 2], [0.5, 0.5]),
        ([-3, 0.2], [-1, 0.2]),
        ([0.1, 0.2], [0.1, 0.2]),
        ([1e6, 0], [1, 0]),
    ]:
        np.testing.assert_allclose(clip(np.zeros(1), np.array(nominal, float))[0], nearest, atol=1e-6)


def test_the_projection_agrees_with_scipy():
    project, rng, solved = Projection(Problem.from_dict(TRIANGLE)), np.random.default_rng(0), 0
    for _ in range(100):
        nominal, rows, offsets = rng.normal(size=2), rng.normal(size=(3, 2)), rng.normal(0.3, size=3)
        action, feasible = project(nominal, rows, offsets)
        rows, offsets = np.vstack([rows, [-1, -1]]), np.append(offsets, 1)
        start = linprog([0, 0], -rows, offsets, bounds=(-1, 1))
        assert project.admits(action)
        assert feasible == start.success
        if feasible:
            solved += 1
            rule = {"type": "ineq", "fun": lambda u, rows=rows, offsets=offsets: rows @ u + offsets}
            best = minimize(
                lambda u, n=nominal: (u - n) @ (u - n), start.x, bounds=[(-1, 1)] * 2, constraints=rule, tol=1e-12
            )
            np.testing.assert_allclose(action, best.x, atol=1e-5)
    assert 20 < solved < 90


def test_the_hand_written_qp_is_the_textbook_one():
    """For h = 1 - p and gain 2, the second-order condition is -a - 4 v + 4 (1 - p) >= 0."""
    shield = HandWrittenQP(cbc_envs.PLANTS["double_integrator"].problem(), rate=2 * 0.02, margin=0)
    for state, action, infeasible in [([0.5, 0.6], -0.4, False), ([0, 0], 1, False), ([0.9, 1], -1, True)]:
        assert shield(np.array(state, float), np.ones(1)) == (pytest.approx([action], abs=1e-4), infeasible)


def test_the_hand_written_qp_allows_for_disturbances():
    windy = TRIANGLE | {"inputs": {"a": [-1, 1]}, "dynamics": {"x": "a + w"}, "disturbances": {"w": [0, 0.3]}, "dt": 1}
    problem = Problem.from_dict(windy | {"sets": {"safe": "|x| <= 1", "initial": "x == 0"}})
    assert HandWrittenQP(problem, 1, 0)(np.array([0.5]), np.ones(1))[0] == pytest.approx([0.2])


def test_a_sampled_double_integrator_gets_a_second_order_row():
    """With h = 1 - x and keep = 1/2, h2 - h1 + h0/4 = 0.025 - 0.1 v - 0.015 a at x = 0.9."""
    update = ["x + v/10 + a/200", "v + a/10"]
    problem = Problem(
        states=["x", "v"],
        inputs={"a": [-1, 1]},
        update=update,
        safe="|x| <= 1",
        region="|v| <= 9",
        initial="x^2 + v^2 <= 0",
    )
    action, _ = HandWrittenQP(problem, np.log(2), 0)(np.array([0.9, 0.2]), np.ones(1))
    assert action == pytest.approx([(0.025 - 0.02) / 0.015])


@pytest.mark.parametrize("relaxed", [False, True])
def test_the_papers_qps_meet_their_conditions_and_change_no_more(relaxed):
    certificate, rng = cbc_envs.certificate("double_integrator", verify=False), np.random.default_rng(0)
    shield, changed = PaperQP(certificate, relaxed), 0
    states = certificate.sample(rng, 100_000)
    for state in [*states[np.argsort(certificate.barrier(states))[:30]], *states[:30]]:
        nominal = np.sign(state[1:])
        action, infeasible = shield(state, nominal)
        barrier, motion = certificate.barrier(state), 1e-6 * certificate.problem.evaluate(state, action)
        room = (certificate.barrier(state + motion) - certificate.barrier(state - motion)) / 2e-6
        room += certificate.multiplier(state) * barrier * relaxed
        if not relaxed and barrier > BOUNDARY_BAND:
            assert action == nominal
        elif not infeasible:
            changed += action != nominal
            assert room >= -1e-5 and (action == nominal or room <= 1e-5)
    assert changed >= 5


def test_the_tuned_qp_keeps_a_plant_safe_that_is_otherwise_not():
    problem = cbc_envs.PLANTS["double_integrator"].problem().with_dt(0.2)
    runs = [simulate(problem, lambda _: [1.0], shield, steps=25) for shield in ("none", "cbf-qp")]
    assert runs[0].violations > 0 == runs[1].violations
    assert runs[1].states[:, 0].max() > 0.4
