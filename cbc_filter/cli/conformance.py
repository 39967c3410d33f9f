"""`cbc-filter conformance`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from cbc_filter.cli.simulate import StateFnOption
from cbc_filter.cli.terminal import note, say
from cbc_filter.errors import InputError


def conformance(
    env: Annotated[str, Argument(help="A shipped plant's name or a Gymnasium id.")],
    certificate: Annotated[Path | None, Option(help="Compare with this certificate, on its certified set.")] = None,
    problem: Annotated[
        Path | None, Option(help="Compare with this problem, on its safe set. Default: the shipped one.")
    ] = None,
    state_fn: StateFnOption = None,
    place: Annotated[
        str | None, Option(help="module:callable that takes the env and a state, and puts it there.")
    ] = None,
    steps: Annotated[int, Option(help="How many steps to compare.")] = 1000,
    seed: Annotated[int, Option(help="Decides the states and actions that are tried.")] = 0,
    model_error: Annotated[float, Option(help="Make a shipped plant heavier by this share; 1 doubles it.")] = 0.0,
) -> None:
    """Step an env beside a model, and say whether the model's bounds cover the mismatch.

    Exits with 1 if they do not.
    """
    from cbc_filter.evaluation.conformance import check_conformance
    from cbc_filter.evaluation.loops import callables
    from cbc_filter.evaluation.loops.plants import Plant, prepare

    if Path(env).suffix.lower() in (".toml", ".json"):
        raise InputError(f"{env}: name an env here, and give this file with --problem or --certificate.")
    rig = prepare(Plant(env, certificate=certificate, problem=problem, state_fn=state_fn), False, note)
    if model_error and not rig.own:
        raise InputError(f"--model-error is for shipped plants, and {env} is not one. Leave it out.")
    with rig.make(**{"model_error": model_error} if rig.own else {}) as plant:
        model = rig.certificate if certificate else rig.problem
        reader, placer = (callables.resolve(name) if name else None for name in (rig.state_fn, place))
        result = check_conformance(plant, model, reader, steps=steps, seed=seed, place=placer)
    say(str(result))
    if not result.fits:
        raise Exit(1)
