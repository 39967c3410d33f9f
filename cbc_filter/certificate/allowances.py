"""Every allowance for floating point that the one-step theorems assume, for the checker and the filter alike.

Plans share `SIGNAL_ERROR` and `UPWARD`. Their `ROUNDING` is another, smaller number, in `algebra/numbers.py`.
"""

from typing import TypeVar

from flint import fmpq

from cbc_filter.algebra import numbers
from cbc_filter.algebra.numeric import Array

# A float32 signal is taken to be off by up to this share of the largest size in its range: four roundings.
SIGNAL_ERROR = fmpq(1, 2**22)
# Evaluating a polynomial in float64 is taken to be off by up to this share of the sum of its terms' sizes.
EVALUATION_ERROR = fmpq(1, 2**36)

# The filter works in floats. All of these are powers of two, or one more than that, so they are exact.
ROUNDING = float(EVALUATION_ERROR)
# What the filter allows a state or an action: float32, and the float64 arithmetic that scales it.
SCALED_SIGNAL_ERROR = float(SIGNAL_ERROR + EVALUATION_ERROR)
UPWARD = numbers.UPWARD
# Added to a norm, so that its share of `ROUNDING` exceeds all that underflow can lose.
UNDERFLOW = 2.0**-980
# Of an input's largest size: an action this far inside a face of the input set stays inside as a float32.
FLOAT32_CLEARANCE = float(SIGNAL_ERROR / 2)
# Of an input's largest size: a change this small only keeps that clearance, and is not called an intervention.
NEGLIGIBLE_CHANGE = float(SIGNAL_ERROR * 2)
# An input's largest size must lie between these, where float32 has its full precision.
FLOAT32_SIZES = 1e-30, 1e38

_Number = TypeVar("_Number", fmpq, Array)


def largest_size(centre: _Number, radius: _Number) -> _Number:
    """Of the range centre +- radius, in units of its radius. Times an allowance, it gives an error in z or v."""
    return 1 + abs(centre) / radius
