"""Proves a loop: the tube from its set returns to that set, so the plant stays in the tube for all time.

It is proved at one place. The plant's symmetries carry the proof to every other.
"""

from collections.abc import Sequence
from fractions import Fraction
from math import inf
from typing import NamedTuple

import numpy as np
from flint import arb, fmpq_mat

from cbc_filter.algebra.exact import rational
from cbc_filter.algebra.numbers import BALLS, Numbers, Numeric, above, below, constants
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate.havens.berth import Berth, outward
from cbc_filter.certificate.havens.claim import Loop, Rotation
from cbc_filter.certificate.havens.symmetry import is_symmetry, translations
from cbc_filter.certificate.tubes.motion import SIGNAL, Interval, Motion
from cbc_filter.certificate.tubes.tube import Tube
from cbc_filter.errors import ProofError

UNAMBIGUOUS = 3.0  # less than pi: a wrapped reading this near its reference is unwrapped rightly
ENDLESS = 2.0**100  # the room that is kept for a state that is adrift


class Lap(NamedTuple):
    """Boxes of floats. `states` has one for each piece, and `end` is in the coordinates of the loop's basis."""

    states: Array
    commands: Array
    end: Array


def prove(motion: Motion, loop: Loop) -> Berth:
    if loop.rotation is not None and not is_symmetry(motion, loop.rotation):
        raise ProofError("its rotation is not a symmetry of the plant")
    if loop.laps and (loop.rotation is None or loop.rotation.angle not in motion.angles):
        raise ProofError("it goes round in a state that is not an angle")
    lap = follow(motion, loop, BALLS)
    if not (abs(lap.end[:, returning(motion, loop)]) <= 1).all():
        raise ProofError("its tube does not return to its set")
    return berth(motion, loop, lap)


def returning(motion: Motion, loop: Loop) -> np.ndarray:
    """The rows of the basis that must be shown to return. The others involve only states that never change, or that
    are adrift."""
    changes = np.array([i >= motion.n or motion.rates[i] != 0 for i in range(motion.size)])
    if loop.rotation and loop.laps:  # each lap is seen from a whole turn further on
        changes[loop.rotation.angle] = True
    changes[adrift(motion, loop)] = False
    return np.count_nonzero(loop.basis[:, changes], 1) > 0


def adrift(motion: Motion, loop: Loop) -> list[int]:
    """States that change, and on which nothing depends: no rate, set or body, no gain, and no other side of the set."""
    alone = (
        (np.count_nonzero(loop.basis, 0) == 1) & (np.count_nonzero(loop.basis, 1) == 1) & (loop.basis.diagonal() != 0)
    )
    unused = motion.ignored & (alone & ~loop.gains.any((0, 1)))[: motion.n]
    return [] if loop.rotation or loop.roaming else [i for i in np.flatnonzero(unused).tolist() if motion.rates[i] != 0]


def follow(motion: Motion, loop: Loop, numbers: Numbers) -> Lap:
    start, wrapped = constants(numbers, loop.references[0]), _wrapped(motion, loop.rotation)
    generators = _inverse(numbers, loop.basis).T
    tube = Tube(motion, start, generators, ranges_seen(motion, loop.rotation), numbers, stiff=bool(loop.roaming))
    misreading, rounding = _errors(motion, loop)
    states, commands = [], []
    for period in range(loop.periods):
        k = period % len(loop.references)
        for rows in wrapped:
            apart = abs(outward(tube.hull[:, rows] - loop.references[k, rows])).max(0) + misreading[rows]
            if not np.linalg.norm(apart) < UNAMBIGUOUS:
                raise ProofError("an angle strays too far from its reference to be unwrapped")
        law = loop.references[k], loop.commands[k], loop.gains[k]
        commands.append(outward(tube.steer(*law, constants(numbers, misreading), rounding)))
        for sweep in tube.fly():
            first, last = (outward(box + np.array([-sweep.bow, sweep.bow]) / 4) for box in sweep[:2])
            states.append(_hull([first, last]))
    if loop.rotation is not None:
        start[loop.rotation.angle] += 2 * loop.laps * (arb.pi() if numbers is BALLS else np.pi)
    return Lap(np.array(states), _hull(commands), outward(tube.image(constants(numbers, loop.basis), start)))


def berth(motion: Motion, loop: Loop, lap: Lap) -> Berth:
    """A pair of states that turns gets the square around a disc, which holds the lap however it is turned."""
    whole = np.hstack([_hull(lap.states), lap.commands])
    if not np.isfinite(whole).all():
        raise ProofError("its tube is unbounded")
    middle = whole.mean(0)
    fixed = outward(constants(BALLS, whole) - middle)
    for a, b in loop.rotation.states if loop.rotation else ():
        corners = abs(constants(BALLS, lap.states[:, :, [a, b]]) - middle[[a, b]])
        radius = max(_length(above(x[0].max(x[1])), above(y[0].max(y[1]))) for x, y in corners.transpose(0, 2, 1))
        fixed[:, [a, b]] = [[-radius], [radius]]
    life = inf
    for i in adrift(motion, loop):  # in `periods`, it moves by less than the width of its tube
        life = min(life, below(ENDLESS / (arb(whole[1, i]) - whole[0, i]) - 2))
        fixed[:, i] = -ENDLESS, ENDLESS
    return Berth(
        references=loop.references,
        commands=loop.commands,
        gains=loop.gains,
        basis=loop.basis,
        floor=-np.ones(motion.size),
        directions=translations(motion),
        rotation=loop.rotation,
        middle=middle,
        fixed=fixed,
        scaled=np.zeros_like(fixed),
        carried=np.zeros(motion.n, bool),
        domain=np.array([-loop.reach, loop.reach]),
        life=life,
    )


def _wrapped(motion: Motion, rotation: Rotation | None) -> list[list[int]]:
    """Each angle, with the state that it is turned into at other places, if there is one."""
    pairs = {i: list(pair) for pair in (rotation.states if rotation else ()) for i in pair}
    return [pairs.get(i, [i]) for i in motion.angles]


def _errors(motion: Motion, loop: Loop) -> tuple[Array, Array]:
    """Bounds on the errors of a reading and of an action, at any place within the loop's reach.

    Twice `SIGNAL` also covers the rounding of the place, and of the way into its frame.
    """
    commands = abs(np.array(motion.limits)).max(0)
    sizes = np.concatenate([loop.reach, *[commands] * motion.problem.delay]) + abs(loop.references).max(0)
    misreading = outward(np.array([constants(BALLS, sizes) * (2 * SIGNAL) + motion.noise] * 2))[1]
    for a, b in loop.rotation.states if loop.rotation else ():
        misreading[[a, b]] = _length(misreading[a], misreading[b])
    rounding = constants(BALLS, commands + abs(loop.commands).max(0)) * (2 * SIGNAL) + motion.quantum
    return misreading, np.array([above(each) for each in rounding])


def ranges_seen(motion: Motion, rotation: Rotation | None) -> list[Interval]:
    """The disturbances' ranges, as they are seen from any place."""
    ranges = list(motion.disturbances)
    for a, b in rotation.disturbances if rotation else ():
        radius = Fraction(_length(*(max(map(abs, ranges[j])) for j in (a, b))))
        ranges[a] = ranges[b] = -radius, radius
    return ranges


def _length(a: float | Fraction, b: float | Fraction) -> float:
    return above((BALLS.constant(a) ** 2 + BALLS.constant(b) ** 2).sqrt())


def _hull(boxes: Sequence[Array] | Array) -> Array:
    return np.array([np.min(boxes, 0)[0], np.max(boxes, 0)[1]])


def _inverse(numbers: Numbers, matrix: Array) -> Numeric:
    return exact_inverse(matrix) if numbers is BALLS else np.linalg.inv(matrix).astype(object)


def exact_inverse(matrix: Array) -> Numeric:
    """In balls, which are exactly zero where the inverse is."""
    try:
        rows = fmpq_mat([[rational(entry) for entry in row] for row in matrix.tolist()]).inv().tolist()
    except ZeroDivisionError:
        raise ProofError("its basis is singular") from None
    return np.array([[arb(entry) for entry in row] for row in rows], object).reshape(matrix.shape)
