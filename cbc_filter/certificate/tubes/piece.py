"""Encloses the plant over one piece of a period, with its input held.

At the start, (x, u) = centre + e, with |e| <= widths. Then at the end

    x = Piece.centre + transition @ e + pushes.T @ t + b,      |t| <= 1, |b| <= error,

and a share s of the way through, x is (1 - s) * a start + s * an end + s * (1 - s) * w, with |w| <= bow.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cbc_filter.algebra.linearised import Domain
from cbc_filter.algebra.numbers import Numbers, Numeric, constants
from cbc_filter.certificate.tubes.motion import Interval, Motion, at, jacobian

ATTEMPTS = 5  # at a piece, each with the slack that the last one asked for
_STRICTLY, _LEAST = 1 + 2.0**-20, 2.0**-300  # these keep a path off the edge of the box on which the plant is bounded


class Piece(NamedTuple):
    centre: Numeric
    transition: Numeric  # (n, n + m)
    pushes: Numeric  # one row for each of `Motion.spread`
    error: Numeric
    bow: Numeric
    fit: Numeric  # the enclosure holds only if all of these are >= 0
    slack: Numeric  # for the next piece, or the next attempt at this one


class _Affine(NamedTuple):
    """On its box, the plant's change is value + a @ dx + b @ du + channels @ t + r, |t| <= 1, |r| <= remainder."""

    value: Numeric
    a: Numeric
    b: Numeric
    channels: Numeric
    remainder: Numeric


def enclose(
    motion: Motion, numbers: Numbers, ranges: Sequence[Interval], centre: Numeric, widths: Numeric, slack: Numeric
) -> Piece:
    """`ranges` are the disturbances'. `widths` ends with those of `Motion.blends`.

    `slack` >= 0 is only a guess, and cannot make the result false.
    """
    linear = _Linearisation(motion, numbers, ranges, widths[len(centre) :])
    return (_flow if motion.flows else _jump)(linear, centre, widths[: len(centre)], slack)


class _Linearisation:
    def __init__(self, motion: Motion, numbers: Numbers, ranges: Sequence[Interval], blends: Numeric) -> None:
        self.motion, self.numbers, self.n, self.blends = motion, numbers, motion.n, blends
        self.middles = constants(numbers, [(low + high) / 2 for low, high in ranges])
        halves = constants(numbers, [(high - low) / 2 for low, high in ranges])
        self.halves = halves + numbers.rounding * (abs(self.middles) + halves)

    def value(self, point: Numeric) -> Numeric:
        variables = [replace(each, slopes={}) for each in at(self.numbers, [*point, *self.middles])]
        return np.array([each.value for each in self.motion.change(variables)], object)

    def on(self, centre: Numeric, radii: Numeric) -> _Affine:
        """The remainder also covers the rounding of sums of the other terms."""
        variables = Domain(self.numbers, [*radii, *self.halves]).variables([*centre, *self.middles])
        change = self.motion.change(variables, self.blends)
        a, b, channels = np.split(jacobian(change, len(variables)), [self.n, len(centre)], 1)
        remainder = [each.error + self.numbers.rounding * (abs(each.value) + each.rough) for each in change]
        return _Affine(
            np.array([each.value for each in change], object), a, b, channels * self.halves, np.array(remainder, object)
        )

    def split(self, plant: _Affine) -> tuple[Numeric, Numeric]:
        """The channels that get generators, and a box for the others and the remainder."""
        spread = list(self.motion.spread)
        return plant.channels[:, spread].T, abs(np.delete(plant.channels, spread, 1)).sum(1) + plant.remainder


def _jump(linear: _Linearisation, centre: Numeric, widths: Numeric, slack: Numeric) -> Piece:
    n, numbers = linear.n, linear.numbers
    plant, zeros = linear.on(centre, widths), constants(numbers, np.zeros(n))
    pushes, box = linear.split(plant)
    error = (box + numbers.rounding * (abs(centre[:n]) + widths[:n])) * numbers.upward
    transition = np.hstack([constants(numbers, np.eye(n)) + plant.a, plant.b])
    return Piece(centre[:n] + plant.value, transition, pushes, error, zeros, zeros, zeros)


def _flow(linear: _Linearisation, centre: Numeric, widths: Numeric, slack: Numeric) -> Piece:
    """With D(t) = x(t) - x(0), D' = g + a @ D + w(t): g is constant, and w holds disturbances and the remainder.

    The plant is linearised at the middle of the piece, on a box that holds the path if |D - s * stride| <= s * stray.
    That is guessed, and then confirmed by putting it into D's integral equation.
    """
    n, numbers = linear.n, linear.numbers
    h = numbers.constant(linear.motion.length)
    middle = centre[:n] + linear.value(centre) * (h / 2)
    offset = centre[:n] - middle
    stride = -2 * offset

    def on(stray: Numeric) -> _Affine:
        radii = (widths[:n] + abs(offset) + stray) * _STRICTLY + _LEAST
        return linear.on(np.concatenate([middle, centre[n:]]), np.concatenate([radii, widths[n:]]))

    def scatter(plant: _Affine) -> Numeric:
        """Bounds how far g is from its value at the tube's centre."""
        return abs(plant.a) @ widths[:n] + abs(plant.b) @ widths[n:]

    def strays(plant: _Affine, stray: Numeric) -> Numeric:
        """What the integral equation makes of the guess `stray`, with no remainder."""
        first = abs((plant.value + plant.a @ offset) * h - stride) + (scatter(plant) + abs(plant.channels).sum(1)) * h
        return first + abs(plant.a) @ (abs(stride) + stray) * (h / 2)

    first = on(0 * slack)
    guess = strays(first, strays(first, strays(first, 0 * slack)))
    stray = guess * 1.03125 + slack
    plant = on(stray)
    needed = (strays(plant, stray) + plant.remainder * h) * numbers.upward
    wanted = np.array([2 * numbers.larger(each, 0.0) for each in needed - guess], object)

    a, size = plant.a, abs(plant.a)

    def integrated(g: Numeric) -> Numeric:
        return (g + a @ (g + a @ g * (h / 3)) * (h / 2)) * h

    g, (pushes, box) = plant.value + a @ offset, linear.split(plant)
    w = abs(plant.channels).sum(1) + plant.remainder
    truncation = size @ (w + size @ (w + size @ (abs(stride) + stray) / 4) * (h / 3)) * (h * h / 2)
    error = box * h + truncation + numbers.rounding * (abs(centre[:n]) + widths[:n])
    transition = integrated(np.hstack([a, plant.b])) + constants(numbers, np.eye(n, len(centre)))
    apart = scatter(plant) + plant.remainder
    bow = (abs(a @ g) + size @ (apart + size @ (abs(g) + apart) * (2 * h / 3))) * (h * h / 2)
    upward = numbers.upward
    return Piece(
        centre[:n] + integrated(g), transition, pushes * h, error * upward, bow * upward, stray - needed, wanted
    )
