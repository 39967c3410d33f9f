"""Functions of one variable: their ranges and Chebyshev interpolants, with errors bounded in ball arithmetic.

A function is named by a string, or by a rational for that power. Its argument lies within its domain.
"""

from typing import Any, TypeAlias

import flint
from flint import acb, arb, fmpq

from cbc_filter.algebra.enclosure_series import ZERO, nearest_multiple, power_of_two

Interval: TypeAlias = tuple[fmpq, fmpq]
Function: TypeAlias = str | fmpq

PRECISION = 192
_ONE = fmpq(1)
_TINY = fmpq(1, 2**2000)


def upper(ball: Any) -> fmpq:
    """A short rational that is at least every number in `ball`."""
    top = ball.upper()
    if abs(top) < arb(_TINY):
        return _TINY if top > 0 else ZERO
    mantissa, exponent = top.man_exp()
    value = mantissa * fmpq(2) ** int(exponent)
    unit = power_of_two(value) / 2**80
    return (value / unit).ceil() * unit


def hull(*balls: Any) -> Interval:
    return -max(upper(-ball) for ball in balls), max(upper(ball) for ball in balls)


def image(function: Function, low: fmpq, high: fmpq) -> Interval:
    """Bounds the values of `function` on [low, high]."""
    if function == "abs":
        return max(low, -high, ZERO), max(-low, high)
    if isinstance(function, fmpq) and function.q == 1:
        ends = [low ** int(function.p), high ** int(function.p)] + [ZERO] * (low < 0 < high)
        return min(ends), max(ends)
    with flint.ctx.workprec(PRECISION):
        bottom, top = hull(_value(function, arb(low)), _value(function, arb(high)))
        if function in ("sin", "cos"):
            crest = fmpq(1, 4) if function == "sin" else ZERO
            bottom = -_ONE if _may_meet(low, high, crest + fmpq(1, 2)) else bottom
            top = _ONE if _may_meet(low, high, crest) else top
    if function in ("sin", "cos", "tanh"):
        return max(bottom, -_ONE), min(top, _ONE)
    return bottom, top  # the others are monotonic


def interpolant(function: Function, low: fmpq, high: fmpq, count: int) -> tuple[list[fmpq], fmpq]:
    """(c, error) with |function(x) - sum(c[k] T_k(t))| <= error, as x runs over [low, high] and t over [-1, 1]."""
    if function == "abs":  # needs low == -high; |x| = sqrt(x^2), and T_k(2 t^2 - 1) = T_2k(t)
        halves, error = interpolant(fmpq(1, 2), ZERO, high**2, count // 2)
        return [c for half in halves for c in (half, ZERO)], error
    # The error bound of a steep tanh or atan is loose, so it is applied to a longer series that is then cut.
    coefficients, error = _interpolate(function, low, high, 4 * count if function in ("tanh", "atan") else count)
    return coefficients[:count], error + sum(map(abs, coefficients[count:]))


def _interpolate(function: Function, low: fmpq, high: fmpq, count: int) -> tuple[list[fmpq], fmpq]:
    with flint.ctx.workprec(PRECISION):
        middle, reach = arb((low + high) / 2), arb((high - low) / 2)
        angles = [fmpq(2 * j + 1, 2 * count) for j in range(count)]
        values = [_value(function, middle + reach * arb.cos_pi_fmpq(angle)) for angle in angles]
        spectrum = acb.dft([*values, *reversed(values)])
        balls = [
            (spectrum[k] * acb(arb(fmpq(-k, 2 * count))).exp_pi_i()).real / (count if k else 2 * count)
            for k in range(count)
        ]
        unit = power_of_two(upper(sum(map(abs, values))) + _TINY) / 2**100
        exact = [nearest_multiple(upper(ball), unit) for ball in balls]
        rounding = sum(abs(ball - arb(c)) for ball, c in zip(balls, exact, strict=True))
        return exact, upper(_interpolation_error(function, low, high, balls)) + upper(rounding)


def _value(function: Function, x: Any) -> Any:
    if isinstance(function, str):
        return getattr(x, function)()
    if function.q == 1:
        return x ** int(function.p)
    return x if x.is_zero() else x ** arb(function)


def _may_meet(low: fmpq, high: fmpq, phase: fmpq) -> bool:
    """Whether [low, high] may hold 2 pi (phase + k) for a whole number k."""
    first, last = hull(*(arb(end) / (2 * arb.pi()) - arb(phase) for end in (low, high)))
    return first.ceil() <= last.floor()


def _interpolation_error(function: Function, low: fmpq, high: fmpq, coefficients: list[Any]) -> Any:
    """Bounds the error of the interpolant at the n roots of T_n."""
    count, reach = len(coefficients), arb((high - low) / 2)
    if function in ("sin", "cos"):
        # Lagrange's remainder, with every derivative at most 1.
        return 2 * (reach / 2) ** count / arb.fac_ui(count)
    if function in ("tanh", "atan"):
        # Both are analytic and at most `size` for |Im x| <= height. That strip holds the Bernstein ellipse of
        # parameter rho, so the k-th Chebyshev coefficient is at most 2 size / rho^k. Aliasing doubles the tail.
        height = arb(fmpq(3, 2) if function == "tanh" else fmpq(31, 32))
        size = height.tan() if function == "tanh" else arb.pi() / 2 + height.atanh()
        ratio = height / reach
        rho = ratio + (1 + ratio**2).sqrt()
        return 4 * size * rho ** (1 - count) / ratio  # as rho - 1 >= ratio
    # The error is a divided difference f[roots, x] times a multiple of T_n. For exp, log and powers, the derivative
    # of order n + 1 keeps its sign, so that difference is monotonic in x. Both factors are largest at an end.
    at_high = _value(function, arb(high)) - sum(coefficients)
    at_low = _value(function, arb(low)) - sum(c * (-1) ** k for k, c in enumerate(coefficients))
    return abs(at_high).max(abs(at_low))
