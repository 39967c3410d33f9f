import math
import random
from fractions import Fraction

import numpy as np
import pytest
import sympy

from cbc_filter import InputError
from cbc_filter.problem.document.plain import as_text
from cbc_filter.problem.evaluator import Evaluator
from cbc_filter.problem.language.parser import Parser, Scope

x, y = sympy.symbols("x y")


def parse(text):
    return Parser(text, Scope({"x": x, "y": y})).expression()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -(x**2)),
        ("2^3^2", 512),
        ("2**-1*x", x / 2),
        ("1/2/x", 1 / (2 * x)),
        ("x - y - 1", x - y - 1),
        ("x² \u2212 y⁻¹", x**2 - 1 / y),
        ("3\u00d7x·y", 3 * x * y),
        ("0.1 + .2 + 1. + 1_000 + 1E-3", Fraction("1001.301")),
        ("π", Fraction("3.141592653589793")),
        ("sqrt(2)", Fraction("1.4142135623730950")),
        ("sqrt(4*x) + 8^(1/3) + cos(0)", 2 * sympy.sqrt(x) + 3),
        ("|x - |y||", sympy.Abs(x - sympy.Abs(y), evaluate=False)),
    ],
)
def test_reads(text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", r"operator is missing at column 2 .* 2\*x"),
        ("x(y + 1)", "operator is missing"),
        ("1,5*x", "comma .* point"),
        ("1 000", "two numbers"),
        ("1.2.3", "two numbers"),
        ("sinn(x)", 'Did you mean "sin"'),
        ("X", 'Did you mean "x"'),
        ("sin x", "needs brackets"),
        ("e^x", r"exp\(x\)"),
        ("np.sin(x)", "no prefix"),
        ("(x", "closing"),
        ("x)", "stray"),
        ("x +", "missing at the end"),
        ("x^y", "exponent .* varies"),
        ("1/(x - x)", "divides by zero"),
        ("sqrt(-1)", "no real value"),
        ("log(0)", "no real value"),
        ("x = y", "right-hand side"),
        ("__import__('os')", "cannot read"),
        ("x\x1b[2J", r"\\x1b"),
    ],
)
def test_refuses(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


def random_expression(rng, depth):
    """Text, and its value at x = 0.3, y = 0.7 by Python's own arithmetic."""
    if depth == 0:
        return rng.choice([("x", 0.3), ("y", 0.7), ("2.5", 2.5), ("3", 3)])
    (a, p), (b, q) = random_expression(rng, depth - 1), random_expression(rng, rng.randrange(depth))
    return rng.choice(
        [
            (f"({a} + {b})", p + q),
            (f"({a} - {b})", p - q),
            (f"{a}*{b}", p * q),
            (f"({a})/(1 + ({b})^2)", p / (1 + q**2)),
            (f"(-({a})**2)", -(p**2)),
            (f"(2 + sin({a}))^(-2/3)", (2 + math.sin(p)) ** (-2 / 3)),
            (f"tanh({a})*exp(x*y)", math.tanh(p) * math.exp(0.21)),
            (f"atan({a})*2^x", math.atan(p) * 2**0.3),
            (f"ln(1 + abs({a}))", math.log(1 + abs(p))),
        ]
    )


def test_parsing_printing_and_evaluating_agree_with_python():
    rng, point = random.Random(0), np.array([0.3, 0.7])
    for _ in range(200):
        text, value = random_expression(rng, 3)
        function = Evaluator([parse(text), parse(as_text(parse(text)))], [x, y])
        np.testing.assert_allclose([function(point), function(point[None])[0]], value, atol=1e-12, err_msg=text)
