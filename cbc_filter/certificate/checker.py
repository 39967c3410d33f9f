"""The exact checker: rational and ball arithmetic, and no solver."""

from collections.abc import Iterable, Mapping
from itertools import chain

import sympy
from flint import fmpq

from cbc_filter.algebra.enclosure import enclose
from cbc_filter.algebra.exact import Poly, degree, dot, magnitude, rational, ring, substitute
from cbc_filter.certificate import limits
from cbc_filter.certificate.allowances import EVALUATION_ERROR, SIGNAL_ERROR
from cbc_filter.certificate.claim import Claim, Ranges, centre_and_radius, inverse, unscaled
from cbc_filter.certificate.obligations import MOST_SPLIT_TERMS, Candidate, Obligation, obligations
from cbc_filter.certificate.proof import Proof, conditions, flaw
from cbc_filter.certificate.setting import Setting
from cbc_filter.errors import InputError, ProofError
from cbc_filter.problem import Problem
from cbc_filter.problem.language.size import Gauge
from cbc_filter.problem.one_step import beyond_one_step

_CALL = 50  # what one step of Python costs, in operations on short numbers


def check(problem: Problem, claim: Claim, proofs: Mapping[str, Proof]) -> tuple[str, ...]:
    """Return the names of all that was checked, or raise `ProofError` naming the first obligation that fails."""
    check_shape(problem, claim)
    budget = limits.Budget()
    _plan_obligations(problem, claim, budget)
    _check_model(problem, claim)
    setting = Setting(problem, claim.model, claim.frame)
    if (height := claim.barrier(*(claim.interior or [fmpq(0)] * setting.n))) <= 0:
        raise _failure(
            "nonempty", "the certified set has an interior", "the barrier is not positive at its stated point"
        )
    _require_floats("the barrier", [1 / height], limits.POLYNOMIAL_POWER)
    if claim.rounding < least_rounding(setting, claim.controller, claim.frame.reach):
        raise _failure("rounding", "float32 signals fit in the stated margin", "the margin is too small")
    derived = claim_obligations(setting, claim)
    for obligation in derived:
        if obligation.name in proofs:
            _plan_proof(obligation, proofs[obligation.name], budget)
    for obligation in derived:
        proof = proofs.get(obligation.name)
        if reason := "the certificate has no proof of it" if proof is None else flaw(obligation, proof):
            raise _failure(obligation.name, obligation.meaning, reason)
    if stray := proofs.keys() - {obligation.name for obligation in derived}:  # the filter reads proofs too
        raise _failure("shape", "the certificate fits its problem", f"{min(stray)[:80]!r} is not an obligation")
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
    ranges: Ranges = (*box, *problem.inputs.values(), *problem.disturbances.values())
    values = dict(zip(symbols, unscaled(ranges, ring(len(symbols)).gens()), strict=True))
    rows = []
    for expression, centre, radius in zip(problem.dynamics, *centre_and_radius(box), strict=True):
        enclosure = enclose(expression, values)
        rows.append(((enclosure.polynomial - (centre if problem.discrete else 0)) / radius, enclosure.radius / radius))
    return rows


def _failure(name: str, meaning: str, reason: str) -> ProofError:
    return ProofError(f"obligation {name!r} fails ({meaning}): {reason}")


def check_shape(problem: Problem, claim: Claim) -> None:
    if reason := beyond_one_step(problem):
        raise _failure("shape", "the certificate fits its problem", f"no one-step proof covers it, as {reason}")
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
    }
    for needed, holds in tests.items():
        if not holds():
            raise _failure("shape", "the certificate fits its problem", f"it needs {needed}")
    budget = limits.Budget()
    for axes in (frame.axes, claim.hold_axes):
        budget.spend("its axes", len(axes) * limits.bits([*chain(*axes)]), len(axes) ** 2 * (len(axes) + _CALL))
    try:
        to_y, _ = inverse(frame.axes), inverse(claim.hold_axes)
    except ZeroDivisionError:
        raise _failure("shape", "the certificate fits its problem", "it needs invertible axes") from None
    _require_floats("the box", chain(*model.box, (1 / (high - low) for low, high in model.box)), limits.MODEL_POWER)
    _require_floats("the model", [*_coefficients(chain(*vectors)), *model.remainder], limits.MODEL_POWER)
    _require_floats("the frame", chain(*frame.axes, *to_y), limits.AXES_POWER)
    _require_floats("the frame", [*frame.origin, frame.reach, *claim.interior], limits.POSITION_POWER)
    _require_floats("the barrier", claim.barrier.coeffs(), limits.POLYNOMIAL_POWER)
    _require_floats("the controller", _coefficients(claim.controller), limits.POLYNOMIAL_POWER)


def _require_floats(what: str, numbers: Iterable[fmpq], power: int) -> None:
    if max(map(abs, numbers), default=0) > 2**power:
        raise InputError(
            f"{what} of the certificate is too badly scaled for floating point, past the limit of 2^{power}. "
            "Choose other units, and synthesize it again."
        )


def _coefficients(polys: Iterable[Poly]) -> list[fmpq]:
    return [coefficient for poly in polys for coefficient in poly.coeffs()]


def _plan_obligations(problem: Problem, claim: Claim, budget: limits.Budget) -> None:
    """Refuse, before any work, a claim whose obligations would be too large to write down."""
    n, m, model, frame = len(problem.states), len(problem.inputs), claim.model, claim.frame
    polys, laws = [*chain(model.field, *model.channels)], [*claim.controller, *claim.drift]
    barrier, law = max(degree(claim.barrier), 1), max(1, *map(degree, laws))
    loop = max([1, *(int(sum(each[:n]) + law * sum(each[n:])) for poly in polys for each in poly.monoms())])
    top = max([barrier * loop if problem.discrete else max(barrier, law) + loop, *map(degree, claim.bounds.values())])
    size = limits.terms(n, top)

    ranges = (*problem.inputs.values(), *problem.disturbances.values(), problem.noise, [problem.dt or 1])
    scale_bits = limits.bits([*chain(*model.box), *map(rational, chain(*ranges))])
    frame_bits = limits.bits([*frame.origin, *chain(*frame.axes)])
    gauge = Gauge()
    for expression in problem.dynamics:
        _plan_expression(expression, gauge, scale_bits, budget)
    for inequality in (*problem.safe, *problem.initial):
        bits = _plan_expression(inequality.expression, gauge, scale_bits + frame_bits, budget)
        _plan_substitution("its sets", n, gauge(inequality.expression).degree, bits, budget)

    model_bits = limits.bits([*_coefficients(polys), *model.remainder]) + limits.bits([*chain(*inverse(frame.axes))])
    for poly in polys:
        _plan_substitution("its model", n, min(degree(poly), loop), model_bits + degree(poly) * frame_bits, budget)
    law_bits = limits.bits(_coefficients(laws))
    loop_bits = model_bits + law_bits + max(map(degree, polys)) * frame_bits
    stated = [claim.rounding, *_coefficients([claim.barrier, *claim.bounds.values()])]
    bits = limits.bits(stated) + limits.bits([*chain(*inverse(claim.hold_axes))])
    bits += barrier * loop_bits if problem.discrete else loop_bits + law_bits

    # The barrier at its stated point, and the controller's slopes over the frame's ball.
    point_bits = limits.bits([frame.reach, *claim.interior]) + model_bits
    budget.spend("its barrier", bits + barrier * point_bits, len(claim.barrier) * barrier)
    budget.spend("its controller", law_bits + law * (point_bits + scale_bits), m * n * limits.terms(n, law) * _CALL)

    fields, held = 1 + len(model.channels), problem.dt is not None and not problem.discrete
    slopes = max(map(len, (claim.barrier, *laws)))
    products = fields * n * (1 + m * held) * ((n + m) * _CALL + slopes * limits.terms(n, loop))
    if problem.discrete:
        products += size * (len(claim.barrier) + limits.terms(n, loop) * barrier)
    count = 2 * (n + m) + len(problem.input_set) + (4 * (n + m) + 6 * fields) * (1 + m * held)
    if any(problem.noise):
        count += 2 * m * n
    unbounded = 2 ** min(n + m + fields, MOST_SPLIT_TERMS)  # the signs that are tried where no bound is stated
    count += unbounded * (2 + m * any(problem.noise))
    budget.spend("its obligations", bits, products + count * size * MOST_SPLIT_TERMS, count * size)


def _plan_expression(expression: sympy.Expr, gauge: Gauge, variable_bits: int, budget: limits.Budget) -> int:
    """For multiplying out an expression of the problem. Returns the length of the resulting numbers."""
    parts, size = set(sympy.preorder_traversal(expression)), gauge(expression)
    constants = limits.bits([rational(part) for part in parts if part.is_Rational])
    bits = size.bits + max(1, *(gauge(part).degree for part in parts)) * (variable_bits + constants)
    budget.spend("its problem", bits, size.work * _CALL, size.work)
    return bits


def _plan_substitution(what: str, count: int, top: int, bits: int, budget: limits.Budget) -> None:
    """For writing a polynomial of degree `top` in the coordinates y, where it may have every term."""
    size = limits.terms(count, top)
    budget.spend(what, bits, size * (size / 2 + top * _CALL), size)


def _plan_proof(obligation: Obligation, proof: Proof, budget: limits.Budget) -> None:
    """Refuse, before any work, a proof that would take too long to check."""
    what, count = f"the proof of {obligation.name!r}", obligation.claim.context().nvars()
    known = conditions(obligation)
    used = {name: known[name] for square in proof.squares for name in square.factors if name in known}
    numbers = [entry for square in proof.squares for row in square.gram for entry in row]
    lengths = {name: limits.bits(poly.coeffs()) for name, poly in used.items()}
    longest, largest, operations = 0, 1, 0.0
    for square in proof.squares:
        rows, top = len(square.basis), 2 * max(map(sum, square.basis))
        size = min(rows**2, limits.terms(count, top))
        operations += rows**2 * (rows / 32 + _CALL) + size**2 / 64
        for factor in (used[name] for name in square.factors if name in used):
            operations, top = operations + size * len(factor), top + degree(factor)
            size = min(size * len(factor), limits.terms(count, top))
        longest, largest = max(longest, sum(lengths.get(name, 0) for name in square.factors)), max(largest, size)
    if proof.multiplier is not None and obligation.on is not None:
        largest = max(largest, limits.terms(count, degree(proof.multiplier) + degree(obligation.on)))
        operations += len(proof.multiplier) * len(obligation.on)
        numbers += proof.multiplier.coeffs()
    # Each square is added to a sum that may be as long as the largest, and hold the denominators of all conditions.
    bits = limits.bits(numbers) + max(longest, limits.bits(_coefficients(used.values())))
    budget.spend(what, bits, operations + len(proof.squares) * (largest + 10 * _CALL))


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
