"""A convex SOS program, in the form that the solvers take."""

from collections.abc import Sequence
from dataclasses import dataclass

from cbc_filter.algebra.numeric import Array
from cbc_filter.synthesis.sos.grids import Basis


@dataclass(frozen=True)
class Identity:
    """At each point of a grid, with one positive semidefinite matrix X per block and a number slack >= 0:

        sum over blocks of weight * basis' X basis  =  constant + slopes @ free[columns] + slack * relief

    The slack, which costs `penalty` per unit, makes every program feasible and shows which identity blocks it.
    """

    blocks: Sequence[tuple[Basis, Array]]
    constant: Array
    columns: Array
    slopes: Array
    relief: Array
    penalty: float


@dataclass(frozen=True)
class ConvexProgram:
    """Minimise cost @ free + stiffness @ free^2 / 2 + the penalties, to within `gap`. Stiffness is positive."""

    identities: Sequence[Identity]
    cost: Array
    stiffness: Array
    gap: float


@dataclass(frozen=True)
class Solution:
    """What a solver returned: evidence, not proof."""

    free: Array
    grams: Sequence[Sequence[Array]]
    slacks: Array


class SolverFailure(Exception):
    """The solver gave no usable answer."""
