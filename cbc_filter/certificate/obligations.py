"""Every polynomial inequality that a certificate must prove. docs/theory/guarantee.md derives the theorem from them.

With barrier B, controller k, certified set C = {B >= 0}, and `tolerance` the most by which the input that is
applied can differ from k(true state), through rounding and noise:

    box           1 - z_i^2 > 0                                          on C
    reach         reach^2 - |y|^2 > 0                                    on C
    safe          s > 0, for each inequality s >= 0 of the safe set      on C
    initial       B > 0                                                  on the initial set
    input         a @ k + b - |a| @ tolerance > 0, for each limit        on C
    noise         noise_l > sum_i eta_i |dk_l/dz_i|                      near C

For a differential equation, s in [0, 1] is the part of the period gone by, and the held input is written
k + s * drift + hold_axes @ e with |e_l| <= e0_l + s * E_l:

    barrier       grad B @ velocity > 0, at s = 0 and s = 1              on B = 0
    hold          E_l > |de_l/ds|, by Bernstein coefficients in s        on C

For an update map:

    step          B(next state of the model under k) > mu                on C
    landing       mu + grad B @ error > 0, for each error of a step      on 0 <= B <= mu

The checker calls this code with exact polynomials and the search with symbolic ones, so it uses only their shared
arithmetic, `derivative` and `compose`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

from flint import fmpq

from cbc_filter.algebra.exact import dot
from cbc_filter.certificate.claim import Matrix, inverse
from cbc_filter.certificate.setting import Setting
from cbc_filter.errors import ProofError

MOST_SPLIT_TERMS = 8
SIGNS = {"+": 1, "-": -1}


@dataclass(frozen=True)
class Obligation:
    """`claim` > 0 wherever all of `given` are >= 0 and `on` is 0. `name` starts with a word of the table above."""

    name: str
    meaning: str
    claim: Any
    given: Mapping[str, Any]
    on: Any = None


@dataclass(frozen=True)
class Candidate:
    """The quantities that the search varies. `constant(name)` is a number >= 0, as a polynomial.

    For an uncertain term of up to `radius` times one of `slopes`, `bound(name, slopes, radius)` is a polynomial that
    is then proved to exceed each |slope|, or None to try each sign of the term.
    """

    barrier: Any
    controller: Sequence[Any]
    drift: Sequence[Any]
    hold_axes: Matrix
    rounding: Any
    reach: Any
    constant: Callable[[str], Any]
    bound: Callable[[str, Sequence[Any], Any], Any]


class _Term(NamedTuple):
    """An unknown number in [-radius, radius] times `slope`. Terms of one name share a bound."""

    name: str
    slope: Any
    radius: Any


def obligations(setting: Setting, candidate: Candidate) -> list[Obligation]:
    return list(_Writer(setting, candidate).write())


def _along(poly: Any, vector: Sequence[Any]) -> Any:
    """The derivative of `poly` in the direction `vector`."""
    return sum((poly.derivative(i) * entry for i, entry in enumerate(vector) if entry != 0), poly.derivative(0) * 0)


class _Writer:
    def __init__(self, setting: Setting, candidate: Candidate) -> None:
        self.setting, self.candidate = setting, candidate
        self.barrier = candidate.barrier
        self.length = dot(setting.y, setting.y)
        self.box = {f"box {i}": 1 - z * z for i, z in enumerate(setting.z)}
        self.domain = {"ball": candidate.reach * candidate.reach - self.length, **self.box}
        self.inside = {"barrier": self.barrier, **self.domain}
        self.noisy = any(setting.noise)
        self.inexact = setting.sampled or self.noisy
        self.tolerance = [
            candidate.rounding + (candidate.constant(f"noise {k}") if self.noisy else 0) for k in range(setting.m)
        ]
        self.bounded: set[str] = set()

    def write(self) -> Iterator[Obligation]:
        yield from self._sets()
        yield from self._inputs()
        if self.noisy:
            yield from self._noise()
        yield from self._step() if self.setting.discrete else self._flow()

    def _sets(self) -> Iterator[Obligation]:
        setting, problem, only = self.setting, self.setting.problem, {"barrier": self.barrier}
        for (name, claim), state in zip(self.box.items(), problem.states, strict=True):
            yield Obligation(name, f"the certified set stays within the range of {state}", claim, only)
        yield Obligation("reach", "the certified set is within its stated radius", self.domain["ball"], only)
        for index, claim in setting.safe.items():
            meaning = f"the certified set keeps {problem.safe[index].text}"
            yield Obligation(f"safe {index}", meaning, claim, self.inside)
        if setting.initial:
            given = {f"initial {i}": poly for i, poly in enumerate(setting.initial)}
            yield Obligation("initial", "the certified set covers the initial set", self.barrier, given)

    def _inputs(self) -> Iterator[Obligation]:
        setting, controller = self.setting, self.candidate.controller
        for k, name in enumerate(setting.problem.inputs):
            for label, sign in SIGNS.items():
                meaning = f"the controller keeps the {'upper' if sign > 0 else 'lower'} limit of {name}"
                claim = 1 - sign * controller[k] - self.tolerance[k]
                yield Obligation(f"input {k} {label}", meaning, claim, self.inside)
        for index, (row, offset) in enumerate(setting.input_rows):
            claim = dot(controller, row) + offset - dot(self.tolerance, map(abs, row))
            meaning = f"the controller keeps {setting.problem.input_set[index].text}"
            yield Obligation(f"input row {index}", meaning, claim, self.inside)

    def _noise(self) -> Iterator[Obligation]:
        setting, meaning = self.setting, "measurement noise moves the controller by no more than its bound"
        reach = self.candidate.reach + sum(setting.spread(setting.noise))
        near = {"ball": reach * reach - self.length}
        near |= {
            f"box {i}": (1 + eta) ** 2 - z * z for i, (z, eta) in enumerate(zip(setting.z, setting.noise, strict=True))
        }
        for k, law in enumerate(self.candidate.controller):
            terms = [
                _Term(f"noise {k} state {i}", _along(law, setting.directions[i]), eta)
                for i, eta in enumerate(setting.noise)
                if eta
            ]
            yield from self._despite(
                terms, Obligation(f"noise {k}", meaning, self.candidate.constant(f"noise {k}"), near)
            )

    def _remainders(self, input_error: Sequence[Any]) -> dict[int, Any]:
        """The radius of the model's error along each scaled state, where it is not zero."""
        setting = self.setting
        return {
            i: remainder + (dot(input_error, leak) if self.inexact and any(leak) else 0)
            for i, (remainder, leak) in enumerate(zip(setting.remainder, setting.leak, strict=True))
            if remainder or (self.inexact and any(leak))
        }

    def _step(self) -> Iterator[Obligation]:
        setting, barrier, margin = self.setting, self.barrier, self.candidate.constant("landing")
        claim = barrier.compose(*setting.field(self.candidate.controller)) - margin
        yield Obligation("step", "the controller's next state is in the certified set", claim, self.inside)
        terms = [
            _Term(f"landing disturbance {j}", _along(barrier, channel.free), 1)
            for j, channel in setting.channels.items()
        ] + [
            _Term(f"landing remainder {i}", _along(barrier, setting.directions[i]), radius)
            for i, radius in self._remainders(self.tolerance).items()
        ]
        meaning = "disturbances and rounding cannot push a step out of the certified set"
        yield from self._despite(
            terms, Obligation("landing", meaning, margin, {"band": margin - barrier, **self.inside})
        )

    def _flow(self) -> Iterator[Obligation]:
        setting, candidate, barrier = self.setting, self.candidate, self.barrier
        held, axes = setting.dt is not None, candidate.hold_axes
        start = [dot(self.tolerance, map(abs, row)) for row in inverse(axes)]
        growth = [candidate.constant(f"hold {k}") if held else 0 for k in range(setting.m)]
        remainders = self._remainders([dot(map(abs, row), start) + dot(map(abs, row), growth) for row in axes])
        pushes = [[dot(row, column) for row in setting.field.gain] for column in zip(*axes, strict=True)]
        laws = [candidate.controller]
        if held and candidate.drift:
            laws.append([k + w for k, w in zip(candidate.controller, candidate.drift, strict=True)])

        shared = [
            _Term(f"barrier remainder {i}", _along(barrier, setting.directions[i]), radius)
            for i, radius in remainders.items()
        ]
        slopes = [_along(barrier, push) for push in pushes]
        for s, law in enumerate(laws):
            terms = list(shared)
            for j, channel in setting.channels.items():
                name = f"barrier disturbance {j}" + (f" at {s}" if channel.takes_input else "")
                terms.append(_Term(name, _along(barrier, channel(law)), 1))
            if held and s == len(laws) - 1:
                terms += [_Term(f"barrier hold {k}", slope, start[k] + growth[k]) for k, slope in enumerate(slopes)]
            elif self.inexact:
                terms += [_Term(f"barrier tolerance {k}", slope, start[k]) for k, slope in enumerate(slopes)]
            meaning = "the controller steers inward on the boundary of the certified set"
            claim = _along(barrier, setting.field(law))
            yield from self._despite(terms, Obligation(f"barrier at {s}", meaning, claim, self.domain, barrier))
        if held:
            for k, row in enumerate(inverse(axes)):
                yield from self._hold(k, row, laws, pushes, remainders, start, growth)

    def _hold(
        self,
        k: int,
        row: Sequence[fmpq],
        laws: Sequence[Sequence[Any]],
        pushes: Sequence[Sequence[Any]],
        remainders: Mapping[int, Any],
        start: Sequence[Any],
        growth: Sequence[Any],
    ) -> Iterator[Obligation]:
        """Bound de_k/ds = -(drift_k + dt * grad law_k(s) @ velocity), where law_k = `row` @ law."""
        setting, meaning = self.setting, "the period is short enough for the controller"
        ends = [dot(law, row) for law in laws]
        pairs = [(0, 0), (0, 1), (1, 1)] if len(laws) == 2 else [(0, 0)]

        def coefficients(field: Any) -> list[Any]:
            """The Bernstein coefficients in s of grad law_k(s) @ field(law(s))."""
            values = [field(law) for law in laws]
            return [
                _along(ends[a], values[a])
                if a == b
                else (_along(ends[a], values[b]) + _along(ends[b], values[a])) * fmpq(1, 2)
                for a, b in pairs
            ]

        def size(label: str, slopes: Sequence[Any], radius: Any) -> Iterator[Obligation]:
            name, slopes = f"hold {k} {label}", [slope * setting.dt for slope in slopes]
            bound = sizes[label] = self.candidate.bound(name, slopes, radius)
            if bound is None:
                raise ProofError(f"obligation {name!r} fails ({meaning}): the certificate lacks its bound")
            for index, slope in enumerate(slopes):
                yield from self._bound(Obligation(f"{name} at {index}", meaning, bound, self.inside), slope)

        sizes: dict[str, Any] = {}
        for j, push in enumerate(pushes):
            yield from size(f"input {j}", [_along(end, push) for end in ends], start[j] + growth[j])
        for i, radius in remainders.items():
            yield from size(f"remainder {i}", [_along(end, setting.directions[i]) for end in ends], radius)
        for j, channel in setting.channels.items():
            slopes = coefficients(channel) if channel.takes_input else [_along(end, channel.free) for end in ends]
            yield from size(f"disturbance {j}", slopes, 1)
        room = growth[k] - sum(sizes[f"remainder {i}"] * radius for i, radius in remainders.items())
        room = room - sum(sizes[f"disturbance {j}"] for j in setting.channels)
        for index, rate in enumerate(coefficients(setting.field)):
            s = fmpq(index, 2) if len(laws) == 2 else fmpq(1)
            left = room - sum(sizes[f"input {j}"] * (start[j] + growth[j] * s) for j in range(setting.m))
            defect = rate * setting.dt + (ends[-1] - ends[0])
            yield from self._bound(Obligation(f"hold {k} rate {index}", meaning, left, self.inside), defect)

    def _bound(self, base: Obligation, poly: Any) -> Iterator[Obligation]:
        """`base.claim` > |poly|."""
        for label, sign in SIGNS.items():
            yield Obligation(f"{base.name} {label}", base.meaning, base.claim - sign * poly, base.given, base.on)

    def _despite(self, terms: Sequence[_Term], base: Obligation) -> Iterator[Obligation]:
        """`base.claim` > the sum of radius * |slope| over `terms`. Terms that share a name must share slope and set."""
        claim, split = base.claim, []
        for name, slope, radius in terms:
            bound = self.candidate.bound(name, [slope], radius)
            if bound is None:
                split.append(slope * radius)
                continue
            claim = claim - bound * radius
            if name not in self.bounded:
                self.bounded.add(name)
                yield from self._bound(Obligation(name, base.meaning, bound, base.given, base.on), slope)
        if len(split) > MOST_SPLIT_TERMS:
            raise ProofError(f"obligation {base.name!r} lacks bounds for its {len(split)} uncertain terms")
        for labels in product(SIGNS, repeat=len(split)):
            vertex = sum((term * SIGNS[label] for term, label in zip(split, labels, strict=True)), claim)
            yield Obligation(f"{base.name} {''.join(labels)}".rstrip(), base.meaning, vertex, base.given, base.on)
