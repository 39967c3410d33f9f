"""Conditions are no numbers, and every way of running a graph gives the bits of Python's own floats."""

from itertools import product

import numpy as np
import pytest

from cbc_filter.compiler.graph import TRUE, flags, maximum, minimum, nonnegative, variables, where
from cbc_filter.compiler.interpreter import interpret
from cbc_filter.compiler.program import Program
from cbc_filter.compiler.stage import Stage


def test_neither_a_node_nor_a_condition_has_a_truth_value():
    (a,) = variables(1)
    for value in (a, a + 1, nonnegative(a), TRUE):
        with pytest.raises(TypeError, match="no value until its program runs"):
            bool(value)


def test_conditions_and_numbers_do_not_mix():
    (a,), (flag,) = variables(1), flags(1)
    for mistake in (
        lambda: a + flag,
        lambda: flag * 2,
        lambda: where(a, 1.0, 2.0),
        lambda: flag & a,
        lambda: Stage.of("wrong", (a, flag)),
        lambda: Stage.of("wrong", (flag, a)),
        lambda: Stage.of("wrong", (a + 1, a)),
    ):
        with pytest.raises(TypeError):
            mistake()


def formulas(a, b):
    p, q = nonnegative(a), nonnegative(b)
    choices = [where(condition, 1.0, 2.0) for condition in (p, p & q, p | q, ~p)]
    return [a + b, a - b, a * b, a / b, abs(a), maximum(a, b), minimum(a, b), *choices]


def test_machine_code_and_the_interpreter_agree_with_floats():
    pairs = np.array(list(product([-3.5, -1e-320, 0.1, 1e308, np.inf, -np.inf, np.nan], repeat=2)))
    with np.errstate(all="ignore"):
        expected = np.array([formulas(*pair) for pair in pairs])
    assert expected[-1, -4:].tolist() == [2, 2, 2, 1]  # a NaN is never >= 0
    given, outputs, (done,) = variables(2), variables(expected.shape[1]), flags(1)
    program = Program([], given, outputs, done, [Stage.of("all", (outputs, formulas(*given)), (done, TRUE))])
    many, one = np.empty_like(expected), np.empty_like(expected)
    program.many(np.empty((len(pairs), 0)), pairs, many)
    for pair, row in zip(pairs, one, strict=True):
        program.one(np.empty(0), pair, row)
    interpreted = np.array(interpret(formulas(*given), dict(zip(given, pairs.T, strict=True)))).T
    for found in (one, many, interpreted):
        np.testing.assert_array_equal(found, expected)
