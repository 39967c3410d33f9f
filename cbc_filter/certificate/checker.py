"""The exact checker: rational and ball arithmetic, and no solver."""

from collections.abc import Mapping
from math import comb

from flint import fmpq

from cbc_filter.algebra.enclosure import enclose
from cbc_filter.algebra.exact import Poly, degree, dot, magnitude, ring, substitute
from cbc_filter.certificate import limits
from cbc_filter.certificate.claim import EVALUATION_ERROR, SIGNAL_ERROR, Claim
from cbc_filter.certificate.obligations import Candidate, Obligation, obligations
from cbc_filter.certificate.proof import Proof, flaw
from cbc_filter.certificate.setting import Setting, centre_and_radius, inverse, unscaled
from cbc_filter.errors import InputError, ProofError
from cbc_filter.problem import Problem


def check(problem: Problem, claim: Claim, proofs: Mapping[str, Proof]) -> tuple[str, ...]:
    """Return the names of all that was checked, or raise `ProofError` naming the first obligation that fails."""
    check_shape(problem, claim)
    _check_size(problem, claim)
    _check_model(problem, claim)
    setting = Setting(problem, claim.model, claim.frame)
    if claim.barrier(*(claim.interior or [fmpq(0)] * setting.n)) <= 0:
        raise _failure(
            "nonempty", "the certified set has an interior", "the barrier is not positive at its stated point"
        )
    if claim.rounding < least_rounding(setting, claim.controller, claim.frame.reach):
        raise _failure("rounding", "float32 signals fit in the stated margin", "the margin is too small")
    derived = claim_obligations(setting, claim)
    for obligation in derived:
        proof = proofs.get(obligation.name)
        if proof is not None:
            _check_work(obligation, proof)
        if reason := "the certificate has no proof of it" if proof is None else flaw(obligation, proof):
            raise _failure(obligation.name, obligation.meaning, reason)
    return ("model", "nonempty", "rounding", *(obligation.name for obligation in derived))


def claim_obligations(setting: Setting, claim: Claim) -> list[Obligation]:
    def constant(name: str) -> Poly:
        value = claim.bounds.get(name)
        if value is None or degree(value) > 0 or value(*[fmpq(0)] * setting.n) < 0:
            raise _failure(name, "a stated bound is a number >= 0", "the certificate has no such number")
        return value

    candidate = Candidate(
        barrier=claim.barrier,
        controller=claim.controller,
        drift=claim.drift,
        hold_axes=claim.hold_axes,
        rounding=claim.rounding,
        reach=claim.frame.reach,
        constant=constant,
        bound=lambda name, *_: claim.bounds.get(name),
    )
    return obligations(setting, candidate)


def least_rounding(setting: Setting, controller: tuple[Poly, ...], reach: fmpq) -> fmpq:
    """How far float32 states, float64 evaluation and a float32 action can move the scaled input."""
    if not setting.sampled:
        return fmpq(0)
    errors = setting.spread(setting.signal_error)
    cube = [
        y * (reach + e + noise) for y, e, noise in zip(setting.y, errors, setting.spread(setting.noise), strict=True)
    ]
    needed = []
    for law, middle, half in zip(controller, *centre_and_radius(setting.problem.inputs.values()), strict=True):
        state = dot(errors, (magnitude(substitute(law.derivative(j), cube)) for j in range(setting.n)))
        evaluation = EVALUATION_ERROR * sum(map(abs, substitute(law, cube).coeffs()))
        needed.append(state + evaluation + SIGNAL_ERROR * (1 + abs(middle) / half))
    return max(needed)


def scaled_dynamics(problem: Problem, box: tuple[tuple[fmpq, fmpq], ...]) -> list[tuple[Poly, fmpq]]:
    """For each scaled state, a polynomial in (z, v, d) and how far its derivative or next value can be from it."""
    symbols = (*problem.state_symbols, *problem.input_symbols, *problem.disturbance_symbols)
    ranges = (*box, *problem.inputs.values(), *problem.disturbances.values())
    values = dict(zip(symbols, unscaled(ranges, ring(len(symbols)).gens()), strict=True))
    rows = []
    for expression, centre, radius in zip(problem.dynamics, *centre_and_radius(box), strict=True):
        enclosure = enclose(expression, values)
        rows.append(((enclosure.polynomial - (centre if problem.discrete else 0)) / radius, enclosure.radius / radius))
    return rows


def _failure(name: str, meaning: str, reason: str) -> ProofError:
    return ProofError(f"obligation {name!r} fails ({meaning}): {reason}")


def check_shape(problem: Problem, claim: Claim) -> None:
    n, m, model, frame = len(problem.states), len(problem.inputs), claim.model, claim.frame
    vectors = [model.field, *model.channels]
    in_y = [claim.barrier, *claim.controller, *claim.drift, *claim.bounds.values()]
    tests = {
        "one entry per state": lambda: (
            all(
                len(part) == n for part in (model.box, model.remainder, frame.origin, frame.axes, *frame.axes, *vectors)
            )
            and len(claim.interior) in (0, n)
        ),
        "one entry per input": lambda: (
            all(len(part) == m for part in (claim.controller, claim.hold_axes, *claim.hold_axes))
            and len(claim.drift) in (0, m)
        ),
        "one channel per disturbance": lambda: len(model.channels) == len(problem.disturbances),
        "polynomials in the states": lambda: all(poly.context() is ring(n) for poly in in_y),
        "a model affine in the inputs": lambda: all(
            poly.context() is ring(n + m) and all(sum(monomial[n:]) <= 1 for monomial in poly.monoms())
            for vector in vectors
            for poly in vector
        ),
        "a box and a reach of positive size": lambda: frame.reach > 0 and all(low < high for low, high in model.box),
        "invertible axes": lambda: _invertible(frame.axes) and _invertible(claim.hold_axes),
    }
    for needed, holds in tests.items():
        if not holds():
            raise _failure("shape", "the certificate fits its problem", f"it needs {needed}")


def _invertible(matrix: tuple[tuple[fmpq, ...], ...]) -> bool:
    try:
        inverse(matrix)
    except ZeroDivisionError:
        return False
    return True


def _check_size(problem: Problem, claim: Claim) -> None:
    """Refuse, before any work, a claim whose obligations would be too large to write down."""
    n, model = len(problem.states), claim.model
    law = max(1, *map(degree, (*claim.controller, *claim.drift)))
    loop = max(
        (
            sum(monomial[:n]) + law * sum(monomial[n:])
            for vector in (model.field, *model.channels)
            for poly in vector
            for monomial in poly.monoms()
        ),
        default=1,
    )
    barrier = max(degree(claim.barrier), 1)
    _limit_terms(n, int(barrier * max(loop, 1) if problem.discrete else max(barrier, law) + loop))


def _check_work(obligation: Obligation, proof: Proof) -> None:
    count = obligation.claim.context().nvars()
    highest = max(degree(poly) for poly in (obligation.claim, *obligation.given.values()))
    for square in proof.squares:
        factors = sum(degree(obligation.given[f]) if f in obligation.given else highest for f in square.factors)
        _limit_terms(count, 2 * max(map(sum, square.basis)) + factors)


def _limit_terms(count: int, top: int) -> None:
    if top > limits.DEGREE or comb(count + top, top) > limits.TERMS:
        raise InputError(
            f"the certificate needs polynomials of degree {top} in {count} variables, past the limits of degree "
            f"{limits.DEGREE} and {limits.TERMS} terms. Use a lower degree."
        )


def _check_model(problem: Problem, claim: Claim) -> None:
    model, known = claim.model, len(problem.states) + len(problem.inputs)
    variables = ring(known + len(problem.disturbances)).gens()
    try:
        rows = scaled_dynamics(problem, model.box)
    except InputError as error:
        raise _failure("model", "the polynomial model encloses the plant", str(error)) from error
    for i, (poly, radius) in enumerate(rows):
        stated = substitute(model.field[i], variables[:known])
        for channel, disturbance in zip(model.channels, variables[known:], strict=True):
            stated += substitute(channel[i], variables[:known]) * disturbance
        if magnitude(poly - stated) + radius > model.remainder[i]:
            meaning = f"the polynomial model encloses the equation of {problem.states[i]}"
            raise _failure(f"model {i}", meaning, "they can differ by more than the stated remainder")
