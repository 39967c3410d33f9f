"""A certificate's model in floats, and the changes of coordinates as graph arithmetic.

A vector's type says which coordinates it is in. `certificate/claim.py` defines them:

    X, U   the user's states and inputs
    Z, V   the same, scaled so that the model's box and the input limits become [-1, 1]
    Y      the frame, in which the barrier and the controller are written
"""

from collections.abc import Sequence
from typing import NewType

import numpy as np

from cbc_filter.algebra.exact import Monomial, Poly, terms
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate import Certificate
from cbc_filter.certificate.allowances import ROUNDING, SCALED_SIGNAL_ERROR, UPWARD, largest_size
from cbc_filter.certificate.claim import centre_and_radius, inverse
from cbc_filter.compiler.calculus import evaluate
from cbc_filter.compiler.graph import Value, dot, total

X = NewType("X", Sequence[Value])
U = NewType("U", Sequence[Value])
Z = NewType("Z", Sequence[Value])
V = NewType("V", Sequence[Value])
Y = NewType("Y", Sequence[Value])


def floats(poly: Poly) -> dict[Monomial, float]:
    return {monomial: float(coefficient) for monomial, coefficient in terms(poly).items()}


def at(poly: Poly, z: Z, v: V) -> Value:
    """A polynomial of the model. The inputs are outermost in Horner's rule, so that derivatives in them are cheap."""
    return evaluate({monomial[len(z) :] + monomial[: len(z)]: c for monomial, c in floats(poly).items()}, [*v, *z])


def in_frame(poly: Poly, y: Y) -> Value:
    """A polynomial of the claim, such as the barrier."""
    return evaluate(floats(poly), y)


class ScaledModel:
    """The assumptions of docs/theory/step-bound.md, under its names.

    field, channels, remainder   f, c and the bound of r, in (z, v)
    state_error                  e0: how far the true z can be from the seen one
    input_error                  delta: how far the held v can be from the filter's
    frame_error                  the rounding of y for a z in the box, as an error in z
    """

    def __init__(self, certificate: Certificate) -> None:
        self.problem, self.claim = problem, claim = certificate.problem, certificate.claim
        self.n, self.m = len(problem.states), len(problem.inputs)
        self.field, self.channels = claim.model.field, claim.model.channels
        self.remainder: Array = np.array(claim.model.remainder, float)
        self.centre, self.radius = np.array(centre_and_radius(claim.model.box), float)
        self.middle, self.half = np.array(centre_and_radius(problem.inputs.values()), float)
        self.origin, self.axes = np.array(claim.frame.origin, float), np.array(claim.frame.axes, float)
        self.inverse = np.array(inverse(claim.frame.axes), float)
        self.noise: Array = np.array(problem.noise, float) / self.radius
        self.input_error: Array = SCALED_SIGNAL_ERROR * largest_size(self.middle, self.half)
        self.frame_error: Array = ROUNDING * abs(self.axes) @ abs(self.inverse) @ (1 + abs(self.origin))

    @property
    def state_error(self) -> Array:
        return self.noise + SCALED_SIGNAL_ERROR * largest_size(self.centre, self.radius)

    @property
    def location_error(self) -> Array:
        """e0, for a test that goes through y."""
        return UPWARD * (self.state_error + self.frame_error)

    def z(self, x: X) -> Z:
        return Z(_scaled(x, self.centre, self.radius))

    def v(self, u: U) -> V:
        return V(_scaled(u, self.middle, self.half))

    def y(self, z: Z) -> Y:
        return Y([total((a * b for a, b in zip(row, z, strict=True)), -row @ self.origin) for row in self.inverse])

    def gradient_in_z(self, gradient_in_y: Sequence[Value]) -> list[Value]:
        return [dot(column, gradient_in_y) for column in self.inverse.T]

    def controller(self, x: X) -> U:
        y = self.y(self.z(x))
        laws = zip(self.middle, self.half, self.claim.controller, strict=True)
        return U([middle + half * in_frame(law, y) for middle, half, law in laws])


def _scaled(values: Sequence[Value], centres: Array, radii: Array) -> list[Value]:
    return [(value - centre) / radius for value, centre, radius in zip(values, centres, radii, strict=True)]
