"""The procedure of Wang, Margellos and Papachristodoulou: its two initial programs, and its alternation."""

from dataclasses import replace
from typing import Any

from cbc_filter.algebra.exact import dot
from cbc_filter.certificate.claim import Claim
from cbc_filter.certificate.obligations import Kind, Obligation
from cbc_filter.synthesis.growing.relaxation import Relaxation, StepTaken
from cbc_filter.synthesis.growing.rounds import Round

_WANTED_MARGIN = 0.1  # of the controller step, which gets as much of it as it can
_LEAST_DENOMINATOR = 0.05  # epsilon_3


def initial_barrier(stage: Round) -> Claim:
    """Replace the LQR ellipsoid of `stage` by the barrier of the paper's initial programs.

    The first finds a rational controller k / sigma that is admissible everywhere, here the one nearest the LQR law,
    since u = 0 solves it as written. The second finds a barrier with B' + B >= 0 under it, since B' > 0 cannot hold
    at the barrier's maximum.
    """
    setting, algebra, group = stage.setting, stage.algebra, stage.symmetry.group
    sigma = stage.unknown(2)
    sigma.value[0] = 1
    denominator, numerator = algebra(sigma), stage.mixed([algebra(law) for law in stage.controller])
    rows: list[tuple[Any, Any]] = [
        ([sign * int(j == k) for j in range(setting.m)], 1) for k in range(setting.m) for sign in (1, -1)
    ]
    first = Relaxation(algebra, group, [sigma, *stage.controller], stage.shape)
    first.require(
        Obligation(
            Kind.AUXILIARY, "denominator", "the first controller is defined", denominator - _LEAST_DENOMINATOR, {}
        )
    )
    for index, (row, offset) in enumerate([*rows, *setting.input_rows]):
        claim = dot(numerator, row) + denominator * offset
        first.require(Obligation(Kind.AUXILIARY, f"limit {index}", "the first controller is admissible", claim, {}))
    first.step(stage.solver, [sigma, *stage.controller], stage.shape, stage.barrier, stride=1.0)

    barrier = algebra(stage.barrier)
    change = [free - y if setting.discrete else free for free, y in zip(setting.field.free, setting.y, strict=True)]
    velocity = [denominator * free + dot(numerator, row) for free, row in zip(change, setting.field.gain, strict=True)]
    claim = dot([barrier.derivative(i) for i in range(setting.n)], velocity) + denominator * barrier
    second = Relaxation(algebra, group, [stage.barrier], stage.shape)
    domain = next(each.given for each in stage.obligations if each.kind is Kind.INPUT)
    second.require(
        Obligation(Kind.AUXILIARY, "flow", "the first barrier decays slowly", claim, {"ball": domain["ball"]})
    )
    for obligation in stage.obligations:
        if obligation.kind in (Kind.BOX, Kind.REACH, Kind.SAFE, Kind.INITIAL):
            second.require(obligation)
    second.step(stage.solver, [stage.barrier, *second.multipliers], stage.shape, stage.barrier, stride=1.0, growth=0)
    return replace(stage.claim(), controller=stage.start.controller)


class Alternation:
    """Convex steps that take turns: the controller with the multipliers, then a barrier that contains the last."""

    def __init__(self, stage: Round) -> None:
        self.stage, self.previous = stage, stage.unknown(int(stage.barrier.exponents.sum(1).max()))
        self.previous.value = stage.barrier.value
        given = {"previous": stage.algebra(self.previous)}
        self.enlargement = Obligation(
            Kind.AUXILIARY, "enlargement", "the set only grows", stage.algebra(stage.barrier), given
        )

    def step(self, stride: float, trust: float, insistence: float) -> StepTaken:
        stage, constraints = self.stage, self.stage.relaxation.constraints
        stage.step([*stage.laws, *stage.multipliers], stride=1.0, margin=_WANTED_MARGIN, trust=trust)
        count, self.previous.value = len(constraints), stage.barrier.value
        if all(c.violation < _WANTED_MARGIN / 2 for c in constraints if not c.is_initial):  # else it must shrink
            stage.relaxation.require(self.enlargement, mirrored=False, strict=False)
        try:
            return stage.step([stage.barrier], stride=stride, trust=trust, insistence=insistence)
        finally:
            del constraints[count:]
