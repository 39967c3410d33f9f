"""Rollouts, violation metrics, sweeps, plots and reports. Names load on first use."""

from typing import TYPE_CHECKING

from cbc_filter.lazy import attributes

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
__getattr__, __dir__ = attributes(__name__, _HOMES)
