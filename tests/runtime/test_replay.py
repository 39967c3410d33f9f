"""The fast bound against its exact replay, and both against accurate simulation, on seeded random plants."""

import warnings
from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import cbc_envs
from cbc_filter import InputError, Problem, SafetyFilter
from cbc_filter.compiler.graph import variables
from cbc_filter.compiler.interpreter import interpret
from cbc_filter.runtime import ExactStepBound
from cbc_filter.runtime.bound import step as fast
from cbc_filter.runtime.bound.barrier import held_step
from cbc_filter.runtime.model import ScaledModel
from tests.runtime import plants

SEEDS = range(12)


@cache
def random_plant(seed):
    """Every third turns far in a period, and every fourth is an update map."""
    rng = np.random.default_rng(seed)
    names = ["p", "q", "r"][: 2 + seed % 5 // 3]
    turning, discrete = seed % 3 == 0, seed % 4 == 1

    def number(size):
        return f"({rng.uniform(-size, size):.3f})"

    def equation():
        a, b = rng.choice(names, 2)
        curved = rng.choice([f"{b}*a", f"{a}*{b}", f"sin({a})", f"{a}^3"][: 2 if turning else 4])  # short series
        linear = " + ".join(f"{number(1)}*{name}" for name in names)
        return f"{linear} + {number(0.4)}*{curved} + {number(1)}*k*a + {number(0.1)}*w*(1 + {b}/2)"

    equations = [equation() for _ in names]
    if turning:
        rate = rng.choice(["6", "(6 + a)", "5*a"])
        equations[:2] = f"({equations[0]})/4 + {rate}*q", f"({equations[1]})/4 - {rate}*p"
    steps = [f"{name} + ({each})/20" for name, each in zip(names, equations, strict=True)]
    ball = " + ".join(f"{name}^2" for name in names)
    problem = Problem(
        states=names,
        inputs={"a": (-1, 1.2)},
        disturbances={"w": (-0.2, 0.3), "k": (0.95, 1.05)},
        noise={name: round(rng.uniform(0, 0.01), 4) for name in names[: seed % 2 + 1]},
        safe=[*(f"-1.2 <= {name} <= 1.1" for name in names), f"p + {number(0.5)}*q^2 <= 0.8", "q - p <= 1.1"],
        initial=f"{ball} <= 0.001",
        **({"update": steps} if discrete else {"dynamics": equations, "dt": 0.3 if turning else 0.06}),
    )
    return plants.claimed(problem, f"0.7 - ({ball}) - p^4 + {number(0.3)}*p*q", ["0"])


def fast_bound(certificate, x, u):
    """The filter's margin, its tube test, and the ends of its enclosure in the user's units."""
    model = ScaledModel(certificate)
    step, state, action = fast.StepBound(model, certificate.problem.dt), variables(model.n), variables(model.m)
    margin, _, clear = held_step(step, state, action)
    centre, generators, _, _ = step.predict(model.z(state), model.v(action))
    extent = [sum((abs(q[i]) for q in generators), step.radius[i]) for i in range(model.n)]
    given = dict(zip([*state, *action], np.hstack([x, u]).T, strict=True))
    margin, clear, *rest = interpret([margin, clear.sign, *centre, *extent], given)
    centre, extent = np.split(np.array(rest).T, 2, axis=1)
    return margin, clear >= 0, *(model.centre + model.radius * (centre + sign * extent) for sign in (-1, 1))


def decisions(certificate, count):
    """Seen states near the boundary and deep inside, and the filter's answers, which often lie on its bound."""
    x, nominal = plants.cases(certificate, count, reach=1.2)
    x[::2] = x.mean(0) + (x[::2] - x.mean(0)) * 0.8
    with warnings.catch_warnings(action="error"):
        result = SafetyFilter(certificate, verify=False).detail(x, nominal)
    return x, result.action, np.isin(result.status, ["passed", "clipped", "projected"])


def hold_fast_to_exact(certificate, x, u, accepted):
    replays = list(map(ExactStepBound(certificate), x, u))
    assert accepted.sum() >= len(x) / 4
    assert all(replay.safe for replay, taken in zip(replays, accepted, strict=True) if taken)
    for replay, margin, clear, low, high in zip(replays, *fast_bound(certificate, x, u), strict=True):
        if clear:
            assert replay.tube
            assert margin <= replay.margin
            assert (low <= replay.low).all() and (replay.high <= high).all()
            assert (high - low <= 1.5 * (replay.high - replay.low)).all()  # the replay is no easy thing to beat
    return replays


def worst_paths(problem, x, u, rng):
    """Paths from each corner of the noise, under disturbances that jump between their ends."""
    corners = np.array(list(product(*problem.disturbances.values())), float)
    starts = x + np.array(list(set(product(*((-float(each), float(each)) for each in problem.noise)))))
    states = np.repeat(starts, 2 * len(corners), axis=0)
    first = np.tile(corners, (2 * len(starts), 1))
    second = np.where(rng.random((len(first), 1)) < 0.6, first, rng.permutation(first))
    if problem.discrete:
        return problem.evaluate(states, u, first)[None]
    visited, half = [], float(problem.dt) / 2
    for winds in (first, second):

        def rate(_, flat, winds=winds, shape=states.shape):
            return problem.evaluate(flat.reshape(shape), u, winds).ravel()

        times = np.linspace(0, half, 12)
        run = solve_ivp(rate, (0, half), states.ravel(), "DOP853", times, rtol=1e-11, atol=1e-12)
        visited.extend(run.y.T.reshape(-1, *states.shape))
        states = visited[-1]
    return np.array(visited)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_fast_bound_holds_the_exact_one_and_that_holds_the_plant(seed):
    certificate, rng = random_plant(seed), np.random.default_rng(seed)
    x, u, accepted = decisions(certificate, 16)
    filled = 0.0
    for state, action, replay in zip(x, u, hold_fast_to_exact(certificate, x, u, accepted), strict=True):
        if replay.tube:
            visited = worst_paths(certificate.problem, state, action, rng)
            ends = visited[-1]
            assert certificate.problem.discrete or certificate.problem.is_safe(visited).all()
            assert ((replay.low <= ends) & (ends <= replay.high)).all()
            assert certificate.barrier(ends).min() >= replay.margin
            filled = max(filled, (np.ptp(ends, axis=0) / (replay.high - replay.low)).max())
    assert filled > 0.4  # so a bound that was too small by half would show


@pytest.mark.parametrize("name", ["lti", "pendulum_v1", "cartpole"])
def test_the_decisions_of_a_shipped_filter_replay(name):
    certificate = cbc_envs.certificate(name)
    hold_fast_to_exact(certificate, *decisions(certificate, 12))


def test_a_fast_bound_that_forgets_an_error_is_caught(monkeypatch):
    monkeypatch.setattr(fast, "model_error", lambda model: np.zeros(model.n))
    certificate = random_plant(2)
    with pytest.raises(AssertionError):
        hold_fast_to_exact(certificate, *decisions(certificate, 16))


def test_the_replay_refuses_what_is_unsafe():
    jump = ExactStepBound(plants.certificate("obstacle"))([0.2, 0.0], [4.0, 0.0])
    assert not jump.tube and not jump.safe
    outward = ExactStepBound(plants.certificate("quartic"))([0.98, 0.0], [1.5, 0.0])
    assert outward.tube and not outward.safe


@pytest.mark.parametrize(
    ("x", "u", "message"),
    [([0], [0, 0], "state"), ([np.nan, 0], [0, 0], "state"), ([0, 0], "ab", "action"), ([0, 0], [0, 3], "limits")],
)
def test_bad_input_is_named(x, u, message):
    with pytest.raises(InputError, match=message):
        ExactStepBound(plants.certificate("quartic"))(x, u)


def test_continuous_feedback_has_no_step():
    with pytest.raises(InputError, match="dt or an update map"):
        ExactStepBound(plants.certificate("continuous"))


def test_the_radius_covers_a_disturbance_that_resonates():
    """For e' = A e + b w, the worst |e_i(h)| is |exp(A h)| e0 plus the integral of |exp(A t) b|_i, in closed form."""
    dynamics = {"dynamics": ["10*q - p", "a + w - 10*p - q"], "inputs": {"a": (-1, 1)}, "dt": 1}
    problem = Problem(**plants.PLANE, **dynamics, disturbances={"w": (-0.2, 0.2)}, noise={"p": 0.01, "q": 0.03})
    certificate, t = plants.claimed(problem, plants.DISC, ["0"]), np.linspace(0, 1, 100_001)
    sin, cos = np.exp(-t) * abs(np.sin(10 * t)), np.exp(-t) * abs(np.cos(10 * t))
    worst = np.array([[cos[-1], sin[-1]], [sin[-1], cos[-1]]]) @ [0.01, 0.03] + 0.2 * np.trapezoid([sin, cos], t)
    _, _, low, high = fast_bound(certificate, np.zeros((1, 2)), np.zeros((1, 1)))
    replay = ExactStepBound(certificate)([0, 0], [0])
    for radius in ((high[0] - low[0]) / 2, (replay.high - replay.low) / 2):
        assert (worst <= radius).all() and (radius < 1.4 * worst).all()
