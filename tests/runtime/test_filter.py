import copy
import dataclasses
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cbc_envs
from cbc_filter import InputError, Problem, ProofError, SafetyFilter, synthesize
from tests.runtime import plants


@pytest.fixture(scope="module")
def lti():
    return cbc_envs.certificate("lti")


@pytest.fixture(scope="module")
def continuous():
    return synthesize(cbc_envs.problem("lti"), degree=2)


def advance(certificate, x, u):
    return plants.path(certificate.problem, x, u, [None], substeps=2)[-1]


@pytest.mark.parametrize("mode", ["minimal", "smooth"])
def test_hostile_commands_never_leave_the_set_in_float32(lti, mode):
    shield, (x, nominal) = SafetyFilter(lti, mode=mode), plants.cases(lti, 300, reach=3)
    unfiltered = x
    for _ in range(60):
        result = shield.detail(x.astype(np.float32), nominal)
        x, unfiltered = (
            advance(lti, x, result.action.astype(np.float32)),
            advance(lti, unfiltered, nominal.clip(-2.5, 2.5)),
        )
        assert lti.contains(x).all()
        assert result.guaranteed.all()
    assert not lti.problem.is_safe(unfiltered).all()


@pytest.mark.parametrize("weights", [None, (1, 20)])
def test_no_acceptable_action_is_much_nearer(lti, weights):
    shield, (x, nominal) = SafetyFilter(lti, weights=weights), plants.cases(lti, 80)
    grid = np.stack(np.meshgrid(*[np.linspace(-2.5, 2.5, 101)] * 2), -1).reshape(-1, 2)
    scale = np.sqrt(np.array(weights or (1, 1)) / max(weights or (1,)))
    for state, wanted, action in zip(x, nominal, shield(x, nominal), strict=True):
        others = grid[~shield.detail(state, grid).intervened]
        least = np.linalg.norm((others - wanted) * scale, axis=1).min(initial=np.inf)
        assert np.linalg.norm((action - wanted) * scale) <= least + 0.02


@pytest.mark.parametrize("name", ["noisy", "obstacle", "polytope", "continuous"])
def test_single_batched_and_detailed_calls_give_the_same_bits(name):
    shield, (x, nominal) = plants.shield(name), plants.cases(plants.certificate(name), 333, reach=2)
    x[::3] *= 1.3
    nominal[::7, 0] = np.nan
    batch, singles = shield.detail(x, nominal), [shield.detail(*pair) for pair in zip(x, nominal, strict=True)]
    for together, apart in zip(batch, zip(*singles, strict=True), strict=True):
        assert np.array_equal(together, apart)
    assert np.array_equal(shield(x, nominal), batch.action)
    assert np.array_equal([shield(*pair) for pair in zip(x, nominal, strict=True)], batch.action)


def test_statuses(lti):
    shield, edge = SafetyFilter(lti), plants.edge_states(lti, np.random.default_rng(0), 50)
    passed, clipped = shield.detail([0, 0], [0.3, -1]), shield.detail([0, 0], [9, -1])
    assert passed[1:] == ("passed", False, pytest.approx(lti.barrier([0, 0])), True)
    assert (passed.action.tolist(), clipped.action.tolist()) == ([0.3, -1], [2.5, -1])
    assert (clipped.status, clipped.intervened) == ("clipped", True)
    assert "projected" in shield.detail(edge, 9 * edge).status


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_non_finite_action_gets_the_controller_and_a_non_finite_state_raises(lti, bad):
    shield = SafetyFilter(lti)
    result = shield.detail([0.4, 0.2], [0.0, bad])
    assert (result.status, result.intervened, result.guaranteed) == ("invalid_action", True, True)
    assert result.action == pytest.approx(lti.control([0.4, 0.2]), abs=1e-12)
    for x in ([0, bad], [[0, 0]] * 200 + [[bad, 0]]):
        with pytest.raises(InputError, match="not finite"):
            shield(x, [0, 0])


@pytest.mark.parametrize(("name", "mode"), [("quartic", "minimal"), ("quartic", "smooth"), ("continuous", "boundary")])
def test_outside_the_set_it_steers_back_and_says_so(name, mode):
    certificate, shield = plants.certificate(name), plants.shield(name, mode=mode)
    problem, x = certificate.problem.with_dt(0.05), 1.5 * plants.cases(certificate, 50)[0]
    x = x[~certificate.contains(x)]
    outward, returned = 2 * np.sign(x), False
    assert (shield.detail(x, outward).status == "outside").all()
    for _ in range(80):
        x = plants.path(problem, x, shield(x, outward), [None], substeps=2)[-1]
        returned |= certificate.contains(x)
    assert returned.all()


@pytest.mark.parametrize("size", [3, 1e30, 1e308])
def test_a_far_state_gets_an_admissible_action_and_no_guarantee(lti, size):
    x = size * np.array([[1, 1], [1, -1], [0, -1]])
    for shield in (SafetyFilter(lti), plants.shield("polytope")):
        result = shield.detail(x, [1, 1])
        assert plants.admissible(shield.certificate.problem, result.action).all()
        assert (result.status == "outside").all()
        assert not result.guaranteed.any()


def test_a_state_within_the_noise_of_the_set_is_not_called_outside():
    assert plants.certificate("noisy").barrier([0, 1.015]) < 0
    statuses = plants.shield("noisy").detail([[0, 1.015], [0, 1.03]], [0, 2]).status
    assert statuses.tolist() == ["projected", "outside"]


@pytest.mark.parametrize("gain", ["0", "1e-10"])
def test_a_vanishing_constraint_row_falls_back_to_the_controller(gain):
    problem = Problem(**plants.PLANE, inputs={"a": (-1, 1)}, dynamics=[f"p + {gain}*a", "a*q"], dt=0.05)
    result = SafetyFilter(plants.claimed(problem, plants.DISC, ["0.25"]), verify=False).detail([0.999, 0], [1])
    assert result.status == "fallback"
    assert result.action == pytest.approx([0.25])


def test_smooth_mode_limits_the_decay_and_so_the_jumps():
    certificate, jumps = plants.certificate("quartic"), {}
    for key, shield in {
        "minimal": plants.shield("quartic"),
        "smooth": plants.shield("quartic", mode="smooth", decay=0.1),
    }.items():
        states, actions = [np.zeros(2)], []
        for _ in range(40):
            actions.append(shield(states[-1], [2, 2]))
            states.append(advance(certificate, states[-1], actions[-1]))
        barrier, jumps[key] = certificate.barrier(states), abs(np.diff(actions, axis=0)).max()
        assert (barrier[1:] >= 0.9 * barrier[:-1]).all() == (key == "smooth")
    assert jumps["smooth"] < 0.7 * jumps["minimal"]


@pytest.mark.parametrize("mode", ["relaxed", "boundary"])
def test_the_papers_programs(continuous, mode):
    """Against CVXPY, with the barrier's gradient by central differences."""
    import cvxpy

    shield, (x, nominal) = SafetyFilter(continuous, mode=mode), plants.cases(continuous, 25)
    result, u = shield.detail(x, nominal), cvxpy.Variable(2)
    assert 0 < result.intervened.sum() < len(x)
    for state, wanted, action, barrier in zip(x, nominal, result.action, result.barrier, strict=True):
        gradient = (continuous.barrier(state + 1e-5 * np.eye(2)) - continuous.barrier(state - 1e-5 * np.eye(2))) / 2e-5
        rate, constraints = gradient @ (continuous.problem.evaluate(state, [0, 0]) + u), [u >= -2.5, u <= 2.5]
        if mode == "relaxed":
            constraints.append(rate + continuous.multiplier(state) * barrier >= 0)
        elif barrier <= 1e-3:
            constraints.append(rate >= 0)
        cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(u - wanted)), constraints).solve(solver="CLARABEL")
        assert action == pytest.approx(u.value, abs=1e-3)


def test_any_array_layout_is_read_and_none_is_written(lti):
    shield, (x, nominal) = SafetyFilter(lti), plants.cases(lti, 12, reach=2)
    x, nominal = (array.astype(np.float32).astype(float) for array in (x, nominal))
    expected = shield(x, nominal)
    x.flags.writeable = nominal.flags.writeable = False
    layouts = (
        np.asfortranarray,
        np.ndarray.tolist,
        np.float32,
        lambda a: a.astype(">f8"),
        lambda a: a.repeat(2, -1)[..., ::2],
    )
    for layout in layouts:
        assert np.array_equal(shield(layout(x), layout(nominal)), expected)
        assert np.array_equal(shield(layout(x[0]), layout(nominal[0])), expected[0])
    assert np.array_equal(shield(x.reshape(3, 4, 2), nominal.reshape(3, 4, 2)), expected.reshape(3, 4, 2))
    assert np.array_equal(shield(x, nominal[5])[5], expected[5])
    assert shield(x[:1], nominal[:1]).shape == (1, 2)
    assert shield.detail(x[:0], nominal[:0]).action.shape == (0, 2)
    assert plants.shield("far")([5000, 0.5], 1.0).tolist() == [1.0]


@pytest.mark.parametrize(
    ("x", "nominal", "message"),
    [
        ([0, 0, 0], [0, 0], r"state of shape \(2,\)"),
        ([0, 0], [0], r"nominal action of shape \(2,\)"),
        (np.zeros((3, 2)), np.zeros((4, 2)), "one per state"),
        ("up", [0, 0], "arrays of numbers"),
    ],
)
@pytest.mark.parametrize("solver", ["auto", "osqp"])
def test_bad_calls(x, nominal, message, solver):
    with pytest.raises(InputError, match=message):
        plants.shield("quartic", solver=solver)(x, nominal)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("quartic", {"mode": "relaxed"}, "without dt"),
        ("continuous", {"mode": "minimal"}, "with dt"),
        ("quartic", {"mode": "gentle"}, "'minimal' and 'smooth'"),
        ("quartic", {"decay": 0.5}, "mode='smooth'"),
        ("quartic", {"mode": "smooth", "decay": 2}, "at most 1"),
        ("quartic", {"weights": [1, 0]}, "positive number"),
        ("quartic", {"weights": [1]}, "for each input"),
        ("quartic", {"solver": "mosek"}, "'osqp'"),
    ],
)
def test_bad_options(name, options, message):
    with pytest.raises(InputError, match=message):
        SafetyFilter(plants.certificate(name), verify=False, **options)


def test_an_unchecked_proof_is_never_taken_as_proved(lti):
    forged = dataclasses.replace(lti, claim=dataclasses.replace(lti.claim, barrier=lti.claim.barrier + 1))
    with pytest.raises(ProofError):
        SafetyFilter(forged)
    assert not SafetyFilter(forged, verify=False).detail([0, 0], [0, 0]).guaranteed
    assert SafetyFilter(cbc_envs.certificate("lti", verify=False)).detail([0, 0], [0, 0]).guaranteed


def test_copies_and_threads_keep_the_options(lti):
    shield, (x, nominal) = SafetyFilter(lti, mode="smooth", decay=0.05, weights=[1, 3]), plants.cases(lti, 2000)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: shield(x, nominal), range(8)))
    results += [other(x, nominal) for other in (pickle.loads(pickle.dumps(shield)), copy.deepcopy(shield))]
    assert all(np.array_equal(result, results[0]) for result in results)
    assert not np.array_equal(SafetyFilter(lti)(x, nominal), results[0])


def test_filtering_imports_no_solver():
    script = """
import sys, cbc_envs, cbc_filter
cbc_filter.SafetyFilter(cbc_envs.certificate("lti"))([0, 0], [9, 9])
print(*{"cvxpy", "clarabel", "osqp", "torch", "cbc_filter.synthesis"} & set(sys.modules))
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.strip() == ""
    )
