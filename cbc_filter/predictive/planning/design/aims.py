"""Where the planner steers to: the certificate's havens, as far as it can use them."""

from dataclasses import replace

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.algebra.regulation import regulator, trim
from cbc_filter.certificate import Certificate
from cbc_filter.certificate.claim import chart
from cbc_filter.certificate.havens.berth import Berth
from cbc_filter.certificate.havens.claim import Loop, Roaming
from cbc_filter.certificate.havens.symmetry import unit
from cbc_filter.certificate.tubes.estimate import Estimate


class Roam:
    """A roaming hold, which is haven `number`, over all of the plant's states."""

    def __init__(self, number: int, loop: Loop, roaming: Roaming) -> None:
        n = len(loop.reach)
        self.number, self.speeds = number, np.array(roaming.speeds)
        self.stopping = np.isin(np.arange(n), roaming.speeds).astype(float)
        self.rest, self.patience = loop.references[0, :n], 2 * loop.periods
        self.sides = abs(np.linalg.inv(loop.basis)).sum(1)
        self.response = np.zeros((n, n))  # with a row for each cause
        self.response[:, self.speeds] = roaming.response.T


def aims_of(certificate: Certificate, estimate: Estimate) -> tuple[list[Berth], Roam | None]:
    if not certificate.havens:
        return [_inside_barrier(certificate, estimate)], None
    berths, motion = list(certificate.berths), estimate.motion
    for h, haven in enumerate(certificate.havens.each):
        if isinstance(haven, Loop) and haven.roaming:
            free = tuple(unit(motion.rows, i) for i in range(motion.n) if i not in haven.roaming.speeds)
            # The commands at rest differ from place to place, so those that are on their way may be anything.
            berths[h] = replace(berths[h], directions=free, basis=haven.basis * (np.arange(motion.size) < motion.n))
            return berths, Roam(h, haven, haven.roaming)
    return berths, None


def _inside_barrier(certificate: Certificate, estimate: Estimate) -> Berth:
    """A resting point of a certified set with a box around it, to aim at. Nothing is proved of it."""
    origin, axes = chart(certificate.claim)
    n, m, scale = estimate.motion.n, estimate.motion.m, estimate.scale
    start = origin + axes @ np.array(certificate.claim.interior or np.zeros(n), float)

    def drift(offset: Array) -> Array:
        x = start + scale * offset
        return estimate.change(x, certificate.control(x)) / scale

    rest = start + scale * trim(drift, np.full(n, 1e-7), 1.0)
    rest = rest if certificate.contains(rest) else start
    command = certificate.control(rest)
    a, b = estimate.linear(rest, command)
    found = regulator(
        a * scale / scale[:, None], b * estimate.half / scale[:, None], np.eye(n), 0.3 * np.eye(m), discrete=True
    )
    gain = np.zeros((m, n)) if found is None else estimate.half[:, None] * found[0] / scale
    nothing, anywhere = np.zeros((2, n + m)), np.array([[-1e100] * n, [1e100] * n])
    basis, middle = np.linalg.inv(axes) * n**0.5, np.concatenate([rest, command])
    return Berth(
        rest[None],
        command[None],
        gain[None],
        basis,
        -np.ones(n),
        (),
        None,
        middle,
        nothing,
        nothing,
        np.zeros(n, bool),
        anywhere,
    )
