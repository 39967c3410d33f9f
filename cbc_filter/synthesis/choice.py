"""Decides whether a problem gets a barrier, havens, or both."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate import Certificate
from cbc_filter.certificate.havens.checker import kind
from cbc_filter.certificate.tubes.estimate import Estimate
from cbc_filter.certificate.tubes.motion import Motion
from cbc_filter.errors import SynthesisError
from cbc_filter.problem import Problem
from cbc_filter.synthesis.diagnosis import TooLate, explain
from cbc_filter.synthesis.havens import NoHaven, find_havens
from cbc_filter.synthesis.havens.places import placed
from cbc_filter.synthesis.prospects import NUMERICAL_FAULTS, why_no_barrier
from cbc_filter.synthesis.sos.solvers import OutOfTime

_SAMPLES = 2000
_WALLED = 0.05  # the share of the free space that a barrier may leave out with no warning
_MANY = 4  # states, with which higher degrees are slow and seldom wrap round an obstacle
_HOPELESS = 0.5  # the share that ends the search, if the quickest barrier leaves it out


@dataclass(frozen=True)
class Choice:
    """`grow` searches for a barrier up to a degree. Where there is no small haven, a barrier serves as one."""

    problem: Problem
    grow: Callable[[int | None], Certificate]
    degree: int | None
    predictive: bool
    resume: Certificate | None
    time_limit: float | None
    report: Callable[[str], None]

    def certificate(self) -> Certificate:
        if self.problem.dt is None and not (self.problem.discrete or self.predictive or self.problem.needs_plans):
            if reason := self._hopeless():
                raise SynthesisError(
                    explain(self.problem, None, [f"{reason}. With a period (--dt), it may get havens"])
                )
            return self.grow(self.degree)
        try:
            sheltered = self._havens()
        except (NoHaven, TooLate) as failure:
            return self._barrier_alone(failure)
        except KeyboardInterrupt:
            if self.resume is None:
                raise
            return _noted(self.resume, stopped="interrupted")
        for haven, berth in zip(sheltered.havens.each if sheltered.havens else (), sheltered.berths, strict=True):
            free = len(berth.directions) + bool(berth.rotation)
            self.report(f"proved a {kind(haven)} haven, free along {free} coordinates")
        return sheltered if self.predictive or self.problem.needs_plans else self._with_barrier(sheltered)

    def _havens(self) -> Certificate:
        """They leave at least half of the time to a barrier that is wanted too."""
        share = 1 if self.predictive or self.problem.needs_plans else 0.5
        try:
            if self.resume and self.resume.havens:
                havens, berths = self.resume.havens, self.resume.berths
            else:
                havens, berths = find_havens(self.problem, time.monotonic() + share * (self.time_limit or np.inf))
        except OutOfTime:
            raise TooLate.after(self.time_limit) from None
        except NUMERICAL_FAULTS as error:
            if self.problem.dt is None and not self.problem.discrete:  # the error asks for a period
                raise
            raise NoHaven(f"the search for a haven broke down: {error!r}.") from error
        certificate = Certificate(self.problem, None, havens=havens)
        vars(certificate).update(berths=berths, _verified=True)  # the search returns only what the checker accepted
        return _noted(certificate, havens=[kind(haven) for haven in havens.each])

    def _with_barrier(self, sheltered: Certificate) -> Certificate:
        only = "so only the predictive filter can use this certificate"
        if reason := self._hopeless():
            self.report(f"there is no barrier, {only}: {reason}")
            return sheltered
        try:
            grown = self._walling(sheltered) or self.grow(self.degree)
        except (TooLate, KeyboardInterrupt) as stop:
            stopped = "time limit" if isinstance(stop, TooLate) else "interrupted"
            self.report(f"{stopped}: no barrier was verified yet, {only}")
            return _noted(sheltered, stopped=stopped)
        except SynthesisError as failure:
            self.report(f"no barrier was found, {only}: {failure}")
            return sheltered
        certificate = replace(grown, havens=sheltered.havens)
        vars(certificate).update(berths=sheltered.berths, _verified=True)
        certificate = _noted(certificate, **sheltered.info)
        with suppress(*NUMERICAL_FAULTS):
            if (share := _walled_off(grown, _among_obstacles(sheltered))) > _WALLED:
                return _noted(certificate, walled_off=round(share, 2))
        return certificate

    def _walling(self, sheltered: Certificate) -> Certificate | None:
        """The quickest barrier, if it shows that a barrier will wall off free space, and so go unused by default."""
        if self.degree or self.resume or len(self.problem.states) < _MANY:
            return None
        try:
            if not len(places := _among_obstacles(sheltered)):
                return None
            quick = self.grow(2)
            if quick.info["stopped"]:
                return quick
            if _walled_off(quick, places) <= _HOPELESS:
                return None
        except TooLate:
            raise
        except (SynthesisError, *NUMERICAL_FAULTS):
            return None
        self.report("the set walls off free space, so it is not grown further. Give a degree to grow it anyway")
        return quick

    def _barrier_alone(self, no_haven: SynthesisError) -> Certificate:
        if self.problem.needs_plans:
            raise no_haven
        if reason := self._hopeless():
            raise SynthesisError(f"{no_haven}\nThere is no barrier either: {reason}.") from None
        try:
            return self.grow(self.degree or (2 if self.predictive else None))
        except SynthesisError as failure:
            if isinstance(no_haven, TooLate):
                raise
            if isinstance(failure, TooLate):
                raise SynthesisError(f"{no_haven}\nThe time limit ended the search for a barrier.") from None
            raise SynthesisError(f"{failure}\nBesides, {no_haven}") from None

    def _hopeless(self) -> str | None:
        return None if self.resume else why_no_barrier(self.problem)


def _noted(certificate: Certificate, **notes: object) -> Certificate:
    return certificate.with_info({**certificate.info, **notes})


def _among_obstacles(sheltered: Certificate) -> Array:
    """Places where the plant could rest; none if they seem to make a convex set."""
    problem, estimate = sheltered.problem, Estimate(Motion(sheltered.problem, 1))
    places = placed(estimate, sheltered.berths[0], estimate.safe_states(_SAMPLES))[:, : len(problem.states)]
    places = places[problem.is_safe(places)]
    return places[:0] if problem.is_safe((places + np.roll(places, 1, 0)) / 2).all() else places


def _walled_off(certificate: Certificate, places: Array) -> float:
    """The share of them that is outside the certified set."""
    return float(1 - certificate.contains(places).mean()) if len(places) else 0.0
