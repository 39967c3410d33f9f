"""The proof of one obligation, and its exact check.

Suppose that the obligation fails at a point: there its `given` polynomials and -claim (named "not") are all >= 0, and
`on` is 0. A proof is an identity of polynomials

    sum over squares of (basis' gram basis) * (product of its factors)  +  multiplier * on  =  0

with positive definite Gram matrices, one of which has no factors and 1 in its basis. At such a point the left side
would be positive, so there is none.
"""

from dataclasses import dataclass
from operator import add

import numpy as np
from flint import fmpq, fmpq_mat

from cbc_filter.algebra.exact import Monomial, Poly, rational, ring
from cbc_filter.certificate.claim import Matrix
from cbc_filter.certificate.obligations import Obligation

NEGATION = "not"
_PRECONDITIONING_ROUNDS = 4


@dataclass(frozen=True)
class Square:
    """A sum of squares times some of an obligation's conditions. Row i of `gram` starts on the diagonal."""

    factors: tuple[str, ...]
    basis: tuple[Monomial, ...]
    gram: Matrix

    def polynomial(self) -> Poly:
        """The sum of squares, without its factors."""
        table: dict[Monomial, fmpq] = {}
        for i, (left, row) in enumerate(zip(self.basis, self.gram, strict=True)):
            for offset, (right, entry) in enumerate(zip(self.basis[i:], row, strict=True)):
                key = tuple(map(add, left, right))
                table[key] = table.get(key, 0) + (2 * entry if offset else entry)
        return ring(len(self.basis[0])).from_dict(table)


@dataclass(frozen=True)
class Proof:
    squares: tuple[Square, ...]
    multiplier: Poly | None = None


def conditions(obligation: Obligation) -> dict[str, Poly]:
    """The polynomials that are >= 0 where the obligation fails."""
    return {**obligation.given, NEGATION: -obligation.claim}


def residual(obligation: Obligation, proof: Proof) -> Poly:
    """The left side of the identity."""
    known = conditions(obligation)
    total = obligation.claim * 0 if proof.multiplier is None else proof.multiplier * obligation.on
    for square in proof.squares:
        poly = square.polynomial()
        for factor in square.factors:
            poly = poly * known[factor]
        total = total + poly
    return total


def flaw(obligation: Obligation, proof: Proof) -> str | None:
    """Why `proof` does not prove `obligation`, or None if it does."""
    if unknown := {factor for square in proof.squares for factor in square.factors} - {*obligation.given, NEGATION}:
        return f"its proof assumes {min(unknown)!r}, which is not given"
    if proof.multiplier is not None and obligation.on is None:
        return "its proof uses an equation that is not given"
    if not any(not square.factors and not all(map(any, square.basis)) for square in proof.squares):
        return "its proof has no strictly positive part"
    if not all(is_positive_definite(square.gram) for square in proof.squares):
        return "a Gram matrix of its proof is not positive definite"
    if residual(obligation, proof) != 0:
        return "the polynomial identity of its proof does not hold"
    return None


def is_positive_definite(upper: Matrix) -> bool:
    """True only if the symmetric matrix Q with this upper triangle is positive definite.

    Floating point proposes a matrix W, and the verdict is exact: W Q W' is strictly diagonally dominant.
    """
    size = len(upper)
    rows = [[upper[min(i, j)][abs(i - j)] for j in range(size)] for i in range(size)]
    for _ in range(_PRECONDITIONING_ROUNDS):
        if any(row[i] <= 0 for i, row in enumerate(rows)):
            return False
        if _dominant(rows):
            return True
        shifts = [fmpq(2) ** ((row[i].q.bit_length() - row[i].p.bit_length()) // 2) for i, row in enumerate(rows)]
        balanced = [
            [entry * a * b for entry, b in zip(row, shifts, strict=True)] for row, a in zip(rows, shifts, strict=True)
        ]
        if any(abs(entry) > 8 for row in balanced for entry in row):  # a 2 x 2 minor is negative
            return False
        values, vectors = np.linalg.eigh(np.array([[float(entry) for entry in row] for row in balanced]))
        proposal = np.rint(vectors.T / np.sqrt(np.maximum(abs(values), 1e-15))[:, None] * 2.0**40)
        change = fmpq_mat([[rational(int(entry)) for entry in row] for row in proposal])
        rows = (change * fmpq_mat(balanced) * change.transpose()).tolist()
    return _dominant(rows)


def _dominant(rows: list[list[fmpq]]) -> bool:
    return all(2 * row[i] > sum(map(abs, row)) for i, row in enumerate(rows))
