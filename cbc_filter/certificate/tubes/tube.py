"""A tube in ball arithmetic. It proves havens, and replays plans.

The invariant: the tube's rows (see `Motion`) lie in centre + generators + a box of half-widths `box`.
"""

from collections.abc import Sequence

import numpy as np
from flint import arb

from cbc_filter.algebra.numbers import BALLS, Numbers, Numeric, constants, smaller
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate.tubes.generators import ExactGenerators, FloatGenerators, Generators
from cbc_filter.certificate.tubes.motion import SIGNAL, Interval, Motion
from cbc_filter.certificate.tubes.piece import ATTEMPTS, Piece, enclose
from cbc_filter.certificate.tubes.sweep import Sweep
from cbc_filter.errors import ProofError

PRECISION = 128  # bits
BOXED = 1 / 256  # a side of the box becomes a generator once it is this share of the generators' width


class Tube:
    """Starts as `centre` (size,) plus the rows of `generators`. With `numbers` other than `BALLS` it proves nothing."""

    def __init__(
        self,
        motion: Motion,
        centre: Numeric,
        generators: Numeric,
        ranges: Sequence[Interval] | None = None,
        numbers: Numbers = BALLS,
    ) -> None:
        self.motion, self.numbers = motion, numbers
        self._ranges = motion.disturbances if ranges is None else ranges
        self._identity = constants(numbers, np.eye(motion.rows))
        self.centre = centre @ self._identity[: motion.size]
        self._box, self._slack = 0 * self.centre, 0 * self.centre[: motion.n]
        self._generators: Generators = (ExactGenerators if numbers is BALLS else FloatGenerators)(motion.rows)
        self._generators.extend(generators @ self._identity[: motion.size])
        self._spread = self._generators.widths()

    @property
    def widths(self) -> Numeric:
        return self._spread + self._box

    @property
    def hull(self) -> Numeric:
        return np.array([self.centre - self.widths, self.centre + self.widths])

    def image(self, matrix: Numeric, point: Numeric) -> Numeric:
        """The box of matrix @ (state - point)."""
        middle = matrix @ (self.centre[: self.motion.size] - point)
        widths = self._widths_of(matrix @ self._identity[: self.motion.size])
        return np.array([middle - widths, middle + widths])

    def steer(self, reference: Array, command: Array, gain: Array, misreading: Numeric, rounding: Array) -> Numeric:
        """Give the command `command + gain @ (reading - reference)`, and return its box.

        A reading is off by up to `misreading`. The action is then off by `SIGNAL` times its size and by `rounding`.
        """
        size, law, exact = self.motion.size, constants(self.numbers, gain), constants(self.numbers, rounding)
        self._unbox()
        matrix = self._identity.copy()
        matrix[size:] = law @ self._identity[:size]
        self._map(matrix)
        self.centre[size:] = law @ (self.centre[:size] - reference) + command
        self._box[size:] += abs(law) @ misreading
        commanded = self.hull[:, size:]
        self._box[size:] += (abs(self.centre) + self.widths)[size:] * SIGNAL + exact
        return commanded

    def fly(self) -> list[Sweep]:
        """Cross one period. Returns where the plant's states are in each piece."""
        motion, n, sweeps = self.motion, self.motion.n, []
        for _ in range(motion.pieces):
            self._unbox()
            start, piece = self.hull[:, :n], self._piece()
            matrix = self._identity.copy()
            matrix[:n] = piece.transition @ self._identity[: n + motion.m]
            self._map(matrix, piece.pushes @ self._identity[:n])
            self.centre[:n] = piece.centre
            self._box[:n] += piece.error
            self._settle()
            sweeps.append(Sweep(start, self.hull[:, :n], piece.bow))
        if motion.size > n:
            shift = self._identity[[*range(n), *range(n + motion.m, motion.rows), *range(motion.size, motion.rows)]]
            self.centre = shift @ self.centre
            self._map(shift)
        self._assume()
        return sweeps

    def _widths_of(self, matrix: Numeric) -> Numeric:
        generators, spill = self._generators.mapped(matrix)
        return generators.widths() + spill + abs(matrix) @ self._box

    def _map(self, matrix: Numeric, pushes: Numeric | None = None) -> None:
        self._generators, spill = self._generators.mapped(matrix)
        if pushes is not None:
            self._generators.extend(pushes)
        self._box, self._spread = abs(matrix) @ self._box + spill, self._generators.widths()

    def _piece(self) -> Piece:
        acting = slice(self.motion.n + self.motion.m)
        centre, widths = self.centre[acting], self.widths[acting]
        if self.motion.blends:
            weights = (
                constants(self.numbers, list(self.motion.blends.values())) @ self._identity[acting][self.motion.n :]
            )
            widths = np.concatenate([widths, self._widths_of(weights)])
        for _ in range(ATTEMPTS):
            piece = enclose(self.motion, self.numbers, self._ranges, centre, widths, self._slack)
            self._slack = constants(self.numbers, piece.slack.astype(float))
            if all(fit >= 0 for fit in piece.fit) and np.isfinite(piece.error.astype(float)).all():
                return piece
        raise ProofError("the plant cannot be bounded over a period: the tube is too wide, or meets a pole")

    def _unbox(self) -> None:
        for i, (side, width) in enumerate(zip(self._box, self._spread, strict=True)):
            if side > width * BOXED:
                self._generators.extend(self._identity[i] * side)
                self._box[i], self._spread[i] = 0 * side, width + side

    def _settle(self) -> None:
        """Move the centre's uncertainty to the box, so that the balls stay thin."""
        if self.numbers is BALLS:
            self._box = np.array(
                [(side + arb(z).rad()).upper() for side, z in zip(self._box, self.centre, strict=True)]
            )
            self.centre = np.array([arb(z).mid() for z in self.centre], object)

    def _assume(self) -> None:
        """A state that would pass its assumed bounds starts afresh, as the part of its range within them."""
        for i, (least, most) in enumerate(zip(*self.motion.assumed, strict=True)):
            low, high = self.hull[:, i]
            if low < least or high > most:
                low, high = self.numbers.larger(low, least), smaller(self.numbers, high, most)
                self._map(self._identity * (np.arange(self.motion.rows) != i))
                self.centre[i], self._box[i] = (low + high) / 2, abs(high - low) / 2
