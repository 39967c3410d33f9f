"""The undisturbed flow over one substep, as a Taylor series in time with a bound on what it leaves out.

Any number of substeps and any choice of dropped terms is sound. The constants here only trade speed for accuracy.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
from flint import fmpq

from cbc_filter.algebra.exact import Monomial, Poly, along, magnitude, rational, terms
from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate.allowances import ROUNDING
from cbc_filter.runtime.bound.suprema import bounds, size, slopes
from cbc_filter.runtime.model import ScaledModel

_MOST_ORDERS, _MOST_TERMS = 16, 4000  # of one coordinate's series
_MOST_SUBSTEPS, _MOST_WORK = 1024, 40_000  # the work is the terms of all series in all substeps
_SERIES_ERROR = 2.0**-15  # aimed at, as a share of the set's width or of a step's length
_BULGE = 2.0**-7  # of the box's half-width: how far a substep may be from a parabola


@dataclass(frozen=True)
class TimeSeries:
    """One coordinate of the flow from (z, v), at the share s of a substep.

    It is within s * `eta` of the sum of `orders[k]` * s^k. These are the T_k, and the last is zero.
    """

    orders: tuple[Poly, ...]
    end: Poly  # their sum
    eta: float
    bulge: float  # b: bounds the series' distance from its parabola


@dataclass(frozen=True)
class UndisturbedFlow:
    """The period as `substeps` equal parts, with one series for each coordinate."""

    period: fmpq
    substeps: int
    series: tuple[TimeSeries, ...]

    @property
    def tau(self) -> float:
        return float(self.period) / self.substeps

    @property
    def eta(self) -> Array:
        return np.array([each.eta for each in self.series])

    @property
    def bulge(self) -> Array:
        return np.array([each.bulge for each in self.series])


def undisturbed_flow(model: ScaledModel, period: fmpq) -> UndisturbedFlow | None:
    """The flow in the fewest substeps that are accurate enough, or None if the plant is too fast for any number."""
    h, allowed = float(period), _allowed_error(model, float(period))
    fastest = slopes(model.field, range(model.n)).diagonal().max()
    substeps = max(1, int(min(h * fastest, _MOST_SUBSTEPS)))
    while True:
        series = tuple(_series(model.field, i, period / substeps, allowed[i] / substeps) for i in range(model.n))
        flow = UndisturbedFlow(period, substeps, series)
        if (substeps * flow.eta <= 2 * allowed + 2.0**-20).all() and flow.bulge.max() <= _BULGE:
            return flow
        if substeps == _MOST_SUBSTEPS or substeps * sum(len(each.end) for each in series) > _MOST_WORK:
            return flow if flow.bulge.max() < 1 / 2 else None
        substeps = min(ceil(1.4 * substeps), _MOST_SUBSTEPS)


def _allowed_error(model: ScaledModel, h: float) -> Array:
    """Over the whole period: small beside the set and the step, or beside what is uncertain anyway."""
    width = np.minimum(1 / np.linalg.norm(model.inverse, axis=0), 8 * h * bounds(model.field))
    uncertain = model.remainder + sum(map(bounds, model.channels))
    return np.maximum(_SERIES_ERROR * width, h * uncertain / 64)


def _series(field: Sequence[Poly], index: int, tau: fmpq, allowed: float) -> TimeSeries:
    """The series of z[index], with about `allowed` of small terms moved to its error."""
    context = field[0].context()
    end = context.gens()[index]
    orders, eta = [end], 0.0
    while orders[-1] != 0:
        exact = along(orders[-1], field) * tau / len(orders)
        last = len(orders) == _MOST_ORDERS or len(exact) > _MOST_TERMS
        kept = context.from_dict({} if last else dict(_large_terms(exact, terms(end), (allowed - eta) / 2)))
        orders.append(kept)
        end, eta = end + kept, eta + size(exact - kept)
    bulge = sum((k - 2) / 2 * float(magnitude(term)) for k, term in enumerate(orders) if k > 2)
    rounding = ROUNDING * sum(map(size, orders))
    return TimeSeries(tuple(orders), end, eta + rounding, bulge + rounding)


def _large_terms(poly: Poly, paid_for: Collection[Monomial], allowed: float) -> Iterator[tuple[Monomial, fmpq]]:
    """The terms left when the smallest are dropped. A monomial in `paid_for` costs the kernel nothing more."""
    for monomial, exact in sorted(terms(poly).items(), key=lambda item: abs(item[1])):
        coefficient = float(exact)
        if abs(coefficient) > (2.0**-30 if monomial in paid_for else allowed):
            yield monomial, rational(coefficient)
        else:
            allowed -= abs(coefficient)
