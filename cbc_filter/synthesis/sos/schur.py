"""An interior-point method for SOS programs on grids: Nesterov-Todd scaling with Mehrotra's corrector.

A general conic solver factors a matrix with a row per Gram entry. On a grid each constraint has rank one, so the
Schur complement has only a row per point and is an elementwise square of matrix products. Identities share nothing
but the free variables, so each is factored alone.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import blas, lapack

from cbc_filter.algebra.numeric import Array
from cbc_filter.synthesis.sos.convex import ConvexProgram, Identity, Solution, SolverFailure

_ITERATIONS = 50
_REFINEMENTS = 2
_USABLE = 1e3  # times the tolerances: an iterate that is returned when no better one comes


def _factor(matrix: Array) -> Array:
    """The lower Cholesky factor, with the diagonal raised as little as rounding demands."""
    diagonal = matrix.diagonal().copy()
    for shift in (1e-15, 1e-13, 1e-12, 1e-10, 1e-8, 1e-6):
        np.fill_diagonal(matrix, diagonal * (1 + shift))
        factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the Schur complement is not positive definite")


class _Cone:
    """One block of each identity in a batch. Primal X = R diag(mean) R', and dual Z = inv(R)' diag(mean) inv(R)."""

    def __init__(self, basis: Array, weights: Array, cost: Array, primal: Array, dual: Array) -> None:
        self.weights, self.cost, self.size = weights, cost, basis.shape[1]
        self.eye = np.eye(self.size)
        self.root = self.eye * ((primal / dual) ** 0.25)[:, None, None]
        self.mean = np.sqrt(primal * dual)[:, None] * np.ones(self.size)
        self.basis = basis
        self.plain = bool((weights == 1).all())

    def prepare(self, duals: Array) -> Array:
        """Scale the basis, set the dual residual, and return this block's share of the identities' left sides."""
        self.scaled = self.basis @ self.root
        self.weighted = self.scaled if self.plain else self.scaled * self.weights[:, :, None]
        self.diagonal = self.eye * self.mean[:, None, :]
        self.residual = self.cost[:, None, None] * (self.root.mT @ self.root) - self.adjoint(duals) - self.diagonal
        return np.einsum("gun,gun->gu", self.weighted * self.mean[:, None, :], self.scaled)

    def forward(self, matrix: Array) -> Array:
        return np.einsum("gun,gun->gu", self.weighted @ matrix, self.scaled)

    def adjoint(self, duals: Array) -> Array:
        return (self.weighted * duals[:, :, None]).mT @ self.scaled

    def aim(self, target: float | None) -> Array:
        """Set the sum of the two steps: the affine one for None, else the corrected one toward `target`."""
        self.total = -self.diagonal
        if target is not None:
            cross = self.primal_step @ self.dual_step
            spread = self.mean[:, :, None] + self.mean[:, None, :]
            self.total = self.total + (2 * target * self.eye - cross - cross.mT) / spread
        return self.forward(self.total - self.residual)

    def follow(self, duals: Array) -> None:
        self.dual_step: Array = self.residual - self.adjoint(duals)
        self.primal_step: Array = self.total - self.dual_step

    def blocked(self) -> Array:
        """For both steps, the reciprocal of the longest length that stays in the cone."""
        shrink = self.mean**-0.5
        steps = np.stack([self.primal_step, self.dual_step]) * shrink[:, :, None] * shrink[:, None, :]
        return -(np.linalg.eigvalsh(steps) if self.size > 1 else steps).reshape(2, -1).min(1)

    def moved(self, lengths: Array) -> tuple[Array, Array]:
        return self.diagonal + lengths[0] * self.primal_step, self.diagonal + lengths[1] * self.dual_step

    def advance(self, lengths: Array) -> None:
        primal, dual = self.moved(lengths)
        factor = np.linalg.cholesky(primal)
        squares, vectors = np.linalg.eigh(factor.mT @ dual @ factor)
        if not squares.min() > 0:
            raise np.linalg.LinAlgError("an iterate left the cone")
        self.mean = np.sqrt(squares)
        self.root = self.root @ factor @ (vectors * self.mean[:, None, :] ** -0.5)


class _Batch:
    """Identities with the same grid and bases, stacked so that NumPy loops over them."""

    def __init__(self, identities: Sequence[Identity]) -> None:
        self.identities = identities
        self.constant = np.stack([identity.constant for identity in identities])
        penalty = np.array([identity.penalty for identity in identities])
        unit = sum((basis.values**2).sum(1) for basis, weight in identities[0].blocks if (weight == 1).all())
        self.size = np.maximum(1.0, np.sqrt(np.mean((self.constant / unit) ** 2, axis=1)))
        primal, dual = 2 * self.size, 1 / self.size
        self.cones = [
            _Cone(basis.values, np.stack([each.blocks[b][1] for each in identities]), 0 * penalty, primal, dual)
            for b, (basis, _) in enumerate(identities[0].blocks)
        ]
        weights = -np.stack([identity.relief for identity in identities])
        self.cones.append(_Cone(np.ones((weights.shape[1], 1)), weights, penalty, 2 / penalty, penalty))
        self.duals = np.zeros_like(self.constant)

    def prepare(self, free: Array, gradient: Array) -> float:
        """Set the residuals, add this batch's share to `gradient`, and return the primal infeasibility."""
        self.residual = self.constant - sum(cone.prepare(self.duals) for cone in self.cones)
        for row, duals, identity in zip(self.residual, self.duals, self.identities, strict=True):
            row += identity.slopes @ free[identity.columns]
            gradient[identity.columns] += duals @ identity.slopes
        return float(abs(self.residual / self.size[:, None]).max())

    def factor(self, reduced: Array) -> None:
        count, points = self.constant.shape
        step = max(1, 2**16 // points**2)
        self.factors, self.couplings = [], []
        for start in range(0, count, step):
            part = slice(start, start + step)
            columns = np.concatenate([c.weighted[part] * c.scaled[part] for c in self.cones if c.size == 1], axis=2)
            schur = columns @ columns.mT.copy()
            for cone in self.cones:
                if cone.size > 1:
                    term = cone.scaled[part] @ cone.scaled[part].mT.copy()
                    term *= term if cone.plain else cone.weighted[part] @ cone.weighted[part].mT.copy()
                    schur += term
            for matrix, identity in zip(schur, self.identities[part], strict=True):
                factor = _factor(matrix)
                coupling = (
                    blas.dtrsm(1.0, factor, identity.slopes, lower=True) if identity.columns.size else identity.slopes
                )
                reduced[identity.columns[:, None], identity.columns] += coupling.T @ coupling
                self.factors.append(factor)
                self.couplings.append(coupling)

    def aim(self, target: float | None) -> Array:
        self.step = np.zeros_like(self.duals)
        return self.residual - sum(cone.aim(target) for cone in self.cones)

    def missed(self, step: Array) -> Array:
        """By how much the present steps miss the identities, through rounding."""
        shifts = np.stack([identity.slopes @ step[identity.columns] for identity in self.identities])
        return self.residual + shifts - sum(cone.forward(cone.primal_step) for cone in self.cones)

    def eliminate(self, rows: Array, right: Array) -> None:
        self.partial = [blas.dtrsv(factor, row, lower=True) for factor, row in zip(self.factors, rows, strict=True)]
        for identity, coupling, partial in zip(self.identities, self.couplings, self.partial, strict=True):
            right[identity.columns] -= partial @ coupling

    def follow(self, step: Array) -> None:
        parts = zip(self.step, self.identities, self.factors, self.couplings, self.partial, strict=True)
        for row, identity, factor, coupling, partial in parts:
            row += blas.dtrsv(factor, partial + coupling @ step[identity.columns], lower=True, trans=1)
        for cone in self.cones:
            cone.follow(self.step)


def solve(program: ConvexProgram, tick: Callable[[], None]) -> Solution:
    """Solve `program`, calling `tick` once per iteration so that the caller can stop it by raising."""
    members: dict[tuple[int, ...], list[int]] = {}
    for index, identity in enumerate(program.identities):
        members.setdefault(tuple(id(basis) for basis, _ in identity.blocks), []).append(index)
    batches = [_Batch([program.identities[index] for index in indices]) for indices in members.values()]
    cones = [cone for batch in batches for cone in batch.cones]
    free = np.zeros(len(program.cost))
    feasible = float(np.clip(program.gap / 100, 1e-7, 1e-5))
    best, least, stalls = None, np.inf, 0
    for _ in range(_ITERATIONS):
        tick()
        gradient = program.cost + program.stiffness * free
        infeasible = max([batch.prepare(free, gradient) for batch in batches])
        gap = sum(float((cone.mean**2).sum()) for cone in cones)
        unbalanced = float(gradient @ (gradient / program.stiffness))
        error = max(infeasible / feasible, gap / program.gap, unbalanced / program.gap)
        stalls = 0 if error < 0.9 * least else stalls + 1
        if error < least:
            best, least = (free, [(cone.root, cone.mean) for cone in cones]), error
        if not error > 1 or (stalls >= 3 and least < 30):
            break
        try:
            free = free + _iterate(batches, cones, program.stiffness, gradient, gap, feasible)
        except np.linalg.LinAlgError:
            break
    if best is None or least > _USABLE:
        raise SolverFailure("the interior-point iteration did not converge")
    stacks = iter([(root * mean[:, None, :]) @ root.mT for root, mean in best[1]])
    grams: list[list[Array]] = [[] for _ in program.identities]
    for batch, indices in zip(batches, members.values(), strict=True):
        for _cone in batch.cones:
            for index, gram in zip(indices, next(stacks), strict=True):
                grams[index].append(gram)
    return Solution(best[0], [each[:-1] for each in grams], np.array([each[-1][0, 0] for each in grams]))


def _iterate(
    batches: Sequence[_Batch], cones: Sequence[_Cone], stiffness: Array, gradient: Array, gap: float, feasible: float
) -> Array:
    """Take one predictor-corrector step, and return the free variables' share of it."""
    reduced = np.diag(stiffness)
    for batch in batches:
        batch.factor(reduced)
    factor = _factor(reduced) if len(stiffness) else None

    def direction(rows: Sequence[Array], right: Array) -> Array:
        for batch, part in zip(batches, rows, strict=True):
            batch.eliminate(part, right)
        step = right if factor is None else lapack.dpotrs(factor, right, lower=True)[0]
        for batch in batches:
            batch.follow(step)
        return step

    def longest(share: float) -> Array:
        return 1 / np.maximum(np.max([cone.blocked() for cone in cones], axis=0) / share, 1)

    direction([batch.aim(None) for batch in batches], -gradient)
    lengths = longest(1)
    shrinkage = np.clip(sum(float(np.vdot(*cone.moved(lengths))) for cone in cones) / gap, 0, 1)
    target = max(shrinkage ** max(1, 3 * lengths.min() ** 2), 1e-2) * gap / sum(cone.mean.size for cone in cones)
    step = direction([batch.aim(target) for batch in batches], -gradient)
    for _ in range(_REFINEMENTS if gap < 0.1 else 0):
        missed = [batch.missed(step) for batch in batches]
        if max(abs(rows).max() for rows in missed) < feasible / 10:
            break
        step = step + direction(missed, np.zeros_like(step))
    lengths = longest(0.9 + 0.09 * lengths.min())
    for batch in batches:
        batch.duals = batch.duals + lengths[1] * batch.step
    for cone in cones:
        cone.advance(lengths)
    return lengths[0] * step
