"""`cbc-filter synthesize`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cbc_filter.cli.terminal import check_output, describe, note, say


def synthesize(
    problem: Annotated[Path, Argument(help="The problem, a TOML file.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The certificate to write. Default: the problem's name, with .json.")
    ] = None,
    dt: Annotated[float | None, Option(help="Certify inputs that are held for this many seconds.")] = None,
    predictive: Annotated[
        bool, Option("--predictive", help="Make only havens, for the predictive filter. Quick.")
    ] = False,
    degree: Annotated[int | None, Option(help="The barrier's degree. Default: chosen by the search.")] = None,
    solver: Annotated[str, Option(help="auto, clarabel, scs, mosek or schur.")] = "auto",
    start: Annotated[str, Option(help="How the first barrier is found: lqr or paper.")] = "lqr",
    method: Annotated[str, Option(help="How the set is grown: joint or alternation.")] = "joint",
    time_limit: Annotated[float | None, Option(help="Keep the best certificate after this many seconds.")] = None,
    resume: Annotated[Path | None, Option(help="Grow this certificate further.")] = None,
    quiet: Annotated[bool, Option("--quiet", "-q", help="Show no progress.")] = False,
) -> None:
    """Search for a certificate, prove it and save it.

    Ctrl-C ends the search and saves the best certificate that was proved so far.
    """
    from cbc_filter.certificate import Certificate
    from cbc_filter.problem import Problem

    stated = Problem.load(problem)
    output = output or Path(f"{problem.stem}.json")
    check_output(output, problem)
    earlier = None if resume is None else Certificate.load(resume)

    from cbc_filter import synthesis

    certificate = synthesis.synthesize(
        stated,
        dt,
        predictive=predictive,
        degree=degree,
        solver=solver,
        start=start,
        method=method,
        time_limit=time_limit,
        resume=earlier,
        progress=False if quiet else note,
    )
    certificate.save(output)
    say(f"Proved {describe(certificate)}.\nWrote {output}")
    if not certificate.sampled and not quiet:
        note("A loop that runs in steps, as every Gymnasium env does, needs a certificate made with --dt.")
