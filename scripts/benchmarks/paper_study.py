"""Repeat the study of Wang, Margellos and Papachristodoulou: certificates against barrier functions.

Prints a Markdown table and draws one figure for each of the paper's two plants.
"""

import argparse
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from _sos import BarrierProgram
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits

import cbc_envs
from cbc_filter import Certificate, Problem
from cbc_filter.algebra.exact import dyadic, substitute
from cbc_filter.certificate.obligations import Kind, Obligation
from cbc_filter.certificate.proof import flaw
from cbc_filter.evaluation import draw_sets
from cbc_filter.synthesis.frames.framing import old_coordinates
from cbc_filter.synthesis.growing.relaxation import Rate
from cbc_filter.synthesis.growing.stages import Search
from cbc_filter.synthesis.sos.prover import Unproved, prove
from cbc_filter.synthesis.sos.solvers import Solver

BASELINES: dict[Rate, tuple[str, str]] = {
    "constant": ("CBF, constant rate", "#d55e00"),
    "capped": ("CBF, rate less an SOS", "#7b3294"),
}
GRID = np.stack(np.meshgrid(*[np.linspace(-1.8, 1.8, 300)] * 2), -1)


def search(problem: Problem, degree: int, rate: Rate, alternate: bool) -> Certificate:
    """The same first guess, degrees, stopping rule and budget for every `rate`."""
    run = Search(problem, Solver(), lambda _: None, degree, paper_start=alternate, alternate=alternate, rate=rate)
    with threadpool_limits(1), np.errstate(all="ignore"):
        run.run()
    if run.best is None:
        raise SystemExit(f"no certificate was found for {problem.name} with a {rate} rate")
    return run.best


def containment(outer: Certificate, inner: Certificate) -> str:
    """An exact SOS proof that the set of `outer` contains that of `inner`, or else a higher level set of it."""
    states = inner.sample(np.random.default_rng(0), 200_000)
    heights = inner.barrier(states)
    least = heights[~outer.contains(states)].max(initial=0)
    barrier = substitute(inner.claim.barrier, old_coordinates(inner.claim, outer.claim))
    for level in (least, 1.1 * least + 1e-4, 1.5 * least + 1e-3):
        obligation = Obligation(
            Kind.AUXILIARY,
            "contains",
            "one set contains the other",
            outer.claim.barrier,
            {"inner": barrier - dyadic(level, 30)},
        )
        with suppress(Unproved):
            if flaw(obligation, prove([obligation], ((0, 0),), Solver(), efforts=4)["contains"]) is None:
                return f"{(heights >= level).mean():.2%}" if level else "all"
    return "undecided"


def largest_rate(certificate: Certificate) -> float:
    """The largest alpha for which B' + alpha * B >= 0 has an SOS proof."""
    program = BarrierProgram.of(certificate)
    return replace(program, direction=-program.barrier, free_multiplier=False).solve("auto")


def outline(ax: Axes, certificate: Certificate, colour: str, style: str = "-") -> None:
    ax.contour(*GRID.transpose(2, 0, 1), certificate.barrier(GRID), [0], colors=colour, linestyles=style)


def level_sets(figure: Figure, ax: Axes, certificate: Certificate, values: np.ndarray, title: str) -> None:
    inside = np.where(certificate.contains(GRID), values, np.nan)
    figure.colorbar(ax.contourf(*GRID.transpose(2, 0, 1), inside, 12, cmap="cividis"), ax=ax, shrink=0.85)
    outline(ax, certificate, "black")
    ax.set_title(title)


def draw(ours: Certificate, baselines: dict[Rate, Certificate], alpha: float, path: Path) -> None:
    figure = Figure(figsize=(13, 8), layout="constrained")
    (sets, rates, cut), (phase, *inputs) = figure.subplots(2, 3)
    handles = list(draw_sets(sets, ours))
    for rate, (label, colour) in BASELINES.items():
        outline(sets, baselines[rate], colour, "--")
        handles.append(Line2D([], [], color=colour, linestyle="--", label=label))
    sets.set_title("The CBC's set, and the CBFs'")
    figure.legend(handles=handles, loc="outside lower center", ncols=5)
    level_sets(figure, rates, ours, ours.multiplier(GRID), "The CBC's multiplier (1/s)")

    angles = np.linspace(0, 2 * np.pi, 361)
    rays = np.linspace(0, 2, 2000)[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], 1)
    edge = rays[ours.contains(rays).argmin(0) - 1, np.arange(len(angles))]
    cut.plot(np.degrees(angles), ours.multiplier(edge), label="CBC, on its boundary")
    cut.axhline(alpha, color=BASELINES["constant"][1], linestyle="--", label="CBF, largest constant rate")
    cut.set(title="Multiplier against constant rate", xlabel="angle (degrees)", ylabel="rate (1/s)")
    cut.legend()

    def velocity(x: np.ndarray) -> np.ndarray:
        return ours.problem.evaluate(x, ours.control(x))

    draw_sets(phase, ours)
    points = GRID[::16, ::16].reshape(-1, 2)
    points = points[ours.contains(points)]
    phase.quiver(*points.T, *(velocity(points) / np.linalg.norm(velocity(points), axis=1)[:, None]).T, color="grey")
    for start in edge[:-1:20]:
        phase.plot(*solve_ivp(lambda _, x: velocity(x), (0, 4), start, max_step=0.02).y, linewidth=1)
    phase.set_title("Trajectories from the boundary")
    for k, (ax, name) in enumerate(zip(inputs, ours.problem.inputs, strict=True)):
        level_sets(figure, ax, ours, ours.control(GRID)[..., k], f"Level sets of {name}")
    for ax in (sets, rates, phase, *inputs):
        ax.set(aspect="equal", xlabel="x1", ylabel="x2")
    figure.savefig(path, dpi=80)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("out"), help="the folder for the figures")
    parser.add_argument("--degrees", type=int, nargs="+", default=[2, 4], help="the last is drawn")
    parser.add_argument("--plants", nargs="+", default=["lti", "nonlinear"], choices=["lti", "nonlinear"])
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    columns = "Plant, Degree, Steps, CBC, Constant rate, Proved inside, Rate less an SOS, Proved inside"
    print(f"| {columns.replace(',', ' |')} |\n|{' --- |' * 8}")
    for name in options.plants:
        problem = cbc_envs.problem(name).with_dt(None)
        for degree in options.degrees:
            for alternate in (False, True):
                ours = search(problem, degree, "free", alternate)
                baselines = {rate: search(problem, degree, rate, alternate) for rate in BASELINES}
                constant, capped = baselines.values()
                cells = [f"`{name}`", str(degree), "alternation" if alternate else "joint", f"{ours.volume():.2f}"]
                cells += [f"{constant.volume():.2f} at {largest_rate(constant):.2f}/s", containment(ours, constant)]
                cells += [f"{capped.volume():.2f}", containment(ours, capped)]
                print(f"| {' | '.join(cells)} |", flush=True)
        draw(ours, baselines, largest_rate(constant), options.output / f"study_{name}.png")


if __name__ == "__main__":
    main()
