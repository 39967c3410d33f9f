"""The obligations of a differential equation: "Held input" in docs/theory/guarantee.md.

At the share s of the period, the held input is written law(s) + R e, with law(s) = k + s w and |e| <= e0 + s E. So

    velocity = field(law(s)) + sum_j e_j pushes[j] + sum_j d_j channel_j(law(s)) + the remainders.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from flint import fmpq

from cbc_filter.algebra.exact import Polynomial, dot
from cbc_filter.certificate.claim import inverse
from cbc_filter.certificate.obligations.statement import (
    ClosedLoop,
    Kind,
    Obligation,
    Quantity,
    Source,
    Uncertain,
    Vector,
    along,
    failure,
)
from cbc_filter.certificate.obligations.uncertain import Goal, despite, exceeds_size, justify, vertex_names
from cbc_filter.certificate.setting import AffineField

_INWARD = "the controller steers inward on the boundary of the certified set"
_SHORT_ENOUGH = "the period is short enough for the controller"


@dataclass(frozen=True)
class _Input:
    """The input along a path. Without a period, w and E are zero."""

    held: bool
    laws: Sequence[Vector]  # law(0) and law(1), or only one if w is zero
    e0: Sequence[Quantity]
    E: Sequence[Quantity]
    pushes: Sequence[Vector]  # the velocity for each unit of e_j
    remainders: dict[int, Quantity]  # the model's, with the products of e and a disturbance


def obligations(loop: ClosedLoop) -> Iterator[Goal]:
    v = _input(loop)
    yield from _barrier(loop, v)
    if v.held:
        for k, row in enumerate(inverse(loop.candidate.hold_axes)):
            yield from _hold(loop, v, k, [dot(law, row) for law in v.laws])


def inward_names() -> set[str]:
    """Every name that the barrier condition itself can have."""
    return vertex_names(_inward_name(0)) | vertex_names(_inward_name(1))


def _inward_name(s: int) -> str:
    return f"barrier at {s}"


def _growth(loop: ClosedLoop, k: int) -> Polynomial:
    """E_k, where an input is held."""
    return loop.candidate.constant(f"hold {k}")


def _input(loop: ClosedLoop) -> _Input:
    setting, candidate = loop.setting, loop.candidate
    held, R = setting.dt is not None, candidate.hold_axes
    laws = [candidate.controller]
    if held and candidate.drift:
        laws.append([k + w for k, w in zip(candidate.controller, candidate.drift, strict=True)])
    e0 = [dot(loop.tolerance, map(abs, row)) for row in inverse(R)]
    E: list[Quantity] = [_growth(loop, k) if held else 0 for k in range(setting.m)]
    pushes = [[dot(row, column) for row in setting.field.gain] for column in zip(*R, strict=True)]
    remainders = loop.remainders([dot(map(abs, row), e0) + dot(map(abs, row), E) for row in R])
    return _Input(held, laws, e0, E, pushes, remainders)


# barrier: grad B @ velocity > 0 on B = 0


def _barrier(loop: ClosedLoop, v: _Input) -> Iterator[Goal]:
    """At each end of the period. A term that does not depend on s is justified at s = 0, for both."""
    barrier, setting = loop.barrier, loop.setting
    remainders = [
        Uncertain(Kind.BARRIER, Source.REMAINDER, f"barrier remainder {i}", [along(barrier, setting.directions[i])], r)
        for i, r in v.remainders.items()
    ]
    slopes = [along(barrier, push) for push in v.pushes]
    for s, law in enumerate(v.laws):
        goal = Obligation(
            Kind.BARRIER, _inward_name(s), _INWARD, along(barrier, setting.field(law)), loop.domain, barrier
        )
        disturbances = {j: _disturbance_term(loop, j, s, law) for j in setting.channels}
        errors = _input_terms(loop, v, s, slopes)
        terms = [*remainders, *disturbances.values(), *errors]
        varying = [*(term for j, term in disturbances.items() if setting.channels[j].takes_input), *errors]
        yield from justify(loop, goal, terms if s == 0 else varying)
        yield from despite(loop, goal, terms)


def _disturbance_term(loop: ClosedLoop, j: int, s: int, law: Vector) -> Uncertain:
    channel = loop.setting.channels[j]
    name = f"barrier disturbance {j}" + (f" at {s}" if channel.takes_input else "")
    return Uncertain(Kind.BARRIER, Source.DISTURBANCE, name, [along(loop.barrier, channel(law))], 1)


def _input_terms(loop: ClosedLoop, v: _Input, s: int, slopes: Vector) -> list[Uncertain]:
    """The effect of e. A single law stands for the whole period, so it meets the error of the period's end."""
    if v.held and s == len(v.laws) - 1:
        label, radii = "hold", [e0 + E for e0, E in zip(v.e0, v.E, strict=True)]
    else:
        label, radii = "tolerance", list(v.e0) if loop.inexact else []
    return [
        Uncertain(Kind.BARRIER, Source.INPUT_ERROR, f"barrier {label} {k}", [slopes[k]], radius)
        for k, radius in enumerate(radii)
    ]


# hold: E_k > |de_k/ds| on C


def _hold(loop: ClosedLoop, v: _Input, k: int, ends: Vector) -> Iterator[Goal]:
    """de_k/ds = -(w_k + dt * grad law_k(s) @ velocity), where law_k is row k of inv(R) @ law and `ends` its ends.

    Each uncertain part of the velocity gets a stated bound. What they leave of E_k must exceed the known part.
    """
    setting = loop.setting
    inputs, remainders, disturbances = _hold_terms(loop, v, k, ends)
    for term in (*inputs, *remainders, *disturbances):
        yield from _justify_slopes(loop, term)

    room = _growth(loop, k) - sum(_stated(loop, term) * term.radius for term in remainders)
    room = room - sum(_stated(loop, term) for term in disturbances)
    shares = [fmpq(0), fmpq(1, 2), fmpq(1)] if len(ends) == 2 else [fmpq(1)]  # the Bernstein coefficients of s
    for index, (s, rate) in enumerate(zip(shares, _bernstein(ends, v.laws, setting.field), strict=True)):
        left = room - sum(_stated(loop, term) * (v.e0[j] + v.E[j] * s) for j, term in enumerate(inputs))
        goal = Obligation(Kind.HOLD, f"hold {k} rate {index}", _SHORT_ENOUGH, left, loop.inside)
        yield from exceeds_size(goal, rate * setting.dt + (ends[-1] - ends[0]))


def _hold_terms(loop: ClosedLoop, v: _Input, k: int, ends: Vector) -> tuple[list[Uncertain], ...]:
    """The uncertain parts of dt * grad law_k(s) @ velocity: from e, from the remainders, and from disturbances."""
    setting = loop.setting

    def term(source: Source, label: str, slopes: Vector, radius: Quantity) -> Uncertain:
        return Uncertain(Kind.HOLD, source, f"hold {k} {label}", [slope * setting.dt for slope in slopes], radius)

    def at_ends(direction: Sequence[Quantity]) -> Vector:
        return [along(end, direction) for end in ends]

    def of_channel(channel: AffineField) -> Vector:
        return _bernstein(ends, v.laws, channel) if channel.takes_input else at_ends(channel.free)

    return (
        [term(Source.INPUT_ERROR, f"input {j}", at_ends(push), v.e0[j] + v.E[j]) for j, push in enumerate(v.pushes)],
        [term(Source.REMAINDER, f"remainder {i}", at_ends(setting.directions[i]), r) for i, r in v.remainders.items()],
        [term(Source.DISTURBANCE, f"disturbance {j}", of_channel(each), 1) for j, each in setting.channels.items()],
    )


def _bernstein(ends: Vector, laws: Sequence[Vector], field: AffineField) -> Vector:
    """The Bernstein coefficients in s of grad law_k(s) @ field(law(s)), which is quadratic in s, or constant."""
    if len(ends) == 1:
        return [along(ends[0], field(laws[0]))]
    (first, last), (before, after) = ends, map(field, laws)
    return [along(first, before), (along(first, after) + along(last, before)) * fmpq(1, 2), along(last, after)]


def _justify_slopes(loop: ClosedLoop, term: Uncertain) -> Iterator[Goal]:
    """The stated bound exceeds the size of each coefficient, and so that of the slope at every s."""
    for index, slope in enumerate(term.slopes):
        name, bound = f"{term.name} at {index}", _stated(loop, term)
        goal = Obligation(Kind.HOLD, name, _SHORT_ENOUGH, bound, loop.inside, proves_bound=term.name)
        yield from exceeds_size(goal, slope)


def _stated(loop: ClosedLoop, term: Uncertain) -> Polynomial:
    if (bound := loop.candidate.bound(term)) is None:
        raise failure(term.name, _SHORT_ENOUGH, "the certificate lacks its bound")
    return bound
