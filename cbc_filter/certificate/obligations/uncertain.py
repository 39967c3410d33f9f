"""Proving that a claim exceeds the sum of radius * |slope| over some uncertain terms.

A term is covered in one of two ways. If the candidate states a bound for it, `justify` proves that this exceeds
|slope|, and `despite` subtracts it. Otherwise `despite` tries both of its signs. Each term needs both functions.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import TypeAlias

from cbc_filter.algebra.exact import Polynomial
from cbc_filter.certificate.obligations.statement import ClosedLoop, Obligation, Uncertain
from cbc_filter.errors import ProofError

MOST_SPLIT_TERMS = 8
SIGNS = {"+": 1, "-": -1}

Goal: TypeAlias = Obligation[Polynomial]


def exceeds_size(goal: Goal, poly: Polynomial) -> Iterator[Goal]:
    """`goal.claim` > |poly|."""
    for label, sign in SIGNS.items():
        yield replace(goal, name=f"{goal.name} {label}", claim=goal.claim - sign * poly)


def justify(loop: ClosedLoop, goal: Goal, terms: Iterable[Uncertain]) -> Iterator[Goal]:
    """Each stated bound exceeds the size of its term's one slope, wherever `goal` must hold."""
    for term in terms:
        (slope,) = term.slopes
        if (bound := loop.candidate.bound(term)) is not None:
            yield from exceeds_size(replace(goal, name=term.name, claim=bound, proves_bound=term.name), slope)


def despite(loop: ClosedLoop, goal: Goal, terms: Iterable[Uncertain]) -> Iterator[Goal]:
    """`goal` less the stated bounds, at each choice of signs for the terms that have none."""
    claim, split = goal.claim, []
    for term in terms:
        (slope,) = term.slopes
        if (bound := loop.candidate.bound(term)) is None:
            split.append(slope * term.radius)
        else:
            claim = claim - bound * term.radius
    if len(split) > MOST_SPLIT_TERMS:
        raise ProofError(f"obligation {goal.name!r} lacks bounds for its {len(split)} uncertain terms")
    for labels in product(SIGNS, repeat=len(split)):
        vertex = sum((term * SIGNS[label] for term, label in zip(split, labels, strict=True)), claim)
        yield replace(goal, name=_vertex_name(goal.name, labels), claim=vertex)


def vertex_names(name: str) -> set[str]:
    """Every name that `despite` can give to a goal of this name."""
    return {_vertex_name(name, labels) for k in range(MOST_SPLIT_TERMS + 1) for labels in product(SIGNS, repeat=k)}


def _vertex_name(name: str, labels: Sequence[str]) -> str:
    return f"{name} {''.join(labels)}".rstrip()
