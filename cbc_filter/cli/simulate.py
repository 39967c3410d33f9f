"""`cbc-filter simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from cbc_filter.cli.plot import assignments
from cbc_filter.cli.terminal import make_folder, note, say

PLANT_HELP = "A shipped plant's name, a Gymnasium id, a problem file or a certificate file."
POLICY_HELP = "pid, lqr, random, bang-bang, adversarial, a Stable-Baselines3 .zip, or module:callable."
FILTER_HELP = (
    "none, clip, cbf-qp, paper-boundary, paper-relaxed, ours, ours-smooth, predictive, predictive-smooth, "
    "or module:callable."
)
CertificateOption = Annotated[Path | None, Option(help="The plant's certificate. Default: shipped, or synthesized.")]
ProblemOption = Annotated[Path | None, Option(help="For a Gymnasium id with no certificate: its problem file.")]
StateFnOption = Annotated[str | None, Option(help="module:callable from an observation to the state.")]
StepsOption = Annotated[int | None, Option(help="The most steps of an episode. Default: the plant's own.")]
FailOption = Annotated[
    bool, Option("--fail-on-violation", help="Exit with 1 if the safe set is left or an obstacle hit.")
]


def simulate(
    plant: Annotated[str, Argument(help=PLANT_HELP)],
    policy: Annotated[str, Option(help=POLICY_HELP)] = "pid",
    filter: Annotated[str, Option(help=FILTER_HELP)] = "ours",
    certificate: CertificateOption = None,
    problem: ProblemOption = None,
    state_fn: StateFnOption = None,
    goal: Annotated[list[str] | None, Option(help="A target of the task, as x=1.5. Repeatable.")] = None,
    steps: StepsOption = None,
    seed: Annotated[int, Option(help="Decides the start, the disturbances and the policy's draws.")] = 0,
    output: Annotated[Path, Option("--output", "-o", help="The folder to write to.")] = Path("simulation"),
    animate: Annotated[bool, Option("--animate", help="Also save animation.gif.")] = False,
    fail_on_violation: FailOption = False,
) -> None:
    """Run one closed loop, and save its trajectory and plots."""
    from cbc_filter import evaluation

    make_folder(output)
    target = assignments(goal or [], "--goal") or None
    setup = evaluation.Plant(plant, certificate=certificate, problem=problem, state_fn=state_fn, goal=target)
    trajectory = evaluation.simulate(setup, policy, filter, steps=steps, seed=seed, animate=animate, progress=note)
    say(trajectory.summary())
    say("Wrote " + ", ".join(map(str, trajectory.save(output))))
    if fail_on_violation and trajectory.violations:
        raise Exit(1)
