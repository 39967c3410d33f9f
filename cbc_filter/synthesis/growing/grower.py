"""Grows the set at one level, and settles it where every constraint holds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import monotonic

import numpy as np

from cbc_filter.certificate.claim import Claim
from cbc_filter.problem import Problem
from cbc_filter.synthesis.frames.framing import Framer
from cbc_filter.synthesis.frames.symmetry import Symmetry
from cbc_filter.synthesis.growing.paper import Alternation
from cbc_filter.synthesis.growing.relaxation import MARGIN, Rate, StepTaken
from cbc_filter.synthesis.growing.rounds import Round
from cbc_filter.synthesis.levels import Level
from cbc_filter.synthesis.sos.convex import SolverFailure
from cbc_filter.synthesis.sos.solvers import Solver

_TRUST = 0.3  # the linearisation error that a step aims at; it is lowered as progress slows
_CAUTIOUS_TRUST = 0.02
_LEAST_TRUST = 0.01
_LONGEST_STRIDE = 5.0
_SHORTEST_STRIDE = 0.05
# In log volume per step: below these, growth is slow, not worth a costly step before a higher degree, or stalled.
_SLOW, _ENOUGH, _STALLED = 0.02, 0.005, 0.0015
_MOST_STEPS = 80
_LEAST_STEPS = 6
_USUAL_ITERATIONS = 18
_SETTLING_STEPS = 8
_MOST_INSISTENCE = 27.0


@dataclass
class Grower:
    """`work` adds up the estimated seconds spent, and `report` is told of each step."""

    problem: Problem
    framer: Framer
    symmetry: Symmetry
    solver: Solver
    report: Callable[[str], None]
    alternate: bool = False
    rate: Rate = "free"
    cautious: bool = False
    work: float = 0.0

    def open(self, claim: Claim, level: Level) -> Round:
        """A round at `claim`, with the multipliers that suit it best: the paper's multiplier update."""
        framed = self.framer(claim, level, self.symmetry)
        stage = Round(self.problem, framed, level, self.symmetry, self.solver, self.rate)
        stage.step(stage.multipliers, stride=1e3)
        self._charge(stage)
        return stage

    def grow(self, claim: Claim, level: Level, allowance: float, last: bool) -> Round:
        """StepTaken until the set stops growing or `allowance` is spent. The constraints then hold only roughly."""
        stage, end = self.open(claim, level), self.work + allowance
        thorough = last or _MOST_STEPS * stage.relaxation.work < allowance
        pace, failures = _Pace(_STALLED if thorough else _ENOUGH, trust=_CAUTIOUS_TRUST if self.cautious else _TRUST), 0
        sound: tuple[float, Claim] | None = None
        for count in range(1, _MOST_STEPS + 1):
            begun = monotonic()
            try:
                step = self._step(stage, pace)
            except SolverFailure:
                self._charge(stage)
                if (failures := failures + 1) > 2:
                    raise
                stage, pace.stride = self.open(stage.claim(), level), pace.stride / 10
                continue
            cost = self._charge(stage, 1 + self.alternate)
            self.report(f"degree {level.barrier}, step {count}: volume {stage.volume:.4g}" + _blocked(stage))
            if step.error < 2 * _LEAST_TRUST and not step.violation and (not sound or stage.volume > sound[0]):
                sound = stage.volume, stage.claim()

            left = min(max((end - self.work) / cost, _LEAST_STEPS - count), _MOST_STEPS - count)
            left = min(left, (self.solver.deadline - monotonic()) / (monotonic() - begun + 1e-9) - _SETTLING_STEPS)
            cramped = stage.cramped
            if left < 1 or not pace.adapt(stage, step, cramped, ending=left < 3, rough=level.rough):
                break
            if cramped:
                stage = self.open(stage.claim(), level)
        if sound and (stage.worst.violation or sound[0] > 1.02 * stage.volume):
            return self.open(sound[1], level)
        return stage

    def _charge(self, stage: Round, programs: int = 1) -> float:
        cost = programs * stage.relaxation.work * max(self.solver.iterations / _USUAL_ITERATIONS, 1)
        self.work += cost
        return cost

    def _step(self, stage: Round, pace: "_Pace") -> StepTaken:
        if self.alternate:
            step = Alternation(stage).step(_LONGEST_STRIDE, pace.trust, pace.insistence)
        else:
            stride = max(pace.stride, _SHORTEST_STRIDE)  # below it, ask for less growth but repair as much
            growth, trust = pace.stride / stride, 2 * pace.trust
            step = stage.step(
                stage.everything, stride=stride, growth=growth, trust=trust, insistence=pace.insistence, gap=2e-3
            )
        stage.make_room()
        return step

    def settle(self, stage: Round) -> bool:
        """Take the shortest steps to where every constraint holds, and say whether that was reached."""
        if stage.worst.violation > 0.02:
            return False
        for _ in range(_SETTLING_STEPS):
            step = stage.step(stage.everything, stride=0.02, growth=0, gap=2e-5, insistence=10, trust=_TRUST)
            self._charge(stage)
            if step.error < MARGIN / 2:
                break
        return not step.violation


@dataclass
class _Pace:
    """How boldly to step. Growth in log volume per step below `progress` counts as none."""

    progress: float
    stride: float = 0.2
    trust: float = _TRUST
    insistence: float = 1.0
    history: list[tuple[float, float, float]] = field(default_factory=list)

    def adapt(self, stage: Round, step: StepTaken, cramped: bool, ending: bool, rough: bool) -> bool:
        """Learn from `step`, and say whether to go on."""
        self.history.append((np.log(stage.volume), step.violation, step.error))
        volumes, violations, errors = np.array(self.history[-4:]).T
        # Once growth is slow, a burst of it is the linearisation's error at work, and would be paid back.
        if len(volumes) > 2 and abs(volumes[-1] - volumes[-3]) < 2 * _SLOW and not violations.any() and not cramped:
            self.trust = min(self.trust, max(2 * errors[-2:].max(), _LEAST_TRUST))
        if ending:
            self.trust = max(self.trust / 4, _LEAST_TRUST)
        elif len(volumes) == 4 and not cramped:
            growth = (volumes[2:].mean() - volumes[:2].mean()) / 2
            if step.violation:
                stalled = violations[2:].mean() > 0.93 * violations[:2].mean() and abs(growth) < _SLOW / 2
            else:
                stalled = growth < self.progress and not violations[0]
            if stalled:
                if step.violation and stage.worst.is_initial and self.insistence < _MOST_INSISTENCE:
                    self.insistence *= 3
                elif rough or min(self.trust, errors[-2:].max()) <= _LEAST_TRUST:
                    return False
                else:
                    self.trust = max(min(self.trust, step.error) / 4, _LEAST_TRUST)
                del self.history[:-2]
        self.stride *= float(np.clip((self.trust / max(step.error, 1e-12)) ** 0.5, 0.3, 2.5))
        self.stride = min(max(self.stride, _SHORTEST_STRIDE / 5), _LONGEST_STRIDE)
        return True


def _blocked(stage: Round) -> str:
    return f", not yet {stage.worst.name!r} ({stage.worst.violation:.2g})" if stage.worst.violation else ""
