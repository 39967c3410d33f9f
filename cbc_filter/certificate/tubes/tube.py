"""A tube in ball arithmetic. It proves havens, and replays plans.

The invariant: the tube's rows (see `Motion`) lie in centre + generators + a box of half-widths `box`.

Each piece, or each period, adds a group of generators, one for each source of error. Past `Motion.groups` of them, two
neighbours are merged source by source: the errors of one source at nearby times have been carried nearly the same way.
"""

from collections.abc import Sequence

import numpy as np

from cbc_filter.algebra.numbers import BALLS, Numbers, Numeric, constants, smaller
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate.tubes.generators import ExactMatrices, FloatMatrices, Matrices, closest_pair, merged
from cbc_filter.certificate.tubes.motion import SIGNAL, Interval, Motion
from cbc_filter.certificate.tubes.piece import ATTEMPTS, Piece, enclose
from cbc_filter.certificate.tubes.sweep import Sweep
from cbc_filter.errors import ProofError

PRECISION = 64  # bits


class Tube:
    """Starts as `centre` (size,) plus the rows of `generators`. With `numbers` other than `BALLS` it proves nothing.

    If `stiff`, a command is fed back from the tube of the readings, and the state is within a box of that. This counts
    a misreading twice, but keeps the errors of the inputs related, which matters under a gain as stiff as an arm's.
    """

    def __init__(
        self,
        motion: Motion,
        centre: Numeric,
        generators: Numeric,
        ranges: Sequence[Interval] | None = None,
        numbers: Numbers = BALLS,
        stiff: bool = False,
    ) -> None:
        self.motion, self.numbers, self._stiff = motion, numbers, stiff
        self._ranges = motion.disturbances if ranges is None else ranges
        self._matrices: Matrices = ExactMatrices() if numbers is BALLS else FloatMatrices()
        self._identity = constants(numbers, np.eye(motion.rows))
        self.centre = centre @ self._identity[: motion.size]
        self._box, self._slack = 0 * self.centre, 0 * self.centre[: motion.n]
        self._groups, self._spans = self._new_group(), [1]  # (group, source, row), and the pieces that each covers
        self._groups[0, : motion.size, : motion.size] = generators
        self._spread = abs(self._groups[0]).sum(0)

    @property
    def widths(self) -> Numeric:
        return self._spread + self._box

    @property
    def hull(self) -> Numeric:
        return np.array([self.centre - self.widths, self.centre + self.widths])

    def image(self, matrix: Numeric, point: Numeric) -> Numeric:
        """The box of matrix @ (state - point)."""
        middle = matrix @ (self.centre[: self.motion.size] - point)
        widths = self._widths_of(matrix, slice(self.motion.size))
        return np.array([middle - widths, middle + widths])

    def steer(self, reference: Array, command: Array, gain: Array, misreading: Numeric, rounding: Array) -> Numeric:
        """Give the command `command + gain @ (reading - reference)`, and return its box.

        A reading is off by up to `misreading`. The action is then off by `SIGNAL` times its size and by `rounding`.
        """
        size, law = self.motion.size, constants(self.numbers, gain)
        commands = slice(size, self.motion.rows)
        if self._stiff:
            self._lengthen(misreading)
        self._map(commands, law, slice(size))
        self.centre[commands] = law @ (self.centre[:size] - reference) + command
        if self._stiff:
            self._box[:size] += misreading
        else:
            self._box[commands] += abs(law) @ misreading
        commanded = self.hull[:, commands]
        self._box[commands] += (abs(self.centre) + self.widths)[commands] * SIGNAL + constants(self.numbers, rounding)
        self._unbox(commands)
        return commanded

    def fly(self) -> list[Sweep]:
        """Cross one period. Returns where the plant's states are in each piece."""
        motion, n, sweeps = self.motion, self.motion.n, []
        for number in range(motion.pieces):
            start, piece = self.hull[:, :n], self._piece()
            self._map(slice(n), piece.transition, slice(n + motion.m))
            self.centre[:n], radii = self._matrices.thin(piece.centre)
            self._box[:n] += piece.error + radii
            end = self.hull[:, :n] + np.array([-1, 1])[:, None] * abs(piece.pushes).sum(0)
            sweeps.append(Sweep(start, end, piece.bow))
            if (last := number == motion.pieces - 1) or motion.group_each_piece:
                self._add_group(piece.pushes)
                if last:
                    self._end_period()
                self._unbox(slice(motion.size))
        return sweeps

    def _new_group(self) -> Numeric:
        return self._matrices.kept(constants(self.numbers, np.zeros((1, self.motion.sources, self.motion.rows))))

    def _image(self, matrix: Numeric, of: slice) -> tuple[Numeric, Numeric]:
        generators, spill = self._matrices.product(self._groups[..., of].reshape(-1, matrix.shape[1]), matrix)
        return generators, spill + abs(matrix) @ self._box[of]

    def _widths_of(self, matrix: Numeric, of: slice) -> Numeric:
        generators, box = self._image(matrix, of)
        return abs(generators).sum(0) + box

    def _map(self, onto: slice, matrix: Numeric, of: slice) -> None:
        generators, self._box[onto] = self._image(matrix, of)
        self._groups[..., onto] = generators.reshape(*self._groups.shape[:2], -1)
        self._spread[onto] = abs(generators).sum(0)

    def _piece(self) -> Piece:
        n, m = self.motion.n, self.motion.m
        centre, widths = self.centre[: n + m], self.widths[: n + m]
        if self.motion.blends:
            weights = constants(self.numbers, list(self.motion.blends.values()))
            widths = np.concatenate([widths, self._widths_of(weights, slice(n, n + m))])
        for _ in range(ATTEMPTS):
            piece = enclose(self.motion, self.numbers, self._ranges, centre, widths, self._slack)
            self._slack = constants(self.numbers, piece.slack.astype(float))
            if all(fit >= 0 for fit in piece.fit) and np.isfinite(piece.error.astype(float)).all():
                return piece
        raise ProofError("the plant cannot be bounded over a period: the tube is too wide, or meets a pole")

    def _add_group(self, pushes: Numeric) -> None:
        if len(self._spans) == self.motion.groups:
            g = closest_pair(self._spans)
            before = abs(self._groups[g : g + 2]).sum((0, 1))
            self._groups[g], left_out = merged(self._groups[g], self._groups[g + 1], self.widths)
            self._groups, self._spans[g : g + 2] = np.delete(self._groups, g + 1, 0), [sum(self._spans[g : g + 2])]
            self._spread, self._box = self._spread - before + abs(self._groups[g]).sum(0), self._box + left_out
        self._groups, self._spans = np.concatenate([self._groups, self._new_group()]), [*self._spans, 1]
        self._groups[-1, self.motion.rows :, : self.motion.n] = pushes
        self._spread[: self.motion.n] += self._matrices.kept(abs(pushes).sum(0))

    def _unbox(self, rows: slice) -> None:
        """Make generators of these sides of the box, so that feedback is seen to act on them."""
        sides, radii = self._matrices.thin(self._box[rows])
        for i, side in zip(range(self.motion.rows)[rows], sides + radii, strict=True):
            self._groups[-1, i, i], self._spread[i], self._box[i] = side, self._spread[i] + side, 0 * side

    def _lengthen(self, sides: Numeric) -> None:
        """Add a box to the state. The newest group's generators that lie along its axes take it, if they all do."""
        size = self.motion.size
        if not all(entry == 0 for entry in self._groups[-1, :size, :size][~np.eye(size, dtype=bool)]):
            self._box[:size] += sides
            return
        for i, side in enumerate(np.add(*self._matrices.thin(sides))):
            self._groups[-1, i, i], self._spread[i] = abs(self._groups[-1, i, i]) + side, self._spread[i] + side

    def _end_period(self) -> None:
        """Each pending command comes one period nearer. A state that would pass its assumed bounds starts afresh."""
        motion = self.motion
        for array in (self._groups, self.centre, self._box, self._spread):
            array[..., motion.n : motion.size] = array[..., motion.n + motion.m :].copy()
        for i, (least, most) in enumerate(zip(*motion.assumed, strict=True)):
            low, high = self.hull[:, i]
            if low < least or high > most:
                low, high = self.numbers.larger(low, least), smaller(self.numbers, high, most)
                self._groups[..., i] = self._spread[i] = self.numbers.constant(0)
                self.centre[i], self._box[i] = (low + high) / 2, abs(high - low) / 2
