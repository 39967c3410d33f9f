"""Decides whether a sampled problem gets a barrier, havens, or both."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cbc_filter.certificate import Certificate
from cbc_filter.certificate.havens.checker import kind
from cbc_filter.certificate.havens.claim import Havens
from cbc_filter.certificate.tubes.estimate import Estimate
from cbc_filter.certificate.tubes.motion import Motion
from cbc_filter.errors import SynthesisError
from cbc_filter.problem import Problem
from cbc_filter.synthesis.havens import NoHaven, find_havens
from cbc_filter.synthesis.havens.loops import can_be_held
from cbc_filter.synthesis.havens.rests import placed

_SAMPLES = 2000
_WALLED = 0.05  # the share of the free space that a barrier may leave out with no warning


def with_havens(
    problem: Problem,
    grow: Callable[[int | None], Certificate],
    degree: int | None,
    predictive: bool,
    report: Callable[[str], None],
) -> Certificate:
    """`grow` searches for a barrier up to a degree. Where there is no small haven, a barrier serves as one."""
    try:
        havens, berths = find_havens(problem, report)
    except NoHaven as failure:
        if problem.needs_plans or (predictive and not failure.rests):
            raise SynthesisError(str(failure)) from None
        return _barrier_alone(grow, degree or (2 if predictive else None), failure)
    certificate = Certificate(problem, None, havens=havens)
    if not (predictive or problem.needs_plans) and can_be_held(estimate := Estimate(Motion(problem, havens.pieces))):
        try:
            certificate = replace(grow(degree), havens=havens)
        except SynthesisError as failure:
            report(f"no barrier was found, so only the predictive filter can use this certificate: {failure}")
    vars(certificate).update(berths=berths, _verified=True)  # both searches return only what the checker has accepted
    info = {**certificate.info, "havens": _kinds(havens)}
    if certificate.has_barrier and (share := _walled_off(certificate, estimate)) > _WALLED:
        info["walled_off"] = round(share, 2)
    return certificate.with_info(info)


def _barrier_alone(grow: Callable[[int | None], Certificate], degree: int | None, no_haven: NoHaven) -> Certificate:
    try:
        return grow(degree)
    except SynthesisError as failure:
        raise SynthesisError(f"{failure}\nBesides, {no_haven}") from None


def _kinds(havens: Havens) -> list[str]:
    return [kind(haven) for haven in havens.each]


def _walled_off(certificate: Certificate, estimate: Estimate) -> float:
    """Of the places where the plant could rest among obstacles, the share outside the certified set; else 0."""
    problem, states = certificate.problem, estimate.safe_states(_SAMPLES)
    places = placed(estimate, certificate.berths[0], states)[:, : len(problem.states)]
    places = places[problem.is_safe(places)]
    if problem.is_safe((places + np.roll(places, 1, 0)) / 2).all():
        return 0.0
    return float(1 - certificate.contains(places).mean())
