"""Grows the set at one level, and settles it where every constraint holds."""

from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

import numpy as np

from cbc_filter.certificate.claim import Claim
from cbc_filter.problem import Problem
from cbc_filter.synthesis.framing import Framer
from cbc_filter.synthesis.levels import Level
from cbc_filter.synthesis.paper import Alternation
from cbc_filter.synthesis.program import SolverFailure
from cbc_filter.synthesis.relaxation import MARGIN
from cbc_filter.synthesis.rounds import Round
from cbc_filter.synthesis.solvers import Solver
from cbc_filter.synthesis.symmetry import Symmetry

import os
_TRUST = float(os.environ.get("TR", 0.3))  # the linearisation error that a step aims at; it is lowered as progress slows
_LEAST_TRUST = 0.01
_LONGEST_STRIDE = float(os.environ.get("SM", 5.0))
_SHORTEST_STRIDE = 0.05
_PROGRESS = 0.002  # in log volume per step, below which growth has stalled
_MOST_STEPS = 80
_LEAST_STEPS = 6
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
    constant_rate: bool = False
    work: float = 0.0

    def open(self, claim: Claim, level: Level) -> Round:
        """A round at `claim`, with the multipliers that suit it best: the paper's multiplier update."""
        framed = self.framer(claim, level, self.symmetry)
        stage = Round(self.problem, framed, level, self.symmetry, self.solver, self.constant_rate)
        stage.step(stage.multipliers, stride=1e3)
        self.work += stage.relaxation.work
        return stage

    def grow(self, claim: Claim, level: Level, allowance: float) -> Round:
        """Step until the set stops growing or `allowance` is spent. The constraints then hold only roughly."""
        stage, end = self.open(claim, level), self.work + allowance
        stride, trust, insistence, failures = 0.2, _TRUST, 1.0, 0
        history: list[tuple[float, float]] = []
        for count in range(1, _MOST_STEPS + 1):
            begun = monotonic()
            try:
                if self.alternate:
                    step = Alternation(stage).step(_LONGEST_STRIDE, trust, insistence)
                else:
                    reach = max(stride, _SHORTEST_STRIDE)  # below it, ask for less growth but repair as much
                    step = stage.step(stage.everything, stride=reach, growth=stride / reach, trust=2 * trust, insistence=insistence, gap=2e-3)
            except SolverFailure:
                if (failures := failures + 1) > 2:
                    raise
                stage, stride = self.open(stage.claim(), level), stride / 10
                continue
            stage.make_room()
            cost = stage.relaxation.work * (1 + self.alternate)
            self.work += cost
            self.report(f"degree {level.barrier}, step {count}: volume {stage.volume:.4g}" + _blocked(stage) + (f" err {step.error:.2g} len {step.length:.2g} stride {stride:.2g} trust {trust:.2g} cost {cost:.2f} took {monotonic()-begun:.2f}" if os.environ.get("DBG") else ""))

            history.append((np.log(stage.volume), step.violation))
            left = min((end - self.work) / cost + max(_LEAST_STEPS - count, 0) * 1e3, _MOST_STEPS - count)
            left = min(left, (self.solver.deadline - monotonic()) / (monotonic() - begun) - _SETTLING_STEPS)
            if left < 1:
                break
            if left < 3:
                trust = max(trust / 4, _LEAST_TRUST)
            elif _stalled(history) and not stage.cramped:
                if step.violation and stage.worst.name == "initial" and insistence < _MOST_INSISTENCE:
                    insistence *= 3
                elif level.rough or min(trust, 2 * step.error) <= _LEAST_TRUST:
                    break
                else:
                    trust = max(min(trust, step.error) / 4, _LEAST_TRUST)
                del history[:-1]
            stride *= float(np.clip((trust / max(step.error, 1e-12)) ** 0.5, 0.3, 2.5))
            stride = min(max(stride, _SHORTEST_STRIDE / 5), _LONGEST_STRIDE)
            if stage.cramped:
                stage = self.open(stage.claim(), level)
        return stage

    def settle(self, stage: Round) -> bool:
        """Take the shortest steps to where every constraint holds, and say whether that was reached."""
        if stage.worst.violation > 0.02:
            return False
        for _ in range(_SETTLING_STEPS):
            step = stage.step(stage.everything, stride=0.02, growth=0, gap=2e-5, insistence=10, trust=_TRUST)
            self.work += stage.relaxation.work
            if os.environ.get("DBG"): self.report(f"settle {stage.volume:.4g} {step}")
            if step.error < MARGIN:
                break
        return not step.violation


def _stalled(history: list[tuple[float, float]]) -> bool:
    """Whether the last three steps have neither grown the set nor eased a violation."""
    if len(history) < 4:
        return False
    volumes, violations = np.array(history[-4:]).T
    if violations[-1] > 0:
        return bool(violations[-2:].mean() > 0.93 * violations[:2].mean() and abs(volumes[-1] - volumes[0]) < 15 * _PROGRESS)
    return bool(volumes[-2:].mean() - volumes[:2].mean() < 2 * _PROGRESS and not violations.any())


def _blocked(stage: Round) -> str:
    return f", not yet {stage.worst.name!r} ({stage.worst.violation:.2g})" if stage.worst.violation else ""
