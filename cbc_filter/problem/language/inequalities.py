"""Turns comparisons into expressions that must not be negative."""

from dataclasses import dataclass, field
from itertools import product

import sympy

from cbc_filter.errors import InputError
from cbc_filter.problem import caps
from cbc_filter.problem.caps import require_at_most
from cbc_filter.problem.language.parser import Comparison
from cbc_filter.problem.messages import quote


@dataclass(frozen=True)
class Inequality:
    """`expression >= 0`, with rational constants. `text` is how the user wrote it."""

    text: str = field(compare=False)
    expression: sympy.Expr


def inequalities(comparison: Comparison) -> list[Inequality]:
    """The inequalities that together say the same as `comparison`."""
    left, relation, right, text = comparison
    gaps = {"<=": [right - left], ">=": [left - right], "==": [left - right, right - left]}[relation]
    found = [Inequality(text, _without_root(branch)) for gap in gaps for branch in _branches(gap)]
    if any(inequality.expression.is_Rational and inequality.expression < 0 for inequality in found):
        raise InputError(f"{quote(text)} never holds, so the set is empty. Correct or remove it.")
    return [inequality for inequality in found if not inequality.expression.is_Rational]


def _branches(gap: sympy.Expr) -> list[sympy.Expr]:
    """c - |e| >= 0 holds exactly when both c - e >= 0 and c + e >= 0 do."""
    rest, inside = [], []
    for term in sympy.Add.make_args(gap):
        weight, factor = term.as_coeff_Mul()
        if isinstance(factor, sympy.Abs) and weight < 0:
            inside.append(weight * factor.args[0])
        else:
            rest.append(term)
    require_at_most(len(inside), caps.ABSOLUTE_VALUES, "the number of absolute values", "Split the inequality.")
    return [sympy.Add(*rest, *choice) for choice in product(*((-part, part) for part in inside))]


def _without_root(gap: sympy.Expr) -> sympy.Expr:
    """A norm that is compared with a positive constant, as the comparison of their squares, which has no kink."""
    offset, term = gap.as_coeff_Add()
    weight, root = term.as_coeff_Mul()
    if offset * weight < 0 and root.is_Pow and root.exp == sympy.S.Half:
        parts = [part.as_coeff_Mul() for part in sympy.Add.make_args(root.base)]
        if all(factor > 0 and (rest == 1 or (rest.is_Pow and rest.exp == 2)) for factor, rest in parts):
            return sympy.sign(weight) * (weight**2 * root.base - offset**2)
    return gap
