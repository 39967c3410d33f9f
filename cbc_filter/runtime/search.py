"""The search for the acceptable action nearest to the nominal one, as stages of a program.

    1. Make the nominal action admissible. If it is acceptable, stop.
    2. Project it on the linearised margin, assess the result, and repeat until that settles.
    3. Failing that, take the certified controller, and search the segment from it to the last trial.

Only an action that was assessed, or the controller, is ever returned from inside the certified set, so no guarantee
rests on a projection being right. Where the margin's floor is out of reach (outside the set, or in smooth mode),
step 3 climbs the margin instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from sys import float_info

from cbc_filter.algebra.exact import dot
from cbc_filter.runtime.barrier import Assessment, locate
from cbc_filter.runtime.graph import (
    TRUE,
    Node,
    Stage,
    Value,
    all_of,
    any_of,
    difference,
    maximum,
    negation,
    variables,
    where,
)
from cbc_filter.runtime.inputs import TINY, Inputs
from cbc_filter.runtime.plant import Plant
from cbc_filter.runtime.program import Program

PROJECTIONS, BISECTIONS = 9, 12
_OVERSHOOT = 0.4  # a move that takes back more than this share of the last one is an oscillation
_SLIVER = 2.0**-21  # of an input's size: a change this small only keeps a limit through float32 rounding
_LOWEST = -float_info.max


class Code(IntEnum):
    """What happened. Of two that apply, the larger is reported."""

    PASSED = 0
    CLIPPED = 1
    PROJECTED = 2
    FALLBACK = 3
    OUTSIDE = 4
    INVALID_ACTION = 5


@dataclass(frozen=True)
class Rule:
    """What a mode asks of an action: its margin is at least `floor(state, barrier, inside)`, or zero if that is None.

    `held` says that a margin below zero is unsafe. Projections aim `tolerance` / 2 half-ranges past the floor.
    """

    assess: Callable[[list[Node], list[Node]], Assessment]
    floor: Callable[[list[Node], Value, Value], Value] | None
    held: bool
    tolerance: float


class Search:
    """The variables and stages. The outputs are the action, then the status, unchanged, barrier and inside."""

    def __init__(self, plant: Plant, inputs: Inputs, rule: Rule) -> None:
        self.plant, self.inputs, self.rule = plant, inputs, rule
        self.state = variables(plant.n)
        self.nominal, self.wanted, self.trial, self.action, self.other = (variables(plant.m) for _ in range(5))
        self.start, self.slope, self.proposal, self.move = (variables(plant.m) for _ in range(4))
        self.status, self.unchanged, self.barrier, self.inside, self.done, self.alarm = variables(6)
        self.margin, self.clear, self.rise, self.score, self.reach, self._floor = variables(6)
        self.floor = self._floor if rule.floor else 0.0
        self.surplus = self.margin - self.floor
        self.valid = Code.OUTSIDE - self.alarm
        self.aim = rule.tolerance / 2 * dot(inputs.half, map(abs, self.slope))

        # The two quadratic programs. If they are not compiled, `OsqpProgram` solves them in place of these
        # stages, which then only say what it reads.
        admitted, projected = self.start, [a + self.rise * b for a, b in zip(self.start, self.slope, strict=True)]
        if inputs.compiled:
            admitted, projected = inputs.nearest(self.start), inputs.nearest_beyond(self.start, self.slope, self.rise)
        self.admit = Stage.of("admit", (self.proposal, admitted))
        self.project = Stage.of("project", (self.proposal, projected))

    def program(self, report: bool) -> Program:
        """Without `report` only the action is right, and the barrier at the state is found only if it is needed."""
        margin, slope, clear = self.rule.assess(self.state, self.trial)
        assess = Stage.of("assess", (self.margin, margin), (self.slope, slope), (self.clear, clear))
        early, late = ([self._locate()], []) if report or self.rule.floor else ([], [self._locate()])
        linearise = self._linearise()
        schedule = [
            *(self._receive(), *early, self.admit, self._begin(), assess, self._accept()),
            *(linearise, self.project, self._propose()),
            *[assess, linearise, self.project, self._advance()] * PROJECTIONS,
            *(*late, assess, self._retreat(), assess, self._fall_back()),
            *[assess, self._narrow()] * BISECTIONS,
        ]
        outputs = [*self.action, self.status, self.unchanged, self.barrier, self.inside] if report else self.action
        return Program(self.state, self.nominal, outputs, self.done, schedule)

    def _receive(self) -> Stage:
        finite = all_of(*(float_info.max - abs(entry) for entry in self.nominal))
        alarm = where(finite, 0.0, Code.INVALID_ACTION)
        return Stage.of("receive", (self.start, self.inputs.tame(self.nominal)), (self.alarm, alarm))

    def _locate(self) -> Stage:
        barrier, inside = locate(self.plant, self.state)
        alarm = where(inside, self.alarm, maximum(self.alarm, Code.OUTSIDE))
        floor = [(self._floor, self.rule.floor(self.state, barrier, inside))] if self.rule.floor else []
        return Stage.of("locate", (self.barrier, barrier), (self.inside, inside), (self.alarm, alarm), *floor)

    def _begin(self) -> Stage:
        return Stage.of("begin", (self.trial, self.inputs.confine(self.proposal)))

    def _choose(self, action: list[Value], cause: Value) -> list[tuple[Value, Value]]:
        """The assignments that make `action` the answer so far."""
        changes = zip(self.inputs.size, difference(action, self.nominal), strict=True)
        unchanged = all_of(*(_SLIVER * size - abs(change) for size, change in changes))
        status = maximum(self.alarm, where(unchanged, Code.PASSED, cause))
        return [(self.action, action), (self.unchanged, unchanged), (self.status, status)]

    def _accept(self) -> Stage:
        return Stage.of(
            "accept",
            *self._choose(self.trial, Code.CLIPPED),
            (self.wanted, self.trial),
            (self.done, all_of(self.surplus, self.clear, self.valid)),
            (self.reach, 1.0),
        )

    def _linearise(self) -> Stage:
        """Projections start `reach` of the way from the trial back to the nominal action: less, once they oscillate."""
        start = [t + self.reach * back for t, back in zip(self.trial, difference(self.wanted, self.trial), strict=True)]
        rise = self.aim - self.surplus + dot(self.slope, difference(self.trial, start))
        if not self.inputs.closed_form:
            rise = self.inputs.attainable(start, self.slope, rise)
        return Stage.of("linearise", (self.start, start), (self.rise, rise))

    def _propose(self) -> Stage:
        proposal = self.inputs.confine(self.proposal)
        return Stage.of(
            "propose",
            (self.trial, proposal),
            (self.move, self.inputs.offset(proposal, self.trial)),
            (self.score, _LOWEST),
        )

    def _advance(self) -> Stage:
        proposal, distance = self.inputs.confine(self.proposal), self.inputs.distance(self.trial, self.wanted)
        meets = all_of(self.surplus, self.clear, self.valid)
        better = all_of(meets, any_of(negation(self.score), self.inputs.distance(self.action, self.wanted) - distance))
        move = self.inputs.offset(proposal, self.trial)
        steady = dot(move, self.move) + _OVERSHOOT * dot(self.move, self.move)
        return Stage.of(
            "advance",
            (self.move, move),
            (self.reach, where(steady, self.reach, self.reach / 3)),
            *self._choose(where(better, self.trial, self.action), Code.PROJECTED),
            (self.score, where(meets, 0.0, self.score)),
            (self.trial, proposal),
            (self.done, all_of(meets, self.rule.tolerance - self.inputs.gap(proposal, self.trial))),
        )

    def _weigh(self, allowed: Value, wins_ties: bool = True) -> tuple[Value, Value, list[Value], Value]:
        """Whether the trial meets the floor, whether it is the best so far, and the best action and score."""
        meets = all_of(self.surplus, allowed)
        score = where(self.surplus, 0.0, maximum(self.surplus, _LOWEST))
        nearer = self.inputs.distance(self.action, self.wanted) - self.inputs.distance(self.trial, self.wanted)
        higher = score - self.score if wins_ties else negation(self.score - score)
        better = all_of(allowed, where(self.score, all_of(meets, nearer), higher))
        return meets, better, where(better, self.trial, self.action), where(better, score, self.score)

    def _allowed(self) -> Value:
        """Whether the trial may be returned, even if it misses the floor."""
        safe = all_of(self.margin if self.rule.held else self.surplus, self.clear)
        return all_of(any_of(safe, negation(self.inside)), self.valid)

    def _retreat(self) -> Stage:
        _, _, action, score = self._weigh(self._allowed())
        controller = self.inputs.confine(self.plant.controller(self.state))
        return Stage.of(
            "retreat", (self.action, action), (self.score, score), (self.other, self.trial), (self.trial, controller)
        )

    def _fall_back(self) -> Stage:
        _, better, action, score = self._weigh(TRUE)
        other = where(any_of(better, score), self.other, self.trial)
        return Stage.of(
            "fall_back",
            *self._choose(action, where(better, Code.FALLBACK, Code.PROJECTED)),
            (self.score, score),
            (self.other, other),
            (self.trial, self._between(action, other, 0.5)),
            (self.done, negation(self.valid)),
        )

    def _narrow(self) -> Stage:
        """`action` and `other` bracket the answer. Step by Newton's method if it stays between them, else halve."""
        meets, better, action, score = self._weigh(self._allowed(), wins_ties=False)
        other = where(better, where(meets, self.other, self.action), self.trial)
        far = where(better, other, self.action)
        gain = dot(self.slope, difference(far, self.trial))
        newton = (self.aim - self.surplus) / where(abs(gain) - TINY, gain, TINY)
        trial = self._between(self.trial, far, where(all_of(newton, 0.9 - newton, self.clear), newton, 0.5))
        tight = all_of(better, meets, 2 * self.aim - self.surplus)
        return Stage.of(
            "narrow",
            *self._choose(action, where(better, Code.PROJECTED, self.status)),
            (self.score, score),
            (self.other, other),
            (self.trial, trial),
            (self.done, any_of(tight, self.rule.tolerance - self.inputs.gap(far, self.trial))),
        )

    def _between(self, start: list[Value], end: list[Value], share: Value) -> list[Value]:
        return self.inputs.clip([a + share * step for a, step in zip(start, difference(end, start), strict=True)])
