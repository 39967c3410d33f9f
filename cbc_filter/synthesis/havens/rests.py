"""Where a plant can rest or turn steadily, and whether a haven can stand safely."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from cbc_filter.algebra.numbers import FLOATS
from cbc_filter.algebra.numeric import Array
from cbc_filter.algebra.regulation import trim
from cbc_filter.certificate.havens.berth import Berth
from cbc_filter.certificate.tubes.estimate import Estimate
from cbc_filter.certificate.tubes.sweep import Sweep, bounds

_STILL = 1e-7  # of a state's scale in `patience` periods
_PLACES = 64


class Unsuited(Exception):
    """Why the plant has no haven of some kind, as a clause."""


def steady(
    estimate: Estimate, x: Array, u: Array, wanted: Callable[[Array], Array] | None = None, share: float = 1.0
) -> tuple[Array, Array] | None:
    """A state and an input near (x, u) whose change is `wanted(state)` or zero, using `share` of the input range."""
    n, moving = len(x), ~estimate.loose[: len(x)]
    scale = np.concatenate([estimate.scale[:n], estimate.half])
    start = np.concatenate([x, u])

    def miss(offset: Array) -> Array:
        state, action = np.split(start + scale * offset, [n])
        gap = (estimate.change(state, action) - (wanted(state) if wanted else 0)) * estimate.patience / scale[:n]
        excess = np.maximum(abs(action - estimate.middle) / estimate.half - share, 0)
        return np.nan_to_num(np.concatenate([gap[moving], excess]), nan=1e6, posinf=1e6, neginf=-1e6)

    offset = np.zeros(len(start))
    if abs(miss(offset)).max() > 0:
        # Inputs give way before states do, and loose states not at all.
        pull = np.concatenate([np.where(moving, 1e-5, 1e3), np.full(len(u), 1e-8)])
        offset = trim(miss, pull)
        offset[abs(offset) < 1e-7] = 0
    state, action = np.split(start + scale * offset, [n])
    return (state, action) if abs(miss(offset)).max() < 10 * _STILL else None


def rests(estimate: Estimate) -> Iterator[tuple[Array, Array]]:
    """Distinct resting points, those in the middle of the safe set first."""
    problem, n, found = estimate.problem, estimate.motion.n, list[Array]()
    starts = [problem.middle, estimate.box.mean(0), np.clip(0, *estimate.box), *estimate.safe_states(5)]
    for start in starts:
        start = np.where(estimate.loose[:n], estimate.box.mean(0), start)
        rest = steady(estimate, start, estimate.middle)
        if rest and not any(abs((rest[0] - other) / estimate.scale[:n]).max() < 0.05 for other in found):
            found.append(rest[0])
            yield rest


def placed(estimate: Estimate, berth: Berth, states: Array) -> Array:
    """The haven's middle (n + m), moved as near to each state as its directions allow."""
    motion = estimate.motion
    directions = np.array(berth.directions, float).reshape(-1, motion.rows)[:, : motion.n + motion.m]
    scale = estimate.scale[: motion.n]
    moves = ((states - berth.middle[: motion.n]) / scale) @ np.linalg.pinv(directions[:, : motion.n] / scale)
    return berth.middle + moves @ directions


def obstruction(estimate: Estimate, berth: Berth) -> str | None:
    """What keeps the haven from standing at any of some sampled places, or None if it can stand at one."""
    motion, problem, n = estimate.motion, estimate.problem, estimate.motion.n
    states = np.vstack([berth.middle[:n], problem.middle, estimate.safe_states(_PLACES)])
    texts = [row.text for row in (*problem.safe, *problem.input_set)]
    texts += [f"the limits of {name}" for name in problem.inputs] * 2
    broken = np.zeros(len(texts))
    for middle in np.unique(placed(estimate, berth, states), axis=0):
        box = middle + berth.fixed
        inside, commands = np.clip(box[:, :n], *motion.assumed).astype(object), box[:, n:]
        margins = np.concatenate(
            [
                bounds(FLOATS, partial(motion.of_states, motion.equations.safe), Sweep.of(inside))[0],
                bounds(FLOATS, partial(motion.of_inputs, motion.equations.input_set), Sweep.of(commands))[0],
                commands[0] - motion.limits[0],
                motion.limits[1] - commands[1],
            ]
        ).astype(float)
        if (margins >= 0).all():
            return None
        broken += ~(margins >= 0)
    return texts[int(broken.argmax())]
