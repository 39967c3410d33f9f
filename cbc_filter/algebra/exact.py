"""Polynomials with rational coefficients, on python-flint."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cache
from math import comb
from typing import Any, Protocol, TypeAlias

import flint
from flint import fmpq

Poly: TypeAlias = flint.fmpq_mpoly
Monomial: TypeAlias = tuple[int, ...]


class Polynomial(Protocol):
    """The arithmetic that exact polynomials and symbolic ones share, with each other and with numbers."""

    def __add__(self, other: Any, /) -> "Polynomial": ...
    def __radd__(self, other: Any, /) -> "Polynomial": ...
    def __sub__(self, other: Any, /) -> "Polynomial": ...
    def __rsub__(self, other: Any, /) -> "Polynomial": ...
    def __mul__(self, other: Any, /) -> "Polynomial": ...
    def __rmul__(self, other: Any, /) -> "Polynomial": ...
    def derivative(self, axis: int, /) -> "Polynomial": ...
    def compose(self, *arguments: Any) -> "Polynomial": ...


def ring(count: int) -> flint.fmpq_mpoly_ctx:
    """The polynomials in `count` variables. `gens()`, `constant(c)` and `from_dict(terms)` make them."""
    return flint.fmpq_mpoly_ctx.get(("x", count), "lex")


def rational(value: Any) -> fmpq:
    """The exact value of an int, float, `Fraction`, SymPy rational or `fmpq`."""
    if isinstance(value, float):
        value = Fraction(value)
    return fmpq(int(value.numerator), int(value.denominator))


def fraction(value: fmpq) -> Fraction:
    return Fraction(int(value.p), int(value.q))


def dyadic(value: float, bits: int) -> fmpq:
    """The multiple of 2^-bits nearest to `value`."""
    return fmpq(round(float(value) * 2.0**bits)) / fmpq(2) ** bits


def terms(poly: Poly) -> dict[Monomial, fmpq]:
    return {tuple(map(int, monomial)): c for monomial, c in zip(poly.monoms(), poly.coeffs(), strict=True)}


def degree(poly: Poly) -> int:
    """The total degree, taken as 0 for the zero polynomial."""
    return max(int(poly.total_degree()), 0)


def coefficients(polys: Iterable[Poly]) -> list[fmpq]:
    return [coefficient for poly in polys for coefficient in poly.coeffs()]


def constant_term(poly: Poly) -> fmpq:
    return poly(*[fmpq(0)] * poly.context().nvars())


def along(poly: Poly, vector: Sequence[Poly]) -> Poly:
    """The derivative of `poly` in the direction `vector`, which has an entry for each of the first variables."""
    return dot((poly.derivative(i) for i in range(len(vector))), vector)


def substitute(poly: Poly, values: Sequence[Poly]) -> Poly:
    """`poly` with each variable replaced by a polynomial of any one ring."""
    return poly.compose(*values, ctx=values[0].context())


def dot(left: Iterable[Any], right: Iterable[Any]) -> Any:
    return sum(a * b for a, b in zip(left, right, strict=True))


def from_expression(expression: Any, values: Mapping[Any, Poly]) -> Poly:
    """A SymPy polynomial with rational coefficients, each symbol replaced by its entry in `values`."""
    context = next(iter(values.values())).context()
    if expression.is_Symbol:
        return values[expression]
    if expression.is_Rational:
        return context.constant(rational(expression))
    if expression.is_Pow and expression.exp.is_Integer and expression.exp >= 0:
        return from_expression(expression.base, values) ** int(expression.exp)
    if not (expression.is_Add or expression.is_Mul):
        raise ValueError(f"{expression} is not a polynomial with rational coefficients")
    result, *parts = (from_expression(part, values) for part in expression.args)
    for part in parts:
        result = result + part if expression.is_Add else result * part
    return result


@cache
def _power_as_chebyshev(power: int) -> tuple[tuple[int, fmpq], ...]:
    return tuple(
        (power - 2 * k, fmpq(comb(power, k) * (1 if 2 * k == power else 2), 2**power)) for k in range(power // 2 + 1)
    )


@cache
def _chebyshev_as_powers(order: int) -> tuple[tuple[int, fmpq], ...]:
    return tuple((k, fmpq(c)) for k, c in enumerate(flint.fmpz_poly.chebyshev_t(order).coeffs()) if c)


def _change_basis(
    coefficients: Mapping[Monomial, fmpq], table: Callable[[int], Iterable[tuple[int, fmpq]]]
) -> dict[Monomial, fmpq]:
    current = dict(coefficients)
    for axis, top in enumerate(map(max, zip(*current, strict=True))):
        if top < 2:
            continue
        changed: dict[Monomial, fmpq] = {}
        for index, c in current.items():
            for order, weight in table(index[axis]):
                key = (*index[:axis], order, *index[axis + 1 :])
                changed[key] = changed.get(key, 0) + c * weight
        current = changed
    return {index: c for index, c in current.items() if c}


def to_chebyshev(poly: Poly) -> dict[Monomial, fmpq]:
    """The coefficients of `poly` on products of Chebyshev polynomials, each at most 1 in size on [-1, 1]^n."""
    return _change_basis(terms(poly), _power_as_chebyshev)


def from_chebyshev(coefficients: Mapping[Monomial, fmpq], context: flint.fmpq_mpoly_ctx) -> Poly:
    return context.from_dict(_change_basis(coefficients, _chebyshev_as_powers))


def magnitude(poly: Poly) -> fmpq:
    """An upper bound of |poly| on [-1, 1]^n."""
    return sum((abs(c) for c in to_chebyshev(poly).values()), fmpq(0))


def centre_and_spread(poly: Poly) -> tuple[fmpq, fmpq]:
    """On [-1, 1]^n, `poly` is within the spread of the centre."""
    coefficients = to_chebyshev(poly)
    centre = coefficients.pop((0,) * poly.context().nvars(), fmpq(0))
    return centre, sum(map(abs, coefficients.values()), fmpq(0))
