"""Where a plant can rest, and the linear-quadratic regulator that holds it there. Nothing here is trusted."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize

from cbc_filter.algebra.numeric import Array


def trim(motion: Callable[[Array], Array], pull: Array, limit: ArrayLike = np.inf) -> Array:
    """The offset, of at most `limit` in each entry, at which `motion` vanishes or comes nearest to that.

    Of many such offsets it is the one with the least |pull * offset|. Scale `motion` and the offset to about 1, and
    keep `pull` far below that.
    """
    most = np.asarray(limit, float)
    return optimize.least_squares(
        lambda offset: np.concatenate([motion(offset), pull * offset]),
        np.zeros(len(pull)),
        bounds=(-most, most),
        ftol=1e-14,
        xtol=1e-12,
        gtol=None,
    ).x


def regulator(a: Array, b: Array, q: Array, r: Array, *, discrete: bool) -> tuple[Array, Array] | None:
    """The gain K and cost P of u = K x, for x' (or the next x) = a x + b u and the running cost x'qx + u'ru.

    None if Riccati's equation has no stabilising solution.
    """
    try:
        if discrete:
            cost = linalg.solve_discrete_are(a, b, q, r)
            return -np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a), cost
        cost = linalg.solve_continuous_are(a, b, q, r)
        return -np.linalg.solve(r, b.T @ cost), cost
    except (np.linalg.LinAlgError, ValueError):
        return None
