"""The bounds of `certificate.tubes`, traced for the compiler. The exact checker runs the same code on balls."""

from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from math import nan

import numpy as np
import sympy

from cbc_filter.algebra.numbers import FLOATS, ROUNDING, UPWARD, Number, Numeric
from cbc_filter.certificate.tubes.motion import Motion
from cbc_filter.certificate.tubes.piece import enclose
from cbc_filter.certificate.tubes.sweep import Sweep, bounds
from cbc_filter.compiler.graph import Node, Operation, nonnegative, where
from cbc_filter.compiler.routines import Formula


class Nodes:
    """Graph values, with the allowances of floats."""

    rounding, upward = ROUNDING, UPWARD

    def constant(self, value: Fraction | float) -> Number:
        return np.float64(value)

    def call(self, name: str, argument: Number) -> Number:
        return Node(Operation[name.upper()], argument) if isinstance(argument, Node) else FLOATS.call(name, argument)

    def where(self, sign: Number, yes: Number, no: Number) -> Number:
        return where(nonnegative(sign), yes, no)

    def larger(self, a: Number, b: Number) -> Number:
        return a if a is b else self.where(a - b, a, self.where(b - a, b, nan))


NODES = Nodes()


def piece(motion: Motion) -> Formula:
    """(centre, widths, slack) to the fields of a `Piece`."""
    acting = motion.n + motion.m
    return Formula(
        partial(enclose, motion, NODES, motion.disturbances), (acting,), (acting + len(motion.blends),), (motion.n,)
    )


def on_sweep(motion: Motion, rows: Sequence[sympy.Expr], sides: int | slice) -> Formula:
    """(start, end, bow) to the `sides` of the box of `rows`."""

    def box(start: Numeric, end: Numeric, bow: Numeric) -> tuple[Numeric]:
        return (bounds(NODES, partial(motion.of_states, rows), Sweep(start, end, bow))[sides],)

    return Formula(box, (2, motion.n), (2, motion.n), (motion.n,))


def on_commands(motion: Motion) -> Formula:
    """A box of commands to the least of each row of the input set."""

    def least(box: Numeric) -> tuple[Numeric]:
        return (bounds(NODES, partial(motion.of_inputs, motion.equations.input_set), Sweep.of(box))[0],)

    return Formula(least, (2, motion.m))
