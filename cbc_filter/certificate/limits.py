"""The largest certificate that is read. Past these comes a quick refusal."""

from collections.abc import Collection
from math import comb

from flint import fmpq, fmpz

from cbc_filter.errors import InputError

FILE_BYTES = 64 * 2**20
NESTING = 32
LISTS = 2_000_000  # and objects, in all
VALUES = 6_000_000  # in all lists and objects
NUMBER_CHARACTERS = 8000
DEGREE = 64
TERMS = 200_000  # that a polynomial of the checker could have, counted from its degree and variables
GRAM_ROWS = 500
FACTORS = 4  # of one sum of squares
BITS = 2**15  # of numbers that are used together, once they are over one denominator
WORK = 2**30  # operations on short numbers, as estimated before they are done
MEMORY = 2**30  # bytes of coefficients, likewise

# The filter evaluates a certificate in float64. These powers of two keep that clear of overflow and cancellation.
MODEL_POWER = 400  # the box, the reciprocals of its widths, and the model's coefficients
POLYNOMIAL_POWER = 100  # the coefficients of the barrier and the controller, and 1 / (the barrier at its stated point)
AXES_POWER = 40  # the frame's axes and their inverse
POSITION_POWER = 10  # the frame's origin and reach, and the stated point


def terms(count: int, degree: int) -> int:
    """How many terms a polynomial in `count` variables can have. Raises `InputError` if that is too many."""
    if degree > DEGREE or comb(count + degree, degree) > TERMS:
        raise InputError(
            f"the certificate needs polynomials of degree {degree} in {count} variables, past the limits of degree "
            f"{DEGREE} and {TERMS} terms. Use a lower degree."
        )
    return comb(count + degree, degree)


def bits(numbers: Collection[fmpq]) -> int:
    """Bounds the length of `numbers` over one denominator. Short fractions can have a very long one."""
    common, longest = fmpz(1), max(map(fmpq.height_bits, numbers), default=0)
    for denominator in map(fmpq.denom, numbers):
        if common % denominator:
            common = common.lcm(denominator)
            if common.bit_length() > BITS:
                break
    if max(longest, common.bit_length()) > BITS:
        raise InputError(
            f"the certificate has numbers past the limit of {BITS} bits over one denominator. Round the numbers."
        )
    return max(longest, common.bit_length())


class Budget:
    """Adds up estimates of what is about to be done, and raises `InputError` once they pass `WORK` or `MEMORY`."""

    def __init__(self) -> None:
        self._work = self._memory = 0.0

    def spend(self, what: str, bits: int, operations: float, kept: float = 0) -> None:
        """For `operations` on numbers of about `bits`, of which `kept` stay in memory."""
        self._work += operations * (1 + (bits / 512) ** 1.5)
        self._memory += kept * bits / 8
        if self._work > WORK or self._memory > MEMORY:
            raise InputError(
                f"the certificate is past the limit of {'work' if self._work > WORK else 'memory'}, because of {what}. "
                "Use a lower degree, shorter numbers or a smaller model."
            )
