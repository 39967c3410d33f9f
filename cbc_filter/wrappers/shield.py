"""All that a wrapper needs from a filter."""

from fractions import Fraction
from typing import Any, Protocol

from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate import Certificate
from cbc_filter.errors import InputError
from cbc_filter.runtime import SafetyFilter
from cbc_filter.runtime.monitor import Finding, Monitor


class Shield(Protocol):
    """A filter and its monitor. States are (n,) with plain flags, or (batch, n) with a flag for each row.

    A batch always has all its rows, in the same order, so a filter may keep something for each.
    """

    filter: Any  # what the wrapper shows as `filter`
    proved: bool  # whether the guarantee holds from a state that is found `inside`

    def begin(self, states: Array, rows: Array | None) -> Finding:
        """Forget the past of `rows` (a mask, or None for all), which start episodes. Other rows' findings go unread."""

    def choose(self, states: Array, nominal: Array) -> tuple[Array, Any, Any]:
        """The actions in a new array, their statuses, and whether each is an intervention."""

    def judge(self, states: Array, actions: Array, after: Array, filtered: Any, held: Any) -> Finding:
        """Judge the step to `after`. `filtered`: the action was `choose`'s. `held`: the guarantee held before it."""


class OneStepShield:
    """`SafetyFilter`, which has nothing to forget."""

    def __init__(self, certificate: Certificate, period: Fraction | None, **options: Any) -> None:
        self.filter = SafetyFilter(certificate, **options)
        if not certificate.sampled and options.get("mode") is None:
            raise InputError(
                "the certificate is for continuous feedback, and an env holds each action for a step. "
                "Synthesize it with the env's dt, or pass mode='relaxed' or mode='boundary' to run with no guarantee."
            )
        self.proved = certificate.sampled and certificate.verified
        self._monitor = Monitor(certificate, period)

    def begin(self, states: Array, rows: Array | None) -> Finding:
        return self._monitor.look(states)

    def choose(self, states: Array, nominal: Array) -> tuple[Array, Any, Any]:
        return self.filter._report(states, nominal)[:3]

    def judge(self, states: Array, actions: Array, after: Array, filtered: Any, held: Any) -> Finding:
        return self._monitor.judge(states, actions, after, filtered, held)
