"""What the single and the vector wrapper share: their options, checks, warnings and penalty."""

import warnings
from collections.abc import Callable
from math import inf
from numbers import Real
from typing import Any

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate import Certificate
from cbc_filter.errors import InputError
from cbc_filter.runtime import SafetyFilter
from cbc_filter.runtime.monitor import Monitor
from cbc_filter.wrappers import fit

MOST_RESETS = 10_000

_WARNINGS = {
    "continuous": "The certificate is for continuous feedback, and the env holds each action: no guarantee holds. "
    "Synthesize with dt to get one.",
    "unverified": "The certificate's proof was not checked: no guarantee holds. Leave out verify=False.",
    "outside": "The state {} is outside the certified set: the filter steers back, but no guarantee holds until it "
    "is inside. Pass start_inside=True, or engage='on_entry' to let the policy run until it enters.",
    "mismatch": "The plant has departed from the model: from the state {} with the action {} it went to {}, which "
    "the certificate's model rules out. No guarantee holds. Correct the problem, or widen its disturbances or noise.",
}


class SafetyWarning(UserWarning):
    """An assumption of the guarantee does not hold. A wrapper warns once of each kind; `info` reports every step."""


class Guard:
    """The filter and the monitor for an env that they were checked to fit."""

    def __init__(
        self,
        env: Any,
        certificate: Certificate,
        state_fn: Callable[[Any], Any] | None,
        *,
        start_inside: bool,
        engage: str,
        penalty: float,
        batched_state_fn: bool = False,
        **options: Any,
    ) -> None:
        if engage not in ("always", "on_entry"):
            raise InputError(f"engage must be 'always' or 'on_entry', got {engage!r}")
        if not (isinstance(penalty, float | Real) and 0 <= penalty < inf):
            raise InputError(f"penalty must be a number >= 0, got {penalty!r}")
        self.filter: SafetyFilter = SafetyFilter(certificate, **options)
        if not certificate.sampled and options.get("mode") is None:
            raise InputError(
                "the certificate is for continuous feedback, and an env holds each action for a step. "
                "Synthesize it with the env's dt, or pass mode='relaxed' or mode='boundary' to run with no guarantee."
            )
        self.problem = problem = certificate.problem
        fit.check_actions(env, problem)
        fit.check_states(env, problem, state_fn, batched_state_fn)
        self.monitor = Monitor(certificate, fit.checked_period(env, problem))
        self.state_fn, self.start_inside, self.waits, self.penalty = state_fn, start_inside, engage != "always", penalty
        self.n, self.m = len(problem.states), len(problem.inputs)
        self._low, self._high = problem.input_low, problem.input_high
        self._warned: set[str] = set()
        if not certificate.sampled:
            self.warn("continuous")
        if not certificate.verified:
            self.warn("unverified")

    def state(self, observation: Any) -> Array:
        """A copy, since an env may overwrite its observation."""
        state = np.array(observation if self.state_fn is None else self.state_fn(observation), float)
        if state.size != self.n:
            raise fit.wrong_state(self.problem, state.shape)
        return state if state.ndim == 1 else state.ravel()

    def place(self, states: Array) -> tuple[Any, Any]:
        """The barrier at states that start an episode, and whether they are in the certified set."""
        barrier = self.filter.detail(states, self._low).barrier
        return barrier, barrier >= 0

    def cost(self, nominal: Array, applied: Array) -> Any:
        """`penalty` times the correction's length in half-ranges. A command counts only as far as its limits."""
        span = self._high - self._low
        change = np.clip(applied, self._low, self._high) - np.clip(nominal, self._low, self._high)
        return self.penalty * np.linalg.norm(2 * np.where(np.isfinite(nominal), change, span) / span, axis=-1)

    def warn(self, kind: str, *values: Array) -> None:
        if kind not in self._warned:
            shown = (np.array2string(value, precision=6, separator=", ") for value in values)
            warnings.warn(_WARNINGS[kind].format(*shown), SafetyWarning, stacklevel=3)
            self._warned.add(kind)


def never_inside() -> InputError:
    return InputError(
        f"none of {MOST_RESETS} resets started inside the certified set. "
        "Narrow the env's starts, or pass engage='on_entry' in place of start_inside=True."
    )
