"""Rollouts, violation metrics, sweeps, plots and reports. Names load on first use."""

from typing import TYPE_CHECKING

from cbc_filter.lazy import attributes

if TYPE_CHECKING:
    from cbc_filter.evaluation.conformance import check_conformance as check_conformance
    from cbc_filter.evaluation.conformance import measure_bounds as measure_bounds
    from cbc_filter.evaluation.loops.plants import Plant as Plant
    from cbc_filter.evaluation.loops.simulation import simulate as simulate
    from cbc_filter.evaluation.loops.trajectory import Trajectory as Trajectory
    from cbc_filter.evaluation.reports.plots import draw_sets as draw_sets
    from cbc_filter.evaluation.reports.plots import plot_certificate as plot_certificate
    from cbc_filter.evaluation.sweeps.results import Results as Results
    from cbc_filter.evaluation.sweeps.runner import benchmark as benchmark
    from cbc_filter.evaluation.sweeps.sweep import Sweep as Sweep

_HOMES = {
    "Plant": "loops.plants",
    "Results": "sweeps.results",
    "Sweep": "sweeps.sweep",
    "Trajectory": "loops.trajectory",
    "benchmark": "sweeps.runner",
    "check_conformance": "conformance",
    "draw_sets": "reports.plots",
    "measure_bounds": "conformance",
    "plot_certificate": "reports.plots",
    "simulate": "loops.simulation",
}
__all__ = list(_HOMES)
__getattr__, __dir__ = attributes(__name__, _HOMES)
