"""Turns comparisons into polynomials that must not be negative."""

from dataclasses import dataclass, field
from itertools import product

import sympy

from cbc_filter.errors import InputError
from cbc_filter.problem import limits
from cbc_filter.problem.growth import Gauge
from cbc_filter.problem.limits import require_at_most
from cbc_filter.problem.messages import quote
from cbc_filter.problem.parser import Comparison


@dataclass(frozen=True)
class Inequality:
    """`expression >= 0`, for a polynomial with rational coefficients. `text` is how the user wrote it."""

    text: str = field(compare=False)
    expression: sympy.Expr


def inequalities(comparison: Comparison, gauge: Gauge) -> list[Inequality]:
    """The inequalities that together say the same as `comparison`."""
    left, relation, right, text = comparison
    gaps = {"<=": [right - left], ">=": [left - right], "==": [left - right, right - left]}[relation]
    found = [Inequality(text, branch) for gap in gaps for branch in _branches(gap, text)]
    if not all(gauge(inequality.expression).polynomial for inequality in found):
        raise InputError(
            f"{quote(text)} is not polynomial. Multiply denominators out, square roots away, "
            "and replace other functions by a polynomial that errs on the safe side."
        )
    if any(inequality.expression.is_Rational and inequality.expression < 0 for inequality in found):
        raise InputError(f"{quote(text)} never holds, so the set is empty. Correct or remove it.")
    return [inequality for inequality in found if not inequality.expression.is_Rational]


def _branches(gap: sympy.Expr, text: str) -> list[sympy.Expr]:
    """c - |e| >= 0 holds exactly when both c - e >= 0 and c + e >= 0 do."""
    rest, inside = [], []
    for term in sympy.Add.make_args(gap):
        weight, factor = term.as_coeff_Mul()
        if not isinstance(factor, sympy.Abs):
            rest.append(term)
        elif weight < 0:
            inside.append(weight * factor.args[0])
        else:
            raise InputError(f"{quote(text)} bounds an absolute value from below. Write abs(e) >= c as e^2 >= c^2.")
    require_at_most(len(inside), limits.ABSOLUTE_VALUES, "the number of absolute values", "Split the inequality.")
    return [sympy.Add(*rest, *choice) for choice in product(*((-part, part) for part in inside))]
