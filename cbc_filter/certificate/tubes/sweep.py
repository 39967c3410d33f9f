"""Bounds functions of the state along one piece of a tube, or on a box."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from cbc_filter.algebra.linearised import Domain, Linearised
from cbc_filter.algebra.numbers import Number, Numbers, Numeric, smaller
from cbc_filter.certificate.tubes.motion import origin

Functions: TypeAlias = Callable[[Sequence[Linearised]], list[Linearised]]


class Sweep(NamedTuple):
    """The points (1 - s) * p + s * q + s * (1 - s) * w, for p in `start`, q in `end`, |w| <= bow and s in [0, 1].

    A box is an array of two rows, its low and its high corner.
    """

    start: Numeric
    end: Numeric
    bow: Numeric

    @classmethod
    def of(cls, box: Numeric) -> "Sweep":
        return cls(box, box, np.zeros(box.shape[1]).astype(object))


def bounds(numbers: Numbers, functions: Functions, sweep: Sweep) -> Numeric:
    """The box of the functions' values on the sweep.

    An affine function is bounded from the corners alone. So the bound of v is 0, and no less, where 0 <= v: a plant
    can rest on the edge of its safe set.
    """
    centre = (sweep.start.sum(0) + sweep.end.sum(0)) / 4
    start, end = sweep.start - centre, sweep.end - centre
    reach = [
        numbers.larger(numbers.larger(-a, b), numbers.larger(-c, d)) for a, b, c, d in zip(*start, *end, strict=True)
    ]
    radii = (np.array(reach, object) + sweep.bow / 4) * numbers.upward
    tangents = functions(Domain(numbers, list(radii)).variables(centre))
    found = []
    for tangent, affine in zip(tangents, functions(origin(numbers, len(centre))), strict=True):
        function, ends = (tangent, Sweep(start, end, sweep.bow)) if tangent.curved else (affine, sweep)
        found.append([_least(numbers, function, 1, ends), -_least(numbers, function, -1, ends)])
    return np.array(found, object).reshape(-1, 2).T


def _least(numbers: Numbers, function: Linearised, sign: int, sweep: Sweep) -> Number:
    """Of sign * function, where the sweep holds offsets from the point at which it is linearised."""
    first, last = (_on_box(numbers, function, sign, box) for box in (sweep.start, sweep.end))
    ends = smaller(numbers, first, last)
    dip = (
        sum((abs(slope) * sweep.bow[j] for j, slope in function.slopes.items()), function.domain.zero) * numbers.upward
    )
    # The bound is a parabola in s. It is above its least Bernstein coefficient, and within dip / 4 of its chord.
    return numbers.larger(smaller(numbers, ends, (first + last - dip) / 2), ends - dip / 4)


def _on_box(numbers: Numbers, function: Linearised, sign: int, box: Numeric) -> Number:
    terms = [sign * function.value]
    for j, slope in function.slopes.items():
        terms.append(smaller(numbers, sign * slope * box[0, j], sign * slope * box[1, j]))
    return sum(terms) - (function.error + numbers.rounding * sum(map(abs, terms))) * numbers.upward
