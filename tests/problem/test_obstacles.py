import copy
import dataclasses
import pickle

import numpy as np
import pytest

from cbc_filter import InputError
from cbc_filter.obstacles import Balls, Boxes, Grid

EXAMPLES = [
    Balls([[0, 0], [4, 0]], [1, 0.5], 0.3),
    Boxes([[0, 0, 0]], [[1, 2, 3]]),
    Grid([[0, 1], [1, 1]], 0.5, [1, 1]),
    Balls([], []),
]


def test_distances_by_hand():
    balls, boxes, grid, nothing = EXAMPLES
    assert balls.distance([[0, 3], [3, 0], [0.5, 0]]).tolist() == [2, 0.5, 0]
    assert boxes.distance([[4, 6, 1], [0.5, 1, 1]]).tolist() == [5, 0]
    assert grid.distance([[1.25, 1.25], [1.25, 1.75], [5, 6]]).tolist() == [0.25, 0, 5]
    assert nothing.distance([1, 2]) == nothing.distance([1, 2, 3]) == np.inf
    assert balls.distance(np.zeros((4, 5, 2))).shape == (4, 5)
    assert np.isnan(balls.distance([np.nan, 0]))


@pytest.mark.parametrize("shape", [(9, 7), (4, 5, 6)])
def test_a_grid_is_the_boxes_of_its_cells(shape):
    rng = np.random.default_rng(0)
    occupied, cell, origin = rng.random(shape) < 0.3, rng.uniform(0.1, 1, len(shape)), rng.normal(size=len(shape))
    cells, points = np.argwhere(occupied), rng.uniform(-2, 6, (20_000, len(shape)))
    boxes = Boxes(origin + cell * cells, origin + cell * (cells + 1))
    np.testing.assert_allclose(Grid(occupied, cell, origin).distance(points), boxes.distance(points))


def test_arrays_are_private_frozen_and_in_c_order():
    centres = np.asfortranarray([[0.0, 1], [2, 3], [4, 5]])
    balls = Balls(centres, np.float32(0.5), speed=1)
    centres[0, 0] = 9
    assert (balls.centres[0, 0], balls.radii.tolist(), balls.speed.tolist()) == (0, [0.5] * 3, [1] * 3)
    assert centres.flags.writeable
    for original in [balls, Grid(np.eye(3, dtype=bool).T[::-1], [1, 2], (0, 0)), *EXAMPLES]:
        for each in (original, pickle.loads(pickle.dumps(original)), copy.deepcopy(original)):
            for field in dataclasses.fields(each):
                array = getattr(each, field.name)
                assert array.flags.c_contiguous and not array.flags.writeable
                assert array.dtype == (bool if field.name == "occupied" else float)
                assert np.array_equal(array, getattr(original, field.name))
    with pytest.raises(dataclasses.FrozenInstanceError):
        balls.radii = 1


def test_dimensions():
    empty = [Balls(np.empty((0, 3)), 1.0), Boxes([], []), Grid([], 1, [0, 0, 0]), Balls([1, 2], 1)]
    assert [each.dimension for each in EXAMPLES + empty] == [2, 3, 2, None, 3, None, 3, 2]


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (Balls, ([[0, 0, 0, 0]], 1), r"centres has the shape \(1, 4\)"),
        (Balls, ([[0, 0], [1]], 1), "rows of equal length"),
        (Balls, ([[0, np.nan]], 1), "centres holds NaN"),
        (Balls, ([[0, None]], 1), "centres holds NaN"),
        (Balls, ([[0, 1j]], 1), "real numbers"),
        (Balls, ([[0, 0]], [1, 2]), "Give one number, or 1"),
        (Balls, ([[0, 0]], -1.0), "radii holds the negative number -1"),
        (Balls, ([[0, 0]], np.nan), "radii holds NaN"),
        (Balls, ([[0, 0]], 1, [-2]), "speed holds the negative"),
        (Boxes, ([[0, 0]], [[1, 1, 1]]), "Give both the same"),
        (Boxes, ([[0, 0], [0, 2]], [[1, 1], [1, 1]]), "box 1, along axis 1"),
        (Boxes, ([[0, 0]], [[1, np.inf]]), "infinity"),
        (Grid, ([1, 0], 1, [0, 0]), "2 or 3 axes"),
        (Grid, ([[np.nan]], 1, [0, 0]), "NaN"),
        (Grid, ([[-1, 100]], 1, [0, 0]), "which cells count"),
        (Grid, ([[1]], 0.0, [0, 0]), "cell is zero"),
        (Grid, ([[1]], 1, [0, 0, 0]), "origin must be 2"),
        (EXAMPLES[0].distance, ([0, 0, 0],), "points has the shape"),
    ],
)
def test_refuses(kind, arguments, message):
    with pytest.raises(InputError, match=message):
        kind(*arguments)
