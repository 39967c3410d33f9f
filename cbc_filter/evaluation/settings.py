"""What closed loops, sweeps and reports agree on."""

from numbers import Integral
from typing import Any

from cbc_filter.errors import InputError

# Each stress, with the value that leaves the plant as it is and the value that it must exceed.
STRESSES = {"period_scale": (1.0, 0.0), "disturbance_scale": (1.0, -1e-300), "model_error": (0.0, -1.0)}


def whole_number(value: Any, key: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) < 2**63:
        raise InputError(f"{key}: got {value!r:.80}. Give a whole number, {least} or more.")
    return int(value)
