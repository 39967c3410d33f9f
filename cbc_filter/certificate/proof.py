"""The proof of one obligation, and its exact check.

Suppose that the obligation fails at a point: there its `given` polynomials and -claim (named "not") are all >= 0, and
`on` is 0. A proof is an identity of polynomials

    sum over squares of (basis' gram basis) * (product of its factors)  +  multiplier * on  =  0

with positive definite Gram matrices, one of which has no factors and 1 in its basis. At such a point the left side
would be positive, so there is none.
"""

from contextlib import suppress
from dataclasses import dataclass
from operator import add

import numpy as np
from flint import fmpq, fmpq_mat, fmpz_mat

from cbc_filter.algebra.exact import Monomial, Poly, ring
from cbc_filter.algebra.numeric import Array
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


def conditions(obligation: Obligation[Poly]) -> dict[str, Poly]:
    """The polynomials that are >= 0 where the obligation fails."""
    return {**obligation.given, NEGATION: -obligation.claim}


def residual(obligation: Obligation[Poly], proof: Proof) -> Poly:
    """The left side of the identity."""
    known = conditions(obligation)
    total = obligation.claim * 0
    if proof.multiplier is not None and obligation.on is not None:
        total = proof.multiplier * obligation.on
    for square in proof.squares:
        poly = square.polynomial()
        for factor in square.factors:
            poly = poly * known[factor]
        total = total + poly
    return total


def flaw(obligation: Obligation[Poly], proof: Proof) -> str | None:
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
    matrix, _ = fmpq_mat([[upper[j][i - j] for j in range(i)] + list(upper[i]) for i in range(size)]).numer_denom()
    for rounds_left in range(_PRECONDITIONING_ROUNDS, -1, -1):
        entries = np.array(list(map(int, matrix.entries())), object).reshape(size, size)  # Python's exact integers
        diagonal = entries.diagonal()
        if (2 * diagonal > abs(entries).sum(1)).all():
            return True
        if not rounds_left or (diagonal <= 0).any():
            break
        halves = np.array([entry.bit_length() // 2 for entry in diagonal], object)
        balanced = (entries << 60) >> (halves[:, None] + halves)
        if abs(balanced).max() > 8 << 60:  # a 2 x 2 minor is negative
            break
        proposal = np.rint(_whitening(balanced.astype(float) / 2.0**60) * 2.0**30)
        change = fmpz_mat((np.frompyfunc(int, 1, 1)(proposal) << (halves.max() - halves)).tolist())
        matrix = change * matrix * change.transpose()
    return False


def _whitening(matrix: Array) -> Array:
    """A matrix W that brings W @ matrix @ W' near a diagonal of ones and minus ones."""
    with suppress(np.linalg.LinAlgError):
        if abs(inverse := np.linalg.inv(np.linalg.cholesky(matrix))).max() < 1e8:
            return inverse
    values, vectors = np.linalg.eigh(matrix)
    return vectors.T / np.sqrt(np.maximum(abs(values), 1e-15))[:, None]
