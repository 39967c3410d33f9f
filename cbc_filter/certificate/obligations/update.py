"""The obligations of an update map: "Update map" in docs/theory/guarantee.md."""

from collections.abc import Iterator

from cbc_filter.certificate.obligations.statement import ClosedLoop, Kind, Obligation, Source, Uncertain, along
from cbc_filter.certificate.obligations.uncertain import Goal, despite, justify


def obligations(loop: ClosedLoop) -> Iterator[Goal]:
    barrier, mu = loop.barrier, loop.candidate.constant("landing")
    p = loop.setting.field(loop.candidate.controller)
    meaning = "the controller's next state is in the certified set"
    yield Obligation(Kind.STEP, "step", meaning, barrier.compose(*p) - mu, loop.inside)

    meaning = "disturbances and rounding cannot push a step out of the certified set"
    goal, error = Obligation(Kind.LANDING, "landing", meaning, mu, {"band": mu - barrier, **loop.inside}), _error(loop)
    yield from justify(loop, goal, error)
    yield from despite(loop, goal, error)


def _error(loop: ClosedLoop) -> list[Uncertain]:
    """grad B @ error. Each direction is constant: `Setting` has moved all that varies into the remainders."""
    setting, barrier = loop.setting, loop.barrier
    return [
        Uncertain(Kind.LANDING, Source.DISTURBANCE, f"landing disturbance {j}", [along(barrier, channel.free)], 1)
        for j, channel in setting.channels.items()
    ] + [
        Uncertain(Kind.LANDING, Source.REMAINDER, f"landing remainder {i}", [along(barrier, setting.directions[i])], r)
        for i, r in loop.remainders(loop.tolerance).items()
    ]
