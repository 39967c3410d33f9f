"""A certificate's model and coordinates, as floats and as graph arithmetic."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cbc_filter.algebra.exact import Poly, dot, magnitude, terms, to_chebyshev
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate import Certificate
from cbc_filter.certificate.claim import EVALUATION_ERROR, SIGNAL_ERROR
from cbc_filter.certificate.setting import centre_and_radius, inverse
from cbc_filter.runtime.graph import Value, evaluate

ROUNDING = float(EVALUATION_ERROR)
# Error bounds are sums and products of numbers >= 0. This factor covers the rounding of that arithmetic.
UPWARD = 1 + 2.0**-30


def floats(poly: Poly) -> dict[tuple[int, ...], float]:
    return {monomial: float(coefficient) for monomial, coefficient in terms(poly).items()}


def size(poly: Poly) -> float:
    """The sum of the coefficients' sizes: a quick bound on [-1, 1]^n, and the scale of rounding errors there."""
    return sum(abs(float(coefficient)) for coefficient in poly.coeffs())


def bounds(polys: Sequence[Poly]) -> Array:
    """An upper bound of each polynomial's size on [-1, 1]^n."""
    return np.array([float(magnitude(poly)) for poly in polys])


def centre_and_spread(poly: Poly) -> tuple[float, float]:
    """An interval that holds the polynomial's values on [-1, 1]^n."""
    coefficients = to_chebyshev(poly)
    centre = coefficients.pop((0,) * poly.context().nvars(), 0)
    return float(centre), float(sum(map(abs, coefficients.values())))


def slopes(polys: Sequence[Poly], axes: range) -> Array:
    """Bounds (polys, axes) of the partial derivatives' sizes on [-1, 1]^n."""
    return np.array([bounds([poly.derivative(axis) for axis in axes]) for poly in polys])


def at(poly: Poly, z: Sequence[Value], v: Sequence[Value]) -> Value:
    """A polynomial of the model. The inputs are outermost in Horner's rule, so that derivatives in them are cheap."""
    return evaluate({monomial[len(z) :] + monomial[: len(z)]: c for monomial, c in floats(poly).items()}, [*v, *z])


class Plant:
    """`state_error` and `input_error` bound, in z and in v, how far the true signals are from the filter's."""

    def __init__(self, certificate: Certificate) -> None:
        self.problem, self.claim, self.model = certificate.problem, certificate.claim, certificate.claim.model
        self.n, self.m = len(self.problem.states), len(self.problem.inputs)
        self.centre, self.radius = np.array(centre_and_radius(self.model.box), float)
        self.middle, self.half = np.array(centre_and_radius(self.problem.inputs.values()), float)
        self.origin, self.axes = np.array(self.claim.frame.origin, float), np.array(self.claim.frame.axes, float)
        self.inverse = np.array(inverse(self.claim.frame.axes), float)
        self.remainder = np.array(self.model.remainder, float)
        signal = float(SIGNAL_ERROR) + ROUNDING
        self.state_error = np.array(self.problem.noise, float) / self.radius + signal * (
            1 + abs(self.centre) / self.radius
        )
        self.input_error = signal * (1 + abs(self.middle) / self.half)
        # The rounding of y, for z in the box, as an error in z.
        self.frame_error = ROUNDING * abs(self.axes) @ abs(self.inverse) @ (1 + abs(self.origin))

    def z(self, x: Sequence[Value]) -> list[Value]:
        return _scaled(x, self.centre, self.radius)

    def v(self, u: Sequence[Value]) -> list[Value]:
        return _scaled(u, self.middle, self.half)

    def y(self, z: Sequence[Value]) -> list[Value]:
        return [sum((a * entry for a, entry in zip(row, z, strict=True)), -row @ self.origin) for row in self.inverse]

    def gradient_in_z(self, gradient: Sequence[Value]) -> list[Value]:
        return [dot(column, gradient) for column in self.inverse.T]

    def controller(self, x: Sequence[Value]) -> list[Value]:
        y = self.y(self.z(x))
        laws = zip(self.middle, self.half, self.claim.controller, strict=True)
        return [middle + half * evaluate(floats(law), y) for middle, half, law in laws]

    def along_flow(self, poly: Poly) -> Poly:
        """The time derivative of a polynomial in (z, v) along the undisturbed model, with v held."""
        return dot((poly.derivative(i) for i in range(self.n)), self.model.field)


def _scaled(values: Sequence[Value], centres: Any, radii: Any) -> list[Value]:
    return [(value - centre) / radius for value, centre, radius in zip(values, centres, radii, strict=True)]
