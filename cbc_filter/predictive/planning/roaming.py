"""Stops a plant whose inputs can stop it in one period, such as an arm, and holds it where that falls.

Each period is linearised where it begins, which does what computed torque does, for the period that really runs.
"""

from typing import Any

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.predictive.planning.forecast import advance_with_effect, extend
from cbc_filter.predictive.planning.records import Proposal
from cbc_filter.predictive.planning.tuning import Tuning

_STILL = 0.25  # of the sides of the hold's box: speeds this small begin a cycle
_WIDER = 3.0  # times the tube's widths, in the sides of that box
_SPARE = 0.01  # of an input's half range, kept for feedback
_LEAST = 0.1  # of a full stop, which is asked for even if an input must then be clipped


def stop(tuning: Tuning, proposal: Proposal, k: int, centre: Array, widths: Array, answer: tuple[Array, ...]) -> None:
    """Brake along a straight line in the states that can rest anywhere. Once the plant is still, begin a cycle."""
    roam: Any = tuning.roam
    command, gain, sides = answer
    n, size, point = tuning.model.n, tuning.model.size, centre.copy()
    before, after, inverse = np.empty(n), np.empty(n), np.empty((n, tuning.model.m))
    for _ in range(2):  # the first guess is the last period's command
        linearise(tuning, point, (before, after, inverse), gain)
        moving = np.maximum(abs(before - roam.rest), abs(centre[:n] - roam.rest)) * roam.stopping
        if (moving / roam.sides[:n]).max() <= _STILL and (proposal.opened < 0 or k - proposal.opened > roam.patience):
            sides[:] = np.maximum(roam.sides, _WIDER * widths[:size])
            proposal.opened, proposal.anchor[:] = k, centre[:n] + roam.stopping * (roam.rest - centre[:n])
        if proposal.opened >= 0:
            point[size:] += (roam.rest + (before - proposal.anchor) @ roam.response - after) @ inverse
            break
        point[size:] = _within(tuning, point[size:] + (before - after) @ inverse, (roam.rest - before) @ inverse)
    command[:] = point[size:]


def linearise(tuning: Tuning, point: Array, found: tuple[Array, Array, Array], gain: Array) -> None:
    """Write the plant's states before and after the point's command acts; the change of that command that changes
    each speed by 1; and the gain that gives the hold's response.
    """
    roam: Any = tuning.roam
    before, after, inverse = found
    model, n, size, ahead = tuning.model, tuning.model.n, tuning.model.size, point.copy()
    effect, once, wanted = np.zeros((model.rows, size)), np.empty((model.rows, size)), np.empty((size, n))
    wanted[:n] = roam.response
    before[:] = point[:n]
    advance_with_effect(tuning, ahead, effect)
    for _ in range((size - n) // model.m):
        before[:] = ahead[:n]
        for i in range(size):
            wanted[i] = effect[i, :n] @ roam.response
        advance_with_effect(tuning, ahead, once)
        extend(effect, once)
    after[:] = ahead[:n]
    _invert(tuning, effect, inverse)
    for i in range(size):
        column = (wanted[i] - effect[i, :n]) @ inverse
        for j in range(model.m):
            gain[j, i] = column[j]


def _invert(tuning: Tuning, effect: Array, inverse: Array) -> None:
    """With the least use of the inputs' ranges, by Gauss-Jordan elimination on the normal equations."""
    roam: Any = tuning.roam
    model, n, size = tuning.model, tuning.model.n, tuning.model.size
    rows, half = np.zeros((n, n + model.m)), tuning.scale[size:]
    for j in range(model.m):
        for s in range(len(roam.speeds)):
            weight = effect[size + j, roam.speeds[s]] * half[j] * half[j]
            rows[roam.speeds[s], :n] += weight * effect[size + j, :n]
            rows[roam.speeds[s], n + j] = weight
    for s in range(len(roam.speeds)):
        pivot = rows[roam.speeds[s]] / rows[roam.speeds[s], roam.speeds[s]]
        for other in range(len(roam.speeds)):
            rows[roam.speeds[other]] -= rows[roam.speeds[other], roam.speeds[s]] * pivot
        rows[roam.speeds[s]] = pivot
    for i in range(n):
        inverse[i] = rows[i, n:]


def _within(tuning: Tuning, coasting: Array, stopping: Array) -> Array:
    """`coasting`, plus as much of `stopping` as the limits allow."""
    spare = _SPARE * tuning.scale[tuning.model.size :]
    low, high = tuning.model.low + spare, tuning.model.high - spare
    shares = np.where(stopping > 0, high - coasting, coasting - low) / (abs(stopping) + 1e-300)
    return np.minimum(np.maximum(coasting + min(max(shares.min(), _LEAST), 1.0) * stopping, low), high)
