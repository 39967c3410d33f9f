"""The problem and its model, rewritten exactly in a certificate's coordinates y."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from flint import fmpq

from cbc_filter.algebra.exact import Poly, degree, dot, from_expression, magnitude, rational, ring, substitute, terms
from cbc_filter.certificate.allowances import SIGNAL_ERROR
from cbc_filter.certificate.claim import Frame, Model, centre_and_radius, inverse, unscaled
from cbc_filter.problem import Problem


@dataclass(frozen=True)
class AffineField:
    """The vector free(y) + gain(y) @ v."""

    free: Sequence[Poly]
    gain: Sequence[Sequence[Poly]]

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        return [
            sum((v * g for v, g in zip(inputs, row, strict=True) if g != 0), free)
            for free, row in zip(self.free, self.gain, strict=True)
        ]

    @property
    def takes_input(self) -> bool:
        return any(g != 0 for row in self.gain for g in row)


class Setting:
    """All that the obligations need to know apart from the barrier, the controller and their bounds.

    `field` is the derivative of y, or the next y. It is off by sum_j d_j * `channels[j]` with |d_j| <= 1, and by up
    to `remainder[i]` times `directions[i]`, the direction in y of the scaled state z_i.
    """

    def __init__(self, problem: Problem, model: Model, frame: Frame) -> None:
        self.problem, self.model, self.frame = problem, model, frame
        self.n, self.m = len(problem.states), len(problem.inputs)
        self.discrete = problem.discrete
        self.dt = None if problem.dt is None else rational(problem.dt)
        self.sampled = self.discrete or self.dt is not None
        self.y = ring(self.n).gens()
        self.z = [origin + dot(row, self.y) for origin, row in zip(frame.origin, frame.axes, strict=True)]
        self._to_y = inverse(frame.axes)
        self.directions = [list(column) for column in zip(*self._to_y, strict=True)]
        self._read_model()
        self._read_sets()
        self._read_inputs()
        _, radii = centre_and_radius(model.box)
        self.noise = [rational(bound) / r for bound, r in zip(problem.noise, radii, strict=True)]
        self.signal_error = [
            SIGNAL_ERROR * max(abs(low), abs(high)) / r for (low, high), r in zip(model.box, radii, strict=True)
        ]

    def spread(self, radii: Sequence[fmpq]) -> list[fmpq]:
        """How far each y_j can move when each z_i moves by up to `radii[i]`."""
        return [dot(map(abs, row), radii) for row in self._to_y]

    def _in_y(self, vector: Sequence[Poly]) -> AffineField:
        values = [*self.z, *[ring(self.n).constant(0)] * self.m]
        free = [substitute(poly, values) for poly in vector]
        gain = [[substitute(poly.derivative(self.n + k), values) for poly in vector] for k in range(self.m)]
        return AffineField(
            [dot(row, free) for row in self._to_y], [[dot(row, column) for column in gain] for row in self._to_y]
        )

    def _read_model(self) -> None:
        model = self.model
        shift = self.frame.origin if self.discrete else [0] * self.n
        self.field = self._in_y([poly - origin for poly, origin in zip(model.field, shift, strict=True)])
        self.remainder = list(model.remainder)
        channels = dict(enumerate(model.channels))
        if self.discrete:  # a step's error must not depend on where it began: keep constants, bound the rest
            for j, channel in channels.items():
                channels[j] = tuple(poly * 0 + poly(*[fmpq(0)] * (self.n + self.m)) for poly in channel)
                for i in range(self.n):
                    self.remainder[i] += magnitude(channel[i] - channels[j][i])
        channels = {j: channel for j, channel in channels.items() if any(poly != 0 for poly in channel)}
        self.channels = {j: self._in_y(channel) for j, channel in channels.items()}
        # An input error moves z_i by up to leak[i][k] per unit of v_k, through terms that `field` leaves out.
        sources = [model.field] if self.discrete else list(channels.values())
        self.leak = [
            [sum((magnitude(vector[i].derivative(self.n + k)) for vector in sources), fmpq(0)) for k in range(self.m)]
            for i in range(self.n)
        ]

    def _read_sets(self) -> None:
        problem = self.problem
        in_z = dict(zip(problem.state_symbols, unscaled(self.model.box, self.y), strict=True))
        self.safe: dict[int, Poly] = {}
        for index, inequality in enumerate(problem.safe):
            poly = from_expression(inequality.expression, in_z)
            at_centre = poly(*[fmpq(0)] * self.n)
            if degree(poly) > 1 or at_centre < magnitude(poly - at_centre):  # else it holds on the whole box
                self.safe[index] = substitute(poly, self.z)
        self.initial = [substitute(from_expression(each.expression, in_z), self.z) for each in problem.initial]

    def _read_inputs(self) -> None:
        """Set `input_rows`, each (a, b) meaning a @ v + b >= 0, for the polytope beyond the box |v_k| <= 1."""
        problem, m = self.problem, self.m
        values = dict(zip(problem.input_symbols, unscaled(problem.inputs.values(), ring(m).gens()), strict=True))
        self.input_rows = []
        for inequality in problem.input_set:
            table = terms(from_expression(inequality.expression, values))
            row = [table.pop(tuple(int(j == k) for j in range(m)), fmpq(0)) for k in range(m)]
            self.input_rows.append((row, table.pop((0,) * m, fmpq(0))))
            if table:
                raise ValueError(f"the input constraint {inequality.text!r} is not linear")
