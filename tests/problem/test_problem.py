import copy
import dataclasses
import json
import pickle
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import sympy

from cbc_filter import InputError, Problem

STORED = Path(__file__).with_name("stored_problem.toml")
x, y, u = sympy.symbols("x y u")


def plant(**changes):
    given = {
        "states": ["x", "y"],
        "inputs": {"u": [-1, 1]},
        "dynamics": ["y", "u"],
        "safe": ["-1 <= x <= 1", "-2 <= y <= 2"],
        "initial": ["x^2 + y^2 <= 0.01"],
    }
    return Problem(**given | changes)


def test_the_stored_file_keeps_its_meaning():
    problem = Problem.load(STORED)
    theta, omega, left, right, wind, mass = sympy.symbols("theta omega left right wind mass")
    quarter = Fraction("3.141592653589793") / 4
    assert (problem.name, problem.dt, problem.discrete) == ("stored", Fraction(1, 50), False)
    assert dict(problem.inputs) == {"left": (-2, 2), "right": (Fraction(-1, 3), Fraction(5, 2))}
    assert list(problem.disturbances) == ["wind", "mass"]
    assert problem.noise == (Fraction(1, 1000), 0)
    assert problem.dynamics == (omega, sympy.Rational(981, 100) * sympy.sin(theta) + (left + right) / mass + wind)
    assert problem.box == ((-quarter, quarter), (-8, 8))
    assert problem.initial_box == ((Fraction(-1, 10), Fraction(1, 10)), (0, 0))
    assert [part.tolist() for part in problem.input_polytope] == [[[-1, -1]], [3]]


def test_copies_are_equal_and_frozen():
    problem = Problem.load(STORED)
    through_json = Problem.from_dict(json.loads(json.dumps(problem.to_dict())))
    assert len({problem, through_json, pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)}) == 1
    assert problem.with_dt(0.01) != problem == problem.with_dt(None).with_dt("1/50")
    problem.to_dict()["inputs"]["left"][0] = -100
    assert Problem.from_dict(problem.to_dict()) == problem
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.dt = 1


def test_sympy_objects_say_the_same_as_text():
    p, v, a = sympy.symbols("x y u", real=True)
    built = Problem(
        states=sympy.Matrix([p, v]),
        inputs={a: np.array([-1, 1], np.float32)},
        dynamics=sympy.Matrix([v / (2 + p) ** 2 - 0.1 * p, a * sympy.exp(-p) - sympy.pi * sympy.sqrt(p + 3) / 3]),
        safe=[sympy.Abs(p) <= 1, (v > -2) & (v < 2)],
        initial=p**2 + v**2 <= Fraction(1, 100),
    )
    written = plant(dynamics=["y/(2 + x)^2 - 0.1*x", "u*exp(-x) - pi*sqrt(x + 3)/3"])
    assert built.dynamics == written.dynamics
    assert (set(built.safe), built.initial, built.inputs) == (set(written.safe), written.initial, written.inputs)


def test_an_update_may_use_its_period():
    problem = plant(dynamics=None, update=["x + dt*y", "y + dt*u"], dt=0.1)
    assert problem.discrete
    assert problem.with_dt(0.5).dynamics == (x + y / 2, y + u / 2)
    assert plant(dynamics=None, update=["y", "u"]).dt is None


def test_evaluates_points_and_batches():
    problem, rng = Problem.load(STORED), np.random.default_rng(0)
    states, action, d = rng.normal(size=(9000, 2)), np.array([1.0, 0.5]), np.array([0.1, 0.9])
    expected = np.c_[states[:, 1], 9.81 * np.sin(states[:, 0]) + 1.5 / 0.9 + 0.1]
    np.testing.assert_allclose(problem.evaluate(states, action, d), expected, atol=1e-14)
    np.testing.assert_allclose(problem.evaluate(states[0], action, d), expected[0])
    assert problem.evaluate([0, 0], action).tolist() == [0, 1.5]
    assert problem.is_safe([[0.7, 100], [0.8, 0], [np.nan, 0]]).tolist() == [True, False, False]
    assert np.isnan(plant(dynamics=["sqrt(x + 1)", "u"]).evaluate([-2, 0], [0])[0])
    with pytest.raises(InputError, match="shape"):
        problem.evaluate([0, 0, 0], action)


@pytest.mark.parametrize(
    ("safe", "box"),
    [
        (["x^2 + y^2 <= 3"], [[-(3**0.5), 3**0.5]] * 2),
        (["x^2 + y^2 <= 1", "-10 <= x <= 0.5"], [[-1, 0.5], [-1, 1]]),
        (["x^4 + y^4 <= 16"], [[-2, 2]] * 2),
        (["(x/1e4)^4 + (y/1e-3)^4 <= 1"], [[-1e4, 1e4], [-1e-3, 1e-3]]),
        (["abs(x) + abs(y)/2 <= 1"], [[-1, 1], [-2, 2]]),
        (["y >= x^2 - 1", "y <= 3"], [[-2, 2], [-1, 3]]),
        (["x^2 + y^2 <= 4", "(x - 1)^2 + y^2 >= 0.25"], [[-2, 2]] * 2),
        (["x^2 + 1.98*x*y + y^2 <= 0.0199"], [[-1, 1]] * 2),
    ],
)
def test_the_box_is_tight_and_rounded_outward(safe, box):
    found, box = np.array(plant(safe=safe, initial=["x == 0", "y == 0"]).box, float), np.array(box)
    excess = (found - box) * [-1, 1] / np.ptp(box, axis=1, keepdims=True)
    assert (excess >= 0).all()
    assert (excess < 2e-4).all()


def test_a_set_far_from_the_origin():
    problem = plant(safe="(x - 1e6)^4 + (y + 300)^4 <= 1", initial=["x = 1e6", "y = -300"])
    np.testing.assert_allclose(np.array(problem.box, float), [[1e6 - 1, 1e6 + 1], [-301, -299]], atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("safe", "box"),
    [
        (["a^4 + b^4 <= 1"], [[-1, 1], [-1, 1]]),
        (["|a + b| <= 1", "|a - 2*b| <= 2"], [[-4 / 3, 4 / 3], [-1, 1]]),
        (["b >= a^2 - 1", "b <= 3 - a^2"], [[-(2**0.5), 2**0.5], [-1, 3]]),
    ],
)
def test_units_and_offsets_do_not_matter(safe, box):
    shifted = {"a": "(x + 0.005)/1e-4", "b": "(y - 1e8)/1e5"}
    problem = plant(definitions=shifted, safe=safe, initial="a^4 + b^4 <= 1e-4", dynamics=["1/(a + 2)", "u"])
    found = (np.array(problem.box, float) - [[-0.005], [1e8]]) / [[1e-4], [1e5]]
    np.testing.assert_allclose(found, box, atol=1e-3)


@pytest.mark.parametrize("safe", ["x <= 1", "x^2 <= 1", "y >= x^2 - 1", "x*y <= 1", "abs(x - y) <= 1"])
def test_an_unbounded_set_asks_for_a_region(safe):
    problem = plant(safe=safe)
    with pytest.raises(InputError, match=r"unbounded.*region"):
        _ = problem.box
    assert np.abs(np.array(plant(safe=safe, region="x^2 + y^2 <= 4").box, float)).max() <= 2


@pytest.mark.parametrize(
    "initial",
    ["x^2 + y^2 <= 0.01", "(x - 0.1)^2 + y^2 <= 0", "x^2 + y^2 == 0.25", ["3*x + y == 0.1", "|y| <= 0.2"]],
)
def test_samples_lie_in_the_initial_set_however_thin(initial):
    problem = plant(initial=initial)
    points = problem.sample_initial(np.random.default_rng(0), 50)
    assert points.shape == (50, 2)
    assert problem.is_initial(points).all()
    assert not problem.is_initial([0.9, 0.9])
    assert (np.ptp(points, axis=0) >= np.ptp(np.array(problem.initial_box, float), axis=1) / 2).all()


def test_samples_a_ball_of_twelve_dimensions():
    names = [f"x{i}" for i in range(12)]
    ball = " + ".join(f"{name}^2" for name in names)
    problem = plant(states=names, dynamics=["u"] * 12, safe=f"{ball} <= 4", initial=f"{ball} <= 1")
    squares = (problem.sample_initial(np.random.default_rng(0), 300) ** 2).sum(1)
    assert squares.max() <= 1
    assert squares.mean() == pytest.approx(12 / 14, abs=0.04)  # n / (n + 2) for a uniform ball


@pytest.mark.parametrize(
    ("dynamics", "safe"),
    [
        ("sqrt(x + 1)", "|x| <= 1"),
        ("sqrt(1 - x^2)", "|x| <= 1"),
        ("1/(x^2 + 1e-12)", "|x| <= 1"),
        ("1/(1 + exp(40*x))", "|x| <= 1"),
        ("1/((x - 0.5)^2 + y^2)", "(x - 0.5)^2 + y^2 >= 0.01"),
        ("tan(1.57*x)", "|x| <= 1"),
    ],
)
def test_accepts_what_has_a_value_on_the_safe_set(dynamics, safe):
    problem = plant(dynamics=[dynamics, "u"], safe=[safe, "|y| <= 1"])
    assert np.isfinite(problem.evaluate([0, 0], [0])).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics": ["1/x", "u"]}, r"dynamics.x: .*denominator can vanish"),
        ({"dynamics": ["x/x", "u"]}, "denominator can vanish"),
        ({"dynamics": ["0*(1/(x + 1))", "u"]}, "near x = -1:"),
        ({"dynamics": ["1/((x - 0.3)^2 + y^2)", "u"]}, "denominator can vanish"),
        ({"dynamics": ["1/(1 + cos(4*x))", "u"]}, "denominator can vanish"),
        ({"dynamics": ["sqrt(x)^2", "u"]}, "can be negative"),
        ({"dynamics": ["log(x + 1)", "u"]}, "zero or negative"),
        ({"dynamics": ["tan(y)", "u"]}, r"near y = -?1.5708: it has a pole"),
        ({"dynamics": ["y", "u/m"], "parameters": {"m": [0, 1]}}, "near m = 0"),
        ({"dynamics": ["y"]}, "one entry for each state"),
        ({"dynamics": [sympy.Function("f")(x), u]}, "cannot use SymPy's f"),
        ({"dynamics": [sympy.Symbol("x + y"), u]}, "cannot be a name"),
        ({"update": ["y", "u"]}, "exactly one of"),
        ({"inputs": {"u": [1, -1]}}, r"inputs.u: the limits are reversed. Write \[-1, 1\]"),
        ({"inputs": {"u": [0, np.inf]}}, "inputs.u: inf is not a finite"),
        ({"inputs": {"u": [0, "x"]}}, "not constant"),
        ({"inputs": {"x": [0, 1]}}, "already declared in states"),
        ({"input_set": "u >= 2"}, "sets.input: .* is empty"),
        ({"input_set": "u <= x"}, "uses x"),
        ({"safe": ["1 <= x <= -1"]}, "sets.safe: the safe set is empty"),
        ({"safe": ["x^4 + y^4 <= -1"]}, "is empty"),
        ({"safe": ["x + y >= 1", "x + y <= 0"]}, "is empty"),
        ({"safe": ["0 <= x <= 0"]}, "no interior"),
        ({"safe": ["x == 0"]}, "no interior"),
        ({"safe": ["-1 <= x >= 1"]}, "mixes"),
        ({"safe": ["x^2/x <= 1"]}, "sets.safe: .*denominator can vanish"),
        ({"initial": ["x^2 + y^2 <= 1.001"]}, "sets.initial: the initial set is not inside the safe set"),
        ({"initial": ["x^2 <= 0.01"]}, "not inside the safe set"),
        ({"safe": ["x^2 + y^2 <= 1", "(x - 0.05)^2 + y^2 >= 1e-6"]}, "not inside the safe set"),
        ({"initial": ["x^2 + y^2 <= -1"]}, "initial set is empty"),
        ({"region": ["x >= 0"]}, "not inside the region"),
        ({"definitions": {"a": "b", "b": "a + 1"}}, "defined by itself"),
        ({"noise": {"x": -1}}, "noise.x: the bound is negative"),
        ({"dt": 0}, "dt: the period must be positive"),
        ({"dt": True}, "dt: cannot use a value of type bool"),
    ],
)
def test_refuses_with_the_key_and_the_cause(changes, message):
    with pytest.raises(InputError, match=message):
        plant(**changes)
