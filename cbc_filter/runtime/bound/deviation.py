"""How far the true state can be from the undisturbed flow, while both stay in the box.

Three bounds hold side by side, and each coordinate takes the least:

    entrywise    by the comparison principle. It is sharp over one substep, but takes rotation for growth
    linear       follows the constant part of the Jacobian exactly, and bounds the rest as a forcing
    Euclidean    bounds a length, which no rotation changes, even one whose rate varies
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from flint import arb_mat, fmpq

from cbc_filter.algebra.exact import Poly, centre_and_spread, dot, magnitude
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate.allowances import ROUNDING, UPWARD
from cbc_filter.certificate.claim import Claim, Matrix, centre_and_radius, inverse
from cbc_filter.runtime.bound.series import UndisturbedFlow
from cbc_filter.runtime.bound.suprema import interval_jacobian, slopes
from cbc_filter.runtime.model import ScaledModel


class Substep(NamedTuple):
    """Within the substep, the distance from the flow is below the line from `e_a` to `e_b`.

    `after` bounds the distance from the next substep's first point.
    """

    e_a: Array
    e_b: Array
    after: Array


class Deviation:
    """Bounds every e with e' = J(t) e + w(t) and |e(0)| <= e0, where J(t) is a mean of Jacobians of f in the box.

    The page of the theorem calls this e epsilon, and keeps e for its bound.
    """

    def __init__(self, model: ScaledModel, flow: UndisturbedFlow) -> None:
        self._e0, self._flow = model.state_error, flow
        matrix = _comparison_matrix(model)
        self._to_end = _Comparison(matrix, flow.tau)
        self._within = _Comparison(np.maximum(matrix, 0), flow.tau)
        long = flow.substeps > 1  # in one substep, the flow cannot turn far
        self._linear = _Linear(model, flow) if long else None
        self._euclidean = [_Euclidean(model, flow, P) for P in metrics(model.claim)] if long else []

    @np.errstate(over="ignore", invalid="ignore")  # a bound that overflows gives way to the others
    def substeps(self, steady: Array, ramp: Array) -> list[Substep]:
        """For |w(t)| <= steady + t * ramp."""
        flow, e_a, found = self._flow, self._e0, list[Substep]()
        forcing = [steady + ramp * k * flow.tau for k in range(flow.substeps)]  # at the start of each substep
        by_length = [list(each.ends(forcing, ramp)) for each in self._euclidean]
        pushes = np.empty((flow.substeps, len(e_a)))
        for k, w in enumerate(forcing):
            e_b = self._within(e_a, w, ramp)
            ends = [self._to_end(e_a, w, ramp), *(each[k] for each in by_length)]
            if self._linear:
                pushes[k] = self._linear.spread @ e_b + w + ramp * flow.tau
                ends.append(self._linear.end(pushes[: k + 1]))
            found.append(Substep(e_a, e_b, np.fmin.reduce(ends) + flow.eta))
            e_a = found[-1].after
        return found


class _Linear:
    """With J(t) within `spread` of a constant A, e' = A e + push, so e is a sum of terms exp(A t) times a push."""

    def __init__(self, model: ScaledModel, flow: UndisturbedFlow) -> None:
        A, spread = interval_jacobian(model.field, range(model.n))
        self.spread = UPWARD * spread + ROUNDING * abs(A)
        times = (flow.period * k / flow.substeps for k in range(flow.substeps + 1))
        self._carry = np.array([_upper((arb_mat(A.tolist()) * time).exp()) for time in times])  # |exp(A k tau)|
        majorant = np.where(np.eye(model.n, dtype=bool), A, abs(A))
        self._gain = self._carry @ _Comparison(majorant, flow.tau).gain
        self._e0, self._eta = model.state_error, flow.eta

    def end(self, pushes: Array) -> Array:
        """|e| after as many substeps as there are `pushes`, each of which bounds the push during its substep."""
        k = len(pushes)
        forced = np.einsum("kij,kj->i", self._gain[:k], pushes[::-1])
        return UPWARD * (self._carry[k] @ self._e0 + forced + self._carry[1:k].sum(0) @ self._eta)


class _Euclidean:
    """The length of P e grows no faster than mu times itself, plus the length of P w."""

    def __init__(self, model: ScaledModel, flow: UndisturbedFlow, P: Matrix) -> None:
        mu = float(growth_of_length(model.field, P))
        self._advance = _Comparison(np.array([[mu + ROUNDING * abs(mu)]]), flow.tau)
        self._sizes = abs(np.array(P, float))
        self._widths = UPWARD * np.hypot.reduce(abs(np.array(inverse(P), float)), axis=1)
        self._e0, self._eta = model.state_error, flow.eta

    def ends(self, forcing: Sequence[Array], ramp: Array) -> Iterator[Array]:
        """|e| at the end of each substep."""
        length = self._length(self._e0)
        for w in forcing:
            length = self._advance(length, self._length(w), self._length(ramp))
            yield self._widths * length
            length = length + self._length(self._eta)

    def _length(self, sizes: Array) -> Array:
        return UPWARD * np.hypot.reduce(self._sizes @ sizes, keepdims=True)


def metrics(claim: Claim) -> list[Matrix]:
    """The matrices P that take z to where a rotation is likely to be round: the user's units, and the frame."""
    _, radii = centre_and_radius(claim.model.box)
    units = tuple(tuple(radius * int(i == j) for j in range(len(radii))) for i, radius in enumerate(radii))
    return [units, tuple(map(tuple, inverse(claim.frame.axes)))]


def growth_of_length(field: Sequence[Poly], P: Matrix) -> fmpq:
    """mu: Gershgorin's bound, on the box, of the eigenvalues of the symmetric part of P J inv(P)."""
    states, directions = range(len(field)), list(zip(*inverse(P), strict=True))
    rows = [dot(row, field) for row in P]
    K = [[dot((row.derivative(k) for k in states), direction) for direction in directions] for row in rows]
    return max(
        sum((magnitude(K[i][j] + K[j][i]) / 2 for j in states if j != i), sum(centre_and_spread(K[i][i]), fmpq(0)))
        for i in states
    )


def _comparison_matrix(model: ScaledModel) -> Array:
    """M: sup |df_i/dz_j|, except that the diagonal keeps its sign, so that decay counts."""
    states = range(model.n)
    steepest, (centre, spread) = slopes(model.field, states), interval_jacobian(model.field, states)
    return np.where(np.eye(model.n, dtype=bool), centre + spread, steepest) + ROUNDING * steepest


class _Comparison:
    """Solves e' = matrix @ e + steady + t * ramp over `duration`, rounding up. The matrix is Metzler."""

    def __init__(self, matrix: Array, duration: float) -> None:
        n = len(matrix)
        system = np.eye(3 * n, k=n)
        system[:n, :n] = matrix
        self._rows = _upper((arb_mat(system.tolist()) * duration).exp())[:n]
        self.gain = self._rows[:, n : 2 * n]  # of the steady forcing

    def __call__(self, start: Array, steady: Array, ramp: Array) -> Array:
        return self._rows @ np.concatenate([start, steady, ramp])


def _upper(matrix: arb_mat) -> Array:
    """An upper bound of each entry's size."""
    return UPWARD * np.array([[float(entry.abs_upper()) for entry in row] for row in matrix.tolist()])
