"""The search for the acceptable action nearest to the nominal one, as stages of a program.

    1. Make the nominal action admissible. If it is acceptable, stop.
    2. Project it on the linearised margin, assess the result, and repeat until that settles.
    3. Failing that, take the certified controller, and search the segment from it to the last trial.

Where the margin's floor is out of reach (outside the set, or in smooth mode), step 3 climbs the margin instead.

This file only picks trials, and `Answer` decides what is returned. All that a guarantee needs from here is that each
trial is admissible: it comes from `Inputs.confine`, or lies between two that do.
"""

from collections.abc import Sequence
from functools import cached_property

from cbc_filter.compiler.graph import (
    Condition,
    Node,
    Value,
    absolute,
    difference,
    dot,
    nonnegative,
    sizes,
    variables,
    where,
    where_each,
)
from cbc_filter.compiler.program import Program
from cbc_filter.compiler.stage import Stage
from cbc_filter.runtime.answer import Answer, Rule
from cbc_filter.runtime.inputs import TINY, Inputs
from cbc_filter.runtime.model import ScaledModel

PROJECTIONS, BISECTIONS = 9, 12
_OVERSHOOT = 0.4  # a move that takes back more than this share of the last one is an oscillation


class ActionSearch:
    """The outputs are the action, then the status, unchanged, barrier and inside.

    trial         the action to assess next
    start, rise   a projection seeks the admissible u nearest to `start` with slope @ (u - start) >= rise
    proposal      what it finds
    move, reach   the last change of the trial, and how far back towards `wanted` the next projection starts
    other         in step 3, the end of the segment that is not the answer
    """

    def __init__(self, model: ScaledModel, inputs: Inputs, rule: Rule) -> None:
        self.inputs, self._rule, self.answer = inputs, rule, Answer(model, inputs, rule)
        self.trial, self.start, self.proposal, self.move, self.other = (variables(model.m) for _ in range(5))
        self.rise, self.reach = variables(2)
        self.slope = self.answer.slope
        self._aim = rule.tolerance / 2 * dot(inputs.half, sizes(self.slope))
        self.admit, self.project = self._quadratic_programs()

    def program(self, report: bool) -> Program:
        """Without `report` only the action is right, and the barrier at the state is found only if it is needed."""
        answer, assess, linearise = self.answer, self.assess, self._linearise()
        early, late = ([answer.locate()], []) if report or self._rule.floor else ([], [answer.locate()])
        first = [self._receive(), *early, self.admit, self._begin(), assess, self._accept()]
        second = [linearise, self.project, self._propose()]
        second += [assess, linearise, self.project, self._advance()] * PROJECTIONS
        third = [*late, answer.control(), assess, self._retreat(), assess, self._fall_back()]
        third += [assess, self._narrow()] * BISECTIONS
        outputs: list[Node | Condition] = [*answer.action]
        if report:
            outputs += [answer.status, answer.unchanged, answer.barrier, answer.inside]
        return Program(answer.state, answer.nominal, outputs, answer.done, [*first, *second, *third])

    @cached_property
    def assess(self) -> Stage:
        return self.answer.assess(self.trial)

    def _quadratic_programs(self) -> tuple[Stage, Stage]:
        """If they are not compiled, OSQP solves them in place of these stages, which then only say what it reads."""
        admitted: Sequence[Value] = self.start
        projected = [a + self.rise * b for a, b in zip(self.start, self.slope, strict=True)]
        if self.inputs.compiled:
            admitted = self.inputs.nearest(self.start)
            projected = self.inputs.nearest_beyond(self.start, self.slope, self.rise)
        return Stage.of("admit", (self.proposal, admitted)), Stage.of("project", (self.proposal, projected))

    # Step 1

    def _receive(self) -> Stage:
        return Stage.of("receive", (self.start, self.inputs.tame(self.answer.nominal)), self.answer.receive())

    def _begin(self) -> Stage:
        return Stage.of("begin", (self.trial, self.inputs.confine(self.proposal)))

    def _accept(self) -> Stage:
        return Stage.of("accept", *self.answer.conclude(self.answer.offer_nominal()), (self.reach, 1.0))

    # Step 2

    def _linearise(self) -> Stage:
        start = _along(self.trial, self.answer.wanted, self.reach)
        rise = self._aim - self.answer.surplus + dot(self.slope, difference(self.trial, start))
        if not self.inputs.closed_form:
            rise = self.inputs.attainable(start, self.slope, rise)
        return Stage.of("linearise", (self.start, start), (self.rise, rise))

    def _propose(self) -> Stage:
        proposal = self.inputs.confine(self.proposal)
        return Stage.of("propose", (self.trial, proposal), (self.move, self.inputs.offset(proposal, self.trial)))

    def _advance(self) -> Stage:
        """Offer the trial, and go on to the next. Once the trials oscillate, projections start nearer to them."""
        answer, proposal = self.answer, self.inputs.confine(self.proposal)
        move = self.inputs.offset(proposal, self.trial)
        steady = nonnegative(dot(move, self.move) + _OVERSHOOT * dot(self.move, self.move))
        return Stage.of(
            "advance",
            *answer.conclude(answer.offer_if_acceptable(), answer.acceptable & self._near_trial(proposal)),
            (self.trial, proposal),
            (self.move, move),
            (self.reach, where(steady, self.reach, self.reach / 3)),
        )

    # Step 3

    def _retreat(self) -> Stage:
        offer = self.answer.offer_if_allowed(wins_ties=True)
        return Stage.of("retreat", *offer.writes, (self.other, self.trial), (self.trial, self.answer.controller))

    def _fall_back(self) -> Stage:
        offer = self.answer.offer_controller()
        other = where_each(offer.taken | nonnegative(offer.score), self.other, self.trial)
        return Stage.of(
            "fall_back",
            *self.answer.conclude(offer, ~self.answer.valid),
            (self.other, other),
            (self.trial, self.inputs.clip(_along(offer.action, other, 0.5))),
        )

    def _narrow(self) -> Stage:
        """Offer the trial. It replaces one end of the segment, and the next trial lies towards the other end."""
        answer, offer = self.answer, self.answer.offer_if_allowed(wins_ties=False)
        other = where_each(offer.taken, where_each(answer.meets_floor, self.other, answer.action), self.trial)
        far = where_each(offer.taken, other, answer.action)
        tight = offer.taken & answer.meets_floor & nonnegative(2 * self._aim - answer.surplus)
        return Stage.of(
            "narrow",
            *answer.conclude(offer, tight | self._near_trial(far)),
            (self.other, other),
            (self.trial, self.inputs.clip(_along(self.trial, far, self._share_towards(far)))),
        )

    def _share_towards(self, far: Sequence[Value]) -> Value:
        """Newton's step from the trial if that stays on the segment, and else half of the way."""
        gain = dot(self.slope, difference(far, self.trial))
        newton = (self._aim - self.answer.surplus) / where(nonnegative(absolute(gain) - TINY), gain, TINY)
        return where(nonnegative(newton, 0.9 - newton) & self.answer.clear, newton, 0.5)

    def _near_trial(self, action: Sequence[Value]) -> Condition:
        return nonnegative(self._rule.tolerance - self.inputs.gap(action, self.trial))


def _along(start: Sequence[Value], end: Sequence[Value], share: Value) -> list[Value]:
    return [a + share * step for a, step in zip(start, difference(end, start), strict=True)]
