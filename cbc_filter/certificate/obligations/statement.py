"""What obligations are made of. All polynomials are in the frame's coordinates y."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Generic, TypeAlias, TypeVar

from flint import fmpq

from cbc_filter.algebra.exact import Polynomial, dot
from cbc_filter.certificate.claim import Matrix
from cbc_filter.certificate.setting import Setting
from cbc_filter.errors import ProofError

AnyPolynomial = TypeVar("AnyPolynomial", bound=Polynomial, covariant=True)
Quantity: TypeAlias = Polynomial | fmpq | int
Vector: TypeAlias = Sequence[Polynomial]


class Kind(Enum):
    """The rows of the table in this package's docstring."""

    BOX = auto()
    REACH = auto()
    SAFE = auto()
    INITIAL = auto()
    INPUT = auto()
    NOISE = auto()
    BARRIER = auto()
    HOLD = auto()
    STEP = auto()
    LANDING = auto()
    AUXILIARY = auto()  # what a search asks for its own ends; no certificate has one


class Source(Enum):
    """What makes a term uncertain."""

    STATE_ERROR = auto()
    INPUT_ERROR = auto()
    REMAINDER = auto()
    DISTURBANCE = auto()


@dataclass(frozen=True)
class Obligation(Generic[AnyPolynomial]):
    """`claim` > 0 wherever all of `given` are >= 0 and `on` is 0. `name` is the key of its proof in a file."""

    kind: Kind
    name: str
    meaning: str
    claim: AnyPolynomial
    given: Mapping[str, AnyPolynomial]
    on: AnyPolynomial | None = None
    proves_bound: str | None = None  # the stated bound that it justifies, if that is all it does

    @property
    def steers_inward(self) -> bool:
        """Whether it is the barrier condition itself."""
        return self.kind is Kind.BARRIER and self.proves_bound is None


@dataclass(frozen=True, eq=False)
class Uncertain:
    """An unknown number in [-radius, radius] times a slope, which is a weighted mean of `slopes`."""

    kind: Kind
    source: Source
    name: str
    slopes: Vector
    radius: Quantity


@dataclass(frozen=True)
class Candidate(Generic[AnyPolynomial]):
    """The quantities that the search varies.

    `constant(name)` is a number >= 0, as a polynomial. `bound(term)` is a polynomial that is then proved to exceed
    the size of each of the term's slopes, or None to try each sign of the term.
    """

    barrier: AnyPolynomial
    controller: Sequence[AnyPolynomial]
    drift: Sequence[AnyPolynomial]
    hold_axes: Matrix
    rounding: AnyPolynomial | fmpq
    reach: AnyPolynomial | fmpq
    constant: Callable[[str], AnyPolynomial]
    bound: Callable[[Uncertain], AnyPolynomial | None]


class ClosedLoop:
    """A candidate in its setting, with what several obligations share.

    domain      the frame's ball and the model's box, as conditions
    inside      the certified set C, as conditions: `box` and `reach` show that C lies in the domain
    tolerance   for each input, the most by which the applied v differs from the controller at the true state
    """

    def __init__(self, setting: Setting, candidate: Candidate[Polynomial]) -> None:
        self.setting, self.candidate, self.barrier = setting, candidate, candidate.barrier
        self.square_length: Polynomial = dot(setting.y, setting.y)
        self.domain = self.around(candidate.reach, [fmpq(0)] * setting.n)
        self.inside = {"barrier": self.barrier, **self.domain}
        self.noisy = any(setting.noise)
        self.inexact = setting.sampled or self.noisy  # else the input is exactly the controller's
        self.tolerance: list[Quantity] = [
            candidate.rounding + (self.noise_bound(k) if self.noisy else 0) for k in range(setting.m)
        ]

    def around(self, reach: Quantity, widening: Sequence[fmpq]) -> dict[str, Polynomial]:
        """The conditions |y| <= reach and |z_i| <= 1 + widening[i]."""
        faces = zip(self.setting.z, widening, strict=True)
        box = {box_condition(i): (1 + extra) ** 2 - z * z for i, (z, extra) in enumerate(faces)}
        return {"ball": reach * reach - self.square_length, **box}

    def noise_bound(self, k: int) -> Polynomial:
        return self.candidate.constant(f"noise {k}")

    def remainders(self, input_error: Sequence[Quantity]) -> dict[int, Quantity]:
        """The radius of the model's error along each z_i, where it is not zero, if v is off by `input_error`."""
        radii: dict[int, Quantity] = {}
        for i, (remainder, leak) in enumerate(zip(self.setting.remainder, self.setting.leak, strict=True)):
            if self.inexact and any(leak):
                radii[i] = remainder + dot(input_error, leak)
            elif remainder:
                radii[i] = remainder
        return radii


def box_condition(axis: int) -> str:
    """The name under which a proof uses the box's bounds on one state."""
    return f"box {axis}"


def along(poly: Polynomial, vector: Iterable[Quantity]) -> Polynomial:
    """grad `poly` @ `vector`."""
    return sum((poly.derivative(i) * entry for i, entry in enumerate(vector) if entry != 0), poly.derivative(0) * 0)


def failure(name: str, meaning: str, reason: str) -> ProofError:
    return ProofError(f"obligation {name!r} fails ({meaning}): {reason}")
