"""Generators are doubles. In exact fractions, what their rounding loses is within the box that comes with them."""

from fractions import Fraction

import numpy as np
import pytest
from flint import arb

from cbc_filter.algebra.numbers import BALLS, above, constants
from cbc_filter.certificate.tubes.generators import merged, product, spread

exact = np.vectorize(Fraction, [object])
upper = np.vectorize(lambda ball: Fraction(above(ball)), [object])


@pytest.mark.parametrize("size", [1.0, 1e-170])
def test_a_product_keeps_its_rounding_its_underflow_and_the_radii_of_its_matrix(size):
    rng = np.random.default_rng(0)
    generators, matrix = size * rng.normal(size=(40, 5)), size * rng.normal(size=(4, 5))
    matrix[3] = 0
    for radius in (0.0, size * 2.0**-20):
        balls = constants(BALLS, matrix)
        balls[0, 0] = arb(matrix[0, 0], radius)
        found, box = product(BALLS, generators, balls)
        edge = exact(matrix)
        edge[0, 0] += Fraction(radius)
        lost = abs(exact(generators) @ edge.T - exact(found)).sum(0)
        assert (lost[:3] > 0).all()
        assert (lost <= upper(box)).all()
        assert box[3] == 0


def test_a_spread_keeps_the_terms_that_its_sum_drops():
    generators = np.array([[1.0, 1.0], *[[2.0**-54, -(2.0**-54)]] * 100])
    assert (upper(spread(BALLS, generators)) >= 1 + Fraction(100, 2**54)).all()


def test_parallel_generators_merge_with_room_for_their_rounding():
    first, second = np.array([[1.0, 1.0]]), np.array([[2.0**-54, 2.0**-54]])
    total, box = merged(BALLS, first, second, np.ones(2))
    assert (total == 1).all()
    assert (upper(box) >= Fraction(1, 2**54)).all()
