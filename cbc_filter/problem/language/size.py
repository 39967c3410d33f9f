"""Measures how large an expression is once written out, so that it is refused before it is built."""

from dataclasses import dataclass
from math import ceil, comb, prod

import sympy

from cbc_filter.problem import caps
from cbc_filter.problem.caps import require_at_most

_SIMPLIFY = "Simplify the expression."


@dataclass(frozen=True)
class Size:
    """Upper bounds. A quotient or a root counts like a power; `terms` has a meaning only for a polynomial."""

    symbols: frozenset[sympy.Symbol] = frozenset()
    polynomial: bool = True
    nodes: int = 1
    depth: int = 1
    degree: int = 0
    terms: int = 1
    bits: int = 0
    work: int = 0


class Gauge:
    """Sizes of expressions. Each shared part is visited once."""

    def __init__(self) -> None:
        self._known: dict[sympy.Expr, Size] = {}

    def __call__(self, expression: sympy.Expr) -> Size:
        """The size of `expression`. Raises `InputError` if it is past a limit."""
        if expression not in self._known:
            self._known[expression] = _within_limits(self._measure(expression))
        return self._known[expression]

    def check_power(self, base: sympy.Expr, exponent: sympy.Rational) -> None:
        size, times = self(base), ceil(abs(exponent))
        require_at_most(size.degree * times, caps.DEGREE, "the degree", "Use a lower power.")
        require_at_most(size.bits * times, caps.NUMBER_BITS, "a number's length in bits", "Use a lower power.")

    def _measure(self, expression: sympy.Expr) -> Size:
        if expression.is_Symbol:
            return Size(frozenset([expression]), degree=1, terms=2)
        if expression.is_Rational:
            if abs(expression.p) > expression.q * 10**caps.EXPONENT:
                raise caps.PastLimit(f"a number is past the limit of 1e{caps.EXPONENT}. Choose other units.")
            return Size(bits=(max(abs(expression.p), expression.q) - 1).bit_length())
        parts = [self(part) for part in expression.args]
        symbols = frozenset().union(*(part.symbols for part in parts))
        polynomial = all(part.polynomial for part in parts)
        if expression.is_Add:
            degree, bits = max(part.degree for part in parts), max(part.bits for part in parts)
            terms = sum(part.terms for part in parts)
        elif expression.is_Mul:
            degree, bits = sum(part.degree for part in parts), sum(part.bits for part in parts)
            terms = prod(part.terms for part in parts)
        elif expression.is_Pow:
            self.check_power(*expression.args)
            times = ceil(abs(expression.exp))
            degree, bits = parts[0].degree * times, parts[0].bits * times
            terms = comb(parts[0].terms + times - 1, times)
            polynomial = polynomial and expression.exp.is_Integer and expression.exp.p >= 0
        else:
            degree, bits, terms, polynomial = 1, 0, 1, False
        terms = min(terms, comb(len(symbols) + degree, degree)) if polynomial else 1
        nodes, depth = 1 + sum(part.nodes for part in parts), 1 + max((part.depth for part in parts), default=0)
        return Size(symbols, polynomial, nodes, depth, degree, terms, bits, terms + sum(part.work for part in parts))


def _within_limits(size: Size) -> Size:
    require_at_most(size.degree, caps.DEGREE, "the degree", "Use lower powers.")
    require_at_most(size.bits, caps.NUMBER_BITS, "a number's length in bits", "Round the numbers.")
    require_at_most(size.terms, caps.TERMS, "the number of terms, once multiplied out,", _SIMPLIFY)
    require_at_most(size.work, caps.WORK, "the work of multiplying out", _SIMPLIFY)
    require_at_most(size.nodes, caps.NODES, "the expression's size", _SIMPLIFY)
    require_at_most(size.depth, caps.DEPTH, "the nesting", _SIMPLIFY)
    return size
