"""A bound on one joint that varies with its neighbours, and rules out the poses in which two links touch."""

import numpy as np
from scipy.optimize import linprog

from cbc_filter.algebra.numeric import Array
from cbc_filter.robots.tree import Tree

TERMS = ("{}", "cos({})", "sin({})", "cos(2*{})", "sin(2*{})")  # of each joint's position
_SPREAD = 300  # poses over which a bound is made low


def terms(positions: Array) -> Array:
    """(batch, joints, terms)."""
    return np.stack([positions, *(wave(k * positions) for k in (1, 2) for wave in (np.cos, np.sin))], -1)


def weighted(weights: Array, positions: Array) -> Array:
    return np.einsum("bjt,jt->b", terms(positions), weights)


def fitted_weights(tree: Tree, joints: list[int], touching: Array, everywhere: Array) -> list[Array]:
    """For each end of each joint's range, weights (joints, terms) whose sum is low at the poses `touching`.

    A linear program finds the lowest curve, in the other `joints`, that has all those poses between it and that end.
    """
    found, spread = [], everywhere[:_SPREAD]
    for lead in (joint for joint in joints if tree.links[joint].joint.range):
        used = np.zeros((len(tree.links), len(TERMS)), bool)
        for other in set(joints) - {lead}:
            slide = tree.links[other].joint.slide
            used[other] = [slide, *[not slide] * (len(TERMS) - 1)]
        rows = np.column_stack([terms(np.vstack([touching, spread]))[:, used], np.ones(len(touching) + len(spread))])
        for sign in (1, -1):
            ends = np.full(len(spread), (sign * everywhere[:, lead]).min())
            curve = linprog(
                rows[len(touching) :].mean(0), -rows, -np.r_[sign * touching[:, lead], ends], bounds=(None, None)
            )
            if curve.success:
                weights = np.zeros(used.shape)
                weights[used], weights[lead, 0] = -curve.x[:-1].round(3), sign
                found.append(weights)
    return found
