"""Says what blocked a search, and what to try."""

from dataclasses import dataclass

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate import Certificate
from cbc_filter.certificate.claim import Claim
from cbc_filter.certificate.obligations import Kind
from cbc_filter.errors import SynthesisError
from cbc_filter.problem import Problem

_AUTHORITY = "wider input limits, smaller disturbances"
_REMEDIES = {
    Kind.INITIAL: f"a smaller initial set, {_AUTHORITY}, a larger safe set",
    Kind.HOLD: "a shorter period (--dt), less noise",
    Kind.NOISE: "less noise",
    Kind.INPUT: f"{_AUTHORITY}, a smaller initial set",
    Kind.BOX: f"a larger safe set or region, a smaller initial set, {_AUTHORITY}",
    Kind.SAFE: f"a larger safe set, a smaller initial set, {_AUTHORITY}",
}


class TooLate(SynthesisError):
    """The time limit passed, and nothing is known against the problem."""

    @classmethod
    def after(cls, seconds: float | None) -> "TooLate":
        return cls(f"no certificate was verified within the time limit of {seconds:g} s. Raise it, or leave it out.")


@dataclass(frozen=True)
class Blocker:
    """The obligation that a stage missed most, by `violation`, at the unproved `claim`."""

    kind: Kind
    name: str
    meaning: str
    violation: float
    claim: Claim


def describe_state(problem: Problem, state: Array) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(problem.states, state, strict=True))


def explain(problem: Problem, blocker: Blocker | None, notes: list[str]) -> str:
    lines, kind = ["no certificate was found."], blocker.kind if blocker else Kind.AUXILIARY
    if blocker:
        lines.append(
            f"What blocks it: the search could not make sure that {blocker.meaning} (obligation {blocker.name!r})."
        )
        states = problem.sample_initial(np.random.default_rng(0), 1000)
        heights = Certificate(problem, blocker.claim).barrier(states)
        if heights.min() < 0:
            lines.append(
                f"The nearest attempt leaves out the initial state {describe_state(problem, states[heights.argmin()])}."
            )
    lines += [
        f"{'Also' if blocker or index else 'What blocks it'}: {note}."
        for index, note in enumerate(dict.fromkeys(notes))
    ]
    period = ", a shorter period (--dt)" * (problem.dt is not None and not problem.discrete)
    remedy = _REMEDIES.get(kind, f"{_AUTHORITY}, a smaller initial set, a larger safe set{period}")
    lines.append(f"Try {remedy}, or a higher --degree. A failed search is no proof that no certificate exists.")
    return "\n".join(lines)
