"""Follows the undisturbed plant. A point is over a tube's rows, and an effect has the slopes of a state in each."""

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.predictive.planning.tuning import Tuning


def advance(tuning: Tuning, point: Array) -> None:
    """By one period."""
    n, acting = tuning.model.n, tuning.model.n + tuning.model.m
    for _ in range(tuning.model.pieces):
        tuning.piece(point[:acting], point[:n])
    if tuning.model.size > n:
        point[n : tuning.model.size] = point[acting:]


def advance_with_effect(tuning: Tuning, point: Array, effect: Array) -> None:
    """The period's effect is that of its middle piece, repeated."""
    model, n, acting = tuning.model, tuning.model.n, tuning.model.n + tuning.model.m
    once, total = np.empty((acting, n)), np.empty((acting, n))
    for piece in range(model.pieces):
        if piece == model.pieces // 2:
            tuning.piece_slopes(point[:acting], point[:n], once)
        else:
            tuning.piece(point[:acting], point[:n])
    total[:] = once
    for _ in range(model.pieces - 1):
        extend(total, once)
    if model.size == n:
        effect[:] = total
        return
    point[n : model.size], effect[:] = point[acting:], 0.0
    for i in range(acting):
        effect[i, :n] = total[i]
    for i in range(n, model.size):
        effect[i + model.m, i] = 1.0


def extend(effect: Array, once: Array) -> None:
    """By one more step, with the input held."""
    size = len(once[0])
    for i in range(size):
        effect[i] = effect[i] @ once[:size]
    for i in range(size, len(once)):
        effect[i] = effect[i] @ once[:size] + once[i]
