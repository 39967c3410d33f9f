"""Whether a haven can stand safely anywhere."""

from functools import partial

import numpy as np

from cbc_filter.algebra.numbers import FLOATS
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate.havens.berth import Berth
from cbc_filter.certificate.tubes.estimate import Estimate
from cbc_filter.certificate.tubes.sweep import Sweep, bounds

_PLACES = 64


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
    states = np.vstack([berth.middle[:n], estimate.centre, estimate.safe_states(_PLACES)])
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
