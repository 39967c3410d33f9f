"""Numbers. A decimal is its exact value; an irrational constant is rounded to 17 significant digits."""

import re
from fractions import Fraction

import mpmath
import sympy

from cbc_filter.errors import InputError
from cbc_filter.problem import caps
from cbc_filter.problem.caps import require_at_most
from cbc_filter.problem.messages import quote

PI = "3.141592653589793"
_DIGITS = 17
_PRECISE = mpmath.mp.clone()
_PRECISE.dps = 2 * caps.EXPONENT + 50


def literal(text: str) -> sympy.Rational:
    require_at_most(len(text), caps.NUMBER_LENGTH, "a number's length", "Round it.")
    exponent = re.search("[eE](.*)", text)
    if exponent:
        require_at_most(abs(int(exponent[1])), caps.EXPONENT, f"the exponent of {text}", "Choose other units.")
    return sympy.Rational(*Fraction(text).as_integer_ratio())


def rounded(function: str, *arguments: sympy.Rational, source: str) -> sympy.Rational:
    """The value of mpmath's `function`, rounded. `source` is the text to blame if it has none."""
    value = getattr(_PRECISE, function)(*(_PRECISE.mpf(argument.p) / argument.q for argument in arguments))
    if not isinstance(value, _PRECISE.mpf) or not _PRECISE.isfinite(value):
        raise InputError(f"{quote(source)} has no real value. Correct its argument.")
    if value and abs(_PRECISE.log10(abs(value))) > caps.EXPONENT:
        raise InputError(f"the size of {quote(source)} is past the limit of 1e±{caps.EXPONENT}. Choose other units.")
    return sympy.Rational(Fraction(_PRECISE.nstr(value, _DIGITS)))
