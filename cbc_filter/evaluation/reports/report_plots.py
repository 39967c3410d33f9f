"""The pictures of a benchmark's report."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cbc_filter.evaluation.reports.plots import BLUE, GREEN, GREY, ORANGE, RED
from cbc_filter.evaluation.reports.tables import Row, grouped
from cbc_filter.evaluation.settings import STRESSES

_COLORS = (BLUE, ORANGE, GREEN, "#cc79a7", GREY, RED, "#56b4e9", "#000000")
_MARKERS = "osD^vP*X"


def _style(index: int) -> dict:
    return {"color": _COLORS[index % len(_COLORS)], "marker": _MARKERS[index % 7], "markersize": 5}


def _legend(figure: Figure, names: Sequence[str]) -> None:
    handles = [Line2D([], [], linestyle="", **_style(index)) for index in range(len(names))]
    labels = [" " + name.replace("$", r"\$") for name in names]
    figure.legend(handles, labels, loc="outside upper center", ncols=min(len(names), 7), frameon=False)


def comparison(rows: Sequence[Row]) -> Figure:
    """For one plant: safety, reward and interventions of each filter, with a mark for each policy."""
    filters, policies = [name for (name,) in grouped(rows, "filter")], grouped(rows, "policy")
    figure = Figure((11, 1.1 + len(filters) * (0.16 + 0.08 * len(policies))), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for index, group in enumerate(policies.values()):
        for row in group:
            if "episodes" not in row:
                continue
            y = filters.index(row["filter"]) + 0.7 * ((index + 0.5) / len(policies) - 0.5)
            mean, error = row["return_mean"] or 0.0, row["return_error"] or 0.0
            marks = [
                100
                * np.array(
                    [row["violating_episodes"] / row["episodes"], row["episode_rate_low"], row["episode_rate_high"]]
                ),
                [mean, mean - error, mean + error],
                [100 * row["intervention_rate"]] * 3,
            ]
            for ax, (value, low, high) in zip(panels, marks, strict=True):
                ax.plot([low, high], [y, y], color=_style(index)["color"], linewidth=1)
                ax.plot(value, y, **_style(index))
    for ax, label in zip(panels, ("violating episodes (%)", "return", "steps changed (%)"), strict=True):
        ax.set(xlabel=label, ylim=(len(filters) - 0.5, -0.5), **{"xlim": (-4, 104)} if "%" in label else {})
        ax.spines[["top", "right"]].set_visible(False)
        for stripe in range(0, len(filters), 2):
            ax.axhspan(stripe - 0.5, stripe + 0.5, color="#f2f4f6", zorder=0, linewidth=0)
    panels[0].set_yticks(range(len(filters)), filters, parse_math=False)
    _legend(figure, [name for (name,) in policies])
    return figure


def stress_curves(rows: Sequence[Row]) -> Figure | None:
    """For one plant: violating episodes, over all policies, against each stress."""
    rows = [row for row in rows if "episodes" in row]
    kinds = [kind for kind in STRESSES if any(row["stress"].startswith(kind) for row in rows)]
    if not kinds:
        return None
    figure = Figure((11, 3.2), layout="constrained")
    filters = grouped(rows, "filter")
    for ax, kind in zip(figure.subplots(1, len(kinds), sharey=True, squeeze=False)[0], kinds, strict=True):
        plain = STRESSES[kind][0]
        for index, group in enumerate(filters.values()):
            points = sorted(
                (
                    float(stress.partition("=")[2] or plain),
                    100 * sum(row["violating_episodes"] for row in same) / sum(row["episodes"] for row in same),
                )
                for (stress,), same in grouped(group, "stress").items()
                if not stress or stress.startswith(kind)
            )
            ax.plot(*zip(*points, strict=True), **_style(index))
        ax.axvline(plain, color=GREY, linestyle=":", linewidth=1)
        ax.set(xlabel=f"{kind} (dotted: as certified)", ylim=(-4, 104))
        ax.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("violating episodes (%)")
    _legend(figure, [name for (name,) in filters])
    return figure
