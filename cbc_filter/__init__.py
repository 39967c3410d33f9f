"""Safety filters whose control barrier certificates are proved in exact arithmetic.

Names load on first use, so that running a filter never imports the synthesizer.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cbc_filter.certificate import Certificate as Certificate
    from cbc_filter.errors import InputError as InputError
    from cbc_filter.errors import ProofError as ProofError
    from cbc_filter.errors import SynthesisError as SynthesisError
    from cbc_filter.problem import Problem as Problem
    from cbc_filter.runtime import SafetyFilter as SafetyFilter
    from cbc_filter.synthesis import check_barrier as check_barrier
    from cbc_filter.synthesis import synthesize as synthesize
    from cbc_filter.wrappers import SafetyFilterWrapper as SafetyFilterWrapper

__version__ = "0.1.0"

_HOMES = {
    "Certificate": "certificate",
    "InputError": "errors",
    "Problem": "problem",
    "ProofError": "errors",
    "SafetyFilter": "runtime",
    "SafetyFilterWrapper": "wrappers",
    "SynthesisError": "errors",
    "check_barrier": "synthesis",
    "synthesize": "synthesis",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
