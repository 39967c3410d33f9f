"""Rollouts, violation metrics, sweeps, plots and reports. Names load on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cbc_filter.evaluation.conformance import check_conformance as check_conformance
    from cbc_filter.evaluation.plants import Plant as Plant
    from cbc_filter.evaluation.plots import draw_sets as draw_sets
    from cbc_filter.evaluation.plots import plot_certificate as plot_certificate
    from cbc_filter.evaluation.results import Results as Results
    from cbc_filter.evaluation.runner import benchmark as benchmark
    from cbc_filter.evaluation.simulation import simulate as simulate
    from cbc_filter.evaluation.sweep import Sweep as Sweep
    from cbc_filter.evaluation.trajectory import Trajectory as Trajectory

_HOMES = {
    "Plant": "plants",
    "Results": "results",
    "Sweep": "sweep",
    "Trajectory": "trajectory",
    "benchmark": "runner",
    "check_conformance": "conformance",
    "draw_sets": "plots",
    "plot_certificate": "plots",
    "simulate": "simulation",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
