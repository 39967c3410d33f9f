"""What a certificate states. The checker takes none of it on trust.

Three sets of coordinates are in use:

    x, u   the user's states and inputs
    z, v   the same, scaled so that `Model.box` and the input limits become [-1, 1]
    y      z = origin + axes @ y, in which the certified set is about a unit ball
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from flint import fmpq

from cbc_filter.algebra.exact import Poly

Vector: TypeAlias = tuple[fmpq, ...]
Matrix: TypeAlias = tuple[Vector, ...]

# A float32 signal is taken to be off by up to this share of the largest size in its range: four roundings.
SIGNAL_ERROR = fmpq(1, 2**22)
# Evaluating a polynomial in float64 is taken to be off by up to this share of the sum of its terms' sizes.
EVALUATION_ERROR = fmpq(1, 2**36)


@dataclass(frozen=True)
class Model:
    """A polynomial enclosure of the plant on `box`, for inputs within their limits.

    With each disturbance scaled to d_j in [-1, 1], the derivative of z (or, for a discrete plant, the next z) is

        field(z, v) + sum_j d_j * channels[j](z, v) + r,    |r_i| <= remainder[i].

    The polynomials are in the n + m variables (z, v), and affine in v.
    """

    box: tuple[tuple[fmpq, fmpq], ...]
    field: tuple[Poly, ...]
    channels: tuple[tuple[Poly, ...], ...]
    remainder: Vector


@dataclass(frozen=True)
class Frame:
    """The coordinates y, with z = origin + axes @ y. The certified set lies in the ball |y| < reach."""

    origin: Vector
    axes: Matrix
    reach: fmpq


@dataclass(frozen=True)
class Claim:
    """A barrier and a controller, with the auxiliary quantities of their proof. Polynomials are in y.

    The certified set is {barrier >= 0}. The controller gives the scaled input v.
    """

    model: Model
    frame: Frame
    barrier: Poly
    controller: tuple[Poly, ...]
    # In v: covers float32 states and actions, and the rounding of the controller's own evaluation.
    rounding: fmpq
    # The coordinates in which the error of a held input is bounded: error = hold_axes @ e.
    hold_axes: Matrix
    # How the held input moves away from the controller's value over one period; empty for "not at all".
    drift: tuple[Poly, ...] = ()
    # Named upper bounds that the obligations both use and prove.
    bounds: Mapping[str, Poly] = field(default_factory=dict)
    # A point y of the certified set, which shows that it is not empty; empty for y = 0.
    interior: Vector = ()
