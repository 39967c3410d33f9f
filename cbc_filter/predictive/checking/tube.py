"""The tube of `certificate.tubes.tube`, in floats. Each step keeps the same invariant, and adds its own rounding."""

import numpy as np

from cbc_filter.algebra.numbers import ROUNDING, UPWARD
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate.tubes.motion import SIGNAL
from cbc_filter.certificate.tubes.piece import ATTEMPTS
from cbc_filter.certificate.tubes.tube import BOXED
from cbc_filter.predictive.checking.model import LANES, Model
from cbc_filter.predictive.checking.records import Tube


def misreading(model: Model, sizes: Array) -> Array:
    """How far a reading can be from a state whose entries have these sizes, and the other way about."""
    return (model.noise + SIGNAL * (sizes + model.noise)) * UPWARD


def begin(model: Model, tube: Tube, reading: Array) -> None:
    tube.count = 0
    tube.centre[:], tube.box[:], tube.spread[:], tube.slack[:] = 0.0, 0.0, 0.0, 0.0
    tube.centre[: model.size] = reading
    tube.box[: model.size] = misreading(model, abs(reading))
    unbox(model, tube)


def widths(tube: Tube) -> Array:
    return (tube.spread + tube.box) * UPWARD


def hull(model: Model, tube: Tube, box: Array) -> None:
    """Write the box of the plant's states."""
    centre = tube.centre[: model.n]
    reach = widths(tube)[: model.n] + ROUNDING * abs(centre)
    box[0], box[1] = centre - reach, centre + reach


def width_along(model: Model, tube: Tube, row: Array, first: int) -> float:
    """Of `row` times the tube's rows from `first` on."""
    total, rough = np.zeros(LANES), 0.0
    for b in range(blocks(model, tube)):
        seen = np.zeros(LANES)
        for j in range(len(row)):
            seen += row[j] * tube.generators[b, first + j]
        total += abs(seen)
    for j in range(len(row)):
        rough += abs(row[j]) * (tube.box[first + j] + ROUNDING * tube.spread[first + j])
    return (total.sum() + rough) * UPWARD


def feed_back(model: Model, tube: Tube, gain: Array) -> None:
    """Make the command's rows those of gain @ (reading - centre)."""
    size = model.size
    reach = widths(tube)[:size]
    apart = tube.box[:size] + misreading(model, abs(tube.centre[:size]) + reach) + ROUNDING * reach
    for k in range(model.m):
        total = np.zeros(LANES)
        for b in range(blocks(model, tube)):
            row = gain[k] @ tube.generators[b, :size]
            tube.generators[b, size + k] = row
            total += abs(row)
        tube.spread[size + k], tube.box[size + k] = total.sum(), abs(gain[k]) @ apart


def round_off(model: Model, tube: Tube, rounding: Array) -> None:
    """Turn the command's rows into the action's, which is off by float32 and by `rounding`."""
    size = model.size
    tube.box[size:] += SIGNAL * (abs(tube.centre) + widths(tube))[size:] + rounding


def cross(model: Model, tube: Tube, bow: Array) -> bool:
    """Cross one piece, and write its bow. If this fails, the tube means nothing."""
    n, acting = model.n, model.n + model.m
    unbox(model, tube)
    reach = np.empty(acting + len(model.blends))
    reach[:acting] = widths(tube)[:acting]
    for k in range(len(model.blends)):
        reach[acting + k] = width_along(model, tube, model.blends[k], n)
    centre, error, fit = np.empty(n), np.empty(n), np.empty(n)
    transition, pushes = np.empty((n, acting)), np.empty((model.pushes, n))
    for _ in range(ATTEMPTS):
        model.piece(tube.centre[:acting], reach, tube.slack, centre, transition, pushes, error, bow, fit, tube.slack)
        if fit.min() >= 0 and (error + abs(centre)).max() < 1e100:
            _transform(model, tube, transition)
            tube.centre[:n] = centre
            tube.box[:n] += error
            for j in range(model.pushes):
                column = _new_column(model, tube)
                for i in range(n):
                    tube.generators[column // LANES, i, column % LANES] = pushes[j, i]
                tube.spread[:n] += abs(pushes[j])
            return True
    return False


def end_period(model: Model, tube: Tube) -> None:
    """Bring each pending command one period nearer, and apply what is assumed."""
    n, size = model.n, model.size
    if size > n:
        for b in range(blocks(model, tube)):
            tube.generators[b, n:size] = tube.generators[b, n + model.m :]
        tube.centre[n:size] = tube.centre[n + model.m :]
        tube.box[n:size] = tube.box[n + model.m :]
        tube.spread[n:size] = tube.spread[n + model.m :]
    if model.assumes:
        _assume(model, tube)
    unbox(model, tube)


def unbox(model: Model, tube: Tube) -> None:
    """Make a generator of each side of the box that matters, so that feedback is seen to act on it."""
    for i in range(model.rows):
        if tube.box[i] > BOXED * tube.spread[i]:
            column = _new_column(model, tube)
            side = tube.box[i] * UPWARD
            tube.generators[column // LANES, i, column % LANES] = side
            tube.spread[i] += side
            tube.box[i] = 0.0


def blocks(model: Model, tube: Tube) -> int:
    return min((tube.count + LANES - 1) // LANES, model.blocks)


def _new_column(model: Model, tube: Tube) -> int:
    """A generator that is all zeros. When there is no room, the oldest block goes into the box."""
    column = tube.count % (model.blocks * LANES)
    if column % LANES == 0:
        block = tube.generators[column // LANES]
        if tube.count > column:
            for i in range(model.rows):
                tube.box[i] += abs(block[i]).sum()
        block[:] = 0.0
    tube.count += 1
    return column


def _transform(model: Model, tube: Tube, transition: Array) -> None:
    """The rounding of these products is part of the piece's error."""
    n, acting = model.n, model.n + model.m
    totals, before, box = np.zeros((n, LANES)), np.empty((acting, LANES)), tube.box[:acting].copy()
    for b in range(blocks(model, tube)):
        before[:] = tube.generators[b, :acting]
        for i in range(n):
            row = transition[i] @ before
            tube.generators[b, i] = row
            totals[i] += abs(row)
    for i in range(n):
        tube.spread[i], tube.box[i] = totals[i].sum(), abs(transition[i]) @ box


def _assume(model: Model, tube: Tube) -> None:
    box = np.empty((2, model.n))
    hull(model, tube, box)
    for i in range(model.n):
        if box[0, i] < model.assumed[0, i] or box[1, i] > model.assumed[1, i]:
            low, high = max(box[0, i], model.assumed[0, i]), min(box[1, i], model.assumed[1, i])
            for b in range(blocks(model, tube)):
                tube.generators[b, i] = 0.0
            tube.centre[i], tube.spread[i] = (low + high) / 2, 0.0
            tube.box[i] = abs(high - low) / 2 + ROUNDING * abs(low + high)
