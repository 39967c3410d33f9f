"""How far the true state can be from the undisturbed flow, while both stay in the box."""

from typing import NamedTuple

import numpy as np
from flint import arb_mat

from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate.allowances import ROUNDING, UPWARD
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
    """Bounds every e with e' = J(t) e + w(t) and |e(0)| <= e0, where J(t) is a mean of Jacobians of f in the box."""

    def __init__(self, model: ScaledModel, flow: UndisturbedFlow) -> None:
        self._e0, self._flow = model.state_error, flow
        matrix = _comparison_matrix(model)
        self._to_end = _Comparison(matrix, flow.tau)
        self._within = _Comparison(np.maximum(matrix, 0), flow.tau)

    def substeps(self, steady: Array, ramp: Array) -> list[Substep]:
        """For |w(t)| <= steady + t * ramp."""
        e_a, tau, found = self._e0, self._flow.tau, []
        for k in range(self._flow.substeps):
            w = steady + ramp * k * tau
            found.append(Substep(e_a, self._within(e_a, w, ramp), self._to_end(e_a, w, ramp) + self._flow.eta))
            e_a = found[-1].after
        return found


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
        flow = (arb_mat(system.tolist()) * duration).exp()
        self._rows = UPWARD * np.array([[float(flow[i, j].abs_upper()) for j in range(3 * n)] for i in range(n)])

    def __call__(self, start: Array, steady: Array, ramp: Array) -> Array:
        return self._rows @ np.concatenate([start, steady, ramp])
