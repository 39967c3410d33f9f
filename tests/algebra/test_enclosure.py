"""Enclosures against mpmath at 60 digits, which shares no code with them."""

import random
from fractions import Fraction

import mpmath
import pytest
import sympy
from flint import fmpq

from cbc_filter.algebra.enclosure import enclose
from cbc_filter.algebra.enclosure_functions import image, interpolant
from cbc_filter.algebra.exact import rational, ring, terms
from cbc_filter.errors import InputError

UNIT = (-1, 1)
ARM = "(3/2 + cos(q))*(1/2) - (1/2 + cos(q)/2)^2*(3/5)"
CART = "(f + w^2*sin(q)/20)/1.1"

# The expression, its ranges, and the largest radius to accept.
CASES = [
    ("15*sin(x) + 3*u", {"x": (-0.6, 0.6), "u": (-2, 2)}, 1e-6),
    ("sin(x)", {"x": (-30, 30)}, 1e-7),
    ("cos(x)", {"x": (1000, 1003)}, 1e-7),
    ("sin(x)", {"x": (-1e6, 1e6)}, 1.1),
    ("sin(x + y)*cos(x - y)", {"x": (-3, 3), "y": (-3, 3)}, 1e-6),
    ("1/x", {"x": (0.1, 10)}, 1e-6),
    ("1/x^3", {"x": (-4, -1)}, 1e-7),
    ("sqrt(x)", {"x": (0, 1)}, 0.01),
    ("sqrt(x - x^2)", {"x": (0, 1)}, 0.02),
    ("sqrt(x^2 + y^2)", {"x": UNIT, "y": UNIT}, 0.1),
    ("sqrt(x - y)", {"x": (2, 3), "y": (0, 1.5)}, 1e-6),
    ("x^(3/2) + x^(-1/3)", {"x": (0.5, 3)}, 1e-6),
    ("tanh(20*x)", {"x": UNIT}, 1e-4),
    ("tanh(x)", {"x": (-1, 3)}, 1e-7),
    ("atan(y/x)", {"x": (5, 20), "y": (-3, 3)}, 1e-6),
    ("log(x)", {"x": (0.01, 1)}, 1e-6),
    ("tan(x)", {"x": (-1.4, 1.4)}, 1e-4),
    ("tan(x)", {"x": (2, 4)}, 1e-5),
    ("x*Abs(x)", {"x": (-2, 3)}, 0.1),
    ("Abs(x)", {"x": (-2, -1)}, 1e-7),
    ("72000000000*exp(-8750/T)*c", {"T": (300, 400), "c": (0, 1)}, 1e-5),
    ("exp(-x^2)", {"x": (-5, 5)}, 1e-6),
    ("exp(-x)", {"x": (0, 1e30)}, 1.1),
    ("1/(x^2 - 2*x + 1.1)", {"x": (-3, 3)}, 0.01),
    ("(u - b*w)/(m*l^2) + sin(q)/l",
     {"u": UNIT, "b": (0, 0.1), "w": UNIT, "m": (0.8, 1.2), "l": (0.9, 1.1), "q": UNIT}, 1e-6),
    (f"(u - (1/2 + cos(q)/2)*v + sin(q)*(2*a*b + b^2) - 9*cos(p + q))/({ARM})",
     {"u": UNIT, "v": UNIT, "p": (-2, 2), "q": (-2, 2), "a": (-3, 3), "b": (-3, 3)}, 1e-3),
    (f"(9.8*sin(q) - {CART}*cos(q))/(2/3 - cos(q)^2/22)", {"f": (-10, 10), "w": (-2, 2), "q": (-0.2, 0.2)}, 1e-6),
    ("p + (q*sin(a) + r*cos(a))*tan(b)", {"p": UNIT, "q": UNIT, "r": UNIT, "a": (-0.6, 0.6), "b": (-0.6, 0.6)}, 1e-6),
    ("(cos(a)*sin(b)*cos(c) + sin(a)*sin(c))*(s + t + u + v)",
     {"a": (-0.6, 0.6), "b": (-0.6, 0.6), "c": UNIT} | dict.fromkeys("stuv", (0, 1)), 1e-4),
    ("1/(a + b + c + d + 4.2)", dict.fromkeys("abcd", UNIT), 2.5),
    ("sqrt(2)*x + pi + E*sin(y)", {"x": UNIT, "y": (1, 1)}, 1e-7),
]  # fmt: skip


def setting(text, ranges):
    symbols = {name: sympy.Symbol(name) for name in ranges}
    values = {}
    for (name, ends), variable in zip(ranges.items(), ring(len(ranges)).gens(), strict=True):
        low, high = (rational(Fraction(str(end))) for end in ends)
        values[symbols[name]] = (low + high) / 2 + (high - low) / 2 * variable
    return sympy.sympify(text, symbols, rational=True), values


def precise(value):
    return mpmath.mpf(int(value.p)) / int(value.q)


def worst_error(expression, values, enclosure, count):
    rng, function, worst = random.Random(0), sympy.lambdify(list(values), expression, "mpmath"), 0
    with mpmath.workdps(60):
        for _ in range(count):
            point = [fmpq(rng.choice([-1024, 0, 1024, *rng.sample(range(-1024, 1025), 5)]), 1024) for _ in values]
            true = function(*(precise(value(*point)) for value in values.values()))
            worst = max(worst, abs(true - precise(enclosure.polynomial(*point))) - precise(enclosure.radius))
    return worst


@pytest.mark.parametrize(("text", "ranges", "radius"), CASES, ids=[case[0][:30] for case in CASES])
def test_is_sound_and_tight(text, ranges, radius):
    expression, values = setting(text, ranges)
    enclosure = enclose(expression, values)
    assert worst_error(expression, values, enclosure, 100) < 1e-50
    assert float(enclosure.radius) <= radius


def random_expression(rng, depth):
    if depth == 0:
        return f"({rng.randint(1, 9)}/4*{rng.choice('xxy')} + {rng.randint(-2, 2)}/3)"
    a, b = random_expression(rng, depth - 1), random_expression(rng, rng.randrange(depth))
    forms = ["({a} + {b})", "({a} - {b})", "{a}*{b}", "{a}/(3 + {b})", "({a})^2", "(4 + {a})^(-2/3)", "sqrt(2 + {a})"]
    forms += [f"{name}({{a}})" for name in ("sin", "cos", "tan", "tanh", "atan", "exp", "Abs")] + ["log(3 + {a})"]
    return rng.choice(forms).format(a=a, b=b)


def test_random_expressions_are_enclosed_or_refused():
    rng, enclosed = random.Random(1), 0
    for _ in range(40):
        ranges = {name: (low := rng.randint(-8, 4) / 8, low + rng.choice([0.125, 0.5, 1])) for name in "xy"}
        expression, values = setting(random_expression(rng, rng.randint(1, 3)), ranges)
        try:
            enclosure = enclose(expression, values)
        except InputError:
            continue
        enclosed += 1
        assert worst_error(expression, values, enclosure, 40) < 1e-50, (expression, ranges)
    assert enclosed >= 30


@pytest.mark.parametrize(
    "function", ["sin", "cos", "exp", "log", "tanh", "atan", fmpq(-2), fmpq(1, 2), fmpq(7, 3)], ids=str
)
@pytest.mark.parametrize("count", [2, 8, 32])
def test_interpolants_and_images_hold_on_a_grid(function, count):
    true = getattr(mpmath, function) if isinstance(function, str) else lambda x: x ** precise(function)
    for low, high in [(fmpq(1, 100), fmpq(9)), (fmpq(3), fmpq(7, 2)), (fmpq(1, 10), fmpq(1))]:
        coefficients, error = interpolant(function, low, high, count)
        bottom, top = image(function, low, high)
        with mpmath.workdps(70):
            for angle in mpmath.linspace(0, mpmath.pi, 67):
                value = true(precise(low + high) / 2 + precise(high - low) / 2 * mpmath.cos(angle))
                series = sum(precise(c) * mpmath.cos(k * angle) for k, c in enumerate(coefficients))
                assert abs(value - series) <= precise(error)
                assert precise(bottom) - 1e-60 <= value <= precise(top) + 1e-60


@pytest.mark.parametrize("work", [0, 500, 5000])
def test_stays_sound_when_its_work_runs_out(monkeypatch, work):
    expression, values = setting("sin(x*y) + tan(x)^2/(3 + y^2 + cos(x)) + y", {"x": UNIT, "y": (0, 2)})
    monkeypatch.setattr("cbc_filter.algebra.enclosure._WORK", work)
    enclosure = enclose(expression, values)
    assert float(enclosure.radius) > 1e-3
    assert worst_error(expression, values, enclosure, 100) < 1e-50


def test_a_polynomial_is_exact():
    expression, values = setting("x^3/3 - x*y + 1/7", {"x": (0, 3), "y": UNIT})
    x, y = values.values()
    enclosure = enclose(expression, values)
    assert (enclosure.polynomial, enclosure.radius) == (x**3 / 3 - x * y + fmpq(1, 7), 0)


@pytest.mark.parametrize(
    "text", ["sin(x)*cos(y) + u/(2 + cos(x))", "tan(x) + tanh(x + y^3 - u)", "sin(sin(x) - x*y^2)"]
)
def test_odd_stays_odd(text):
    polynomial = enclose(*setting(text, dict.fromkeys("xyu", UNIT))).polynomial
    assert {sum(monomial) % 2 for monomial in terms(polynomial)} == {1}


def test_affine_stays_affine():
    polynomial = enclose(*setting("(u*cos(x) + x)/(2 + sin(x))", {"x": (-3, 2), "u": (0, 5)})).polynomial
    assert polynomial.degrees()[1] == 1


@pytest.mark.parametrize(
    ("text", "ends", "message"),
    [
        ("1 + 1/x", (0, 1), "1/x: its denominator may vanish"),
        ("1/(x^2 - 2*x + 1)", (-3, 3), "denominator may vanish"),
        ("1/(1 + cos(x))", (0, 4), "denominator may vanish"),
        ("sqrt(x)", (-1e-30, 1), r"sqrt\(x\): the root's argument may be negative"),
        ("log(x)", (0, 1), "zero or negative"),
        ("tan(x)", (0, 1.5708), r"tan\(x\): it may meet a pole"),
        ("tan(x)", (-7, 7), "pole"),
        ("exp(exp(x))", (0, 100), "too large"),
        ("floor(x)", UNIT, "cannot enclose floor"),
    ],
)
def test_refuses_what_has_no_bound(text, ends, message):
    with pytest.raises(InputError, match=message):
        enclose(*setting(text, {"x": ends}))
