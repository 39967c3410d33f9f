"""The search as a whole: starts, rising degrees, and the best verified certificate."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

from cbc_filter.algebra.exact import degree
from cbc_filter.certificate import Certificate
from cbc_filter.certificate.claim import Claim
from cbc_filter.certificate.obligations import Kind
from cbc_filter.errors import InputError, ProofError
from cbc_filter.problem import Problem
from cbc_filter.synthesis import levels
from cbc_filter.synthesis.diagnosis import Blocker
from cbc_filter.synthesis.frames.framing import Collapsed, Framer, volume
from cbc_filter.synthesis.frames.symmetry import Symmetry, find_symmetry, respects
from cbc_filter.synthesis.growing import paper
from cbc_filter.synthesis.growing.grower import Grower
from cbc_filter.synthesis.growing.relaxation import Rate
from cbc_filter.synthesis.growing.rounds import Round
from cbc_filter.synthesis.growing.start import NumericModel, Trim, lqr_starts, stabilisable, trims
from cbc_filter.synthesis.levels import Level
from cbc_filter.synthesis.sos.convex import SolverFailure
from cbc_filter.synthesis.sos.prover import Unproved, certify
from cbc_filter.synthesis.sos.solvers import Solver

_WORTHWHILE = 0.004  # times the degree, or 2 while work is cheap: the gain in volume that earns the next degree
_PERSISTENCE = 6  # from this degree, a failure ends a start unless the set is still growing toward the initial set
_FAIR_MODEL = 0.02  # share of the dynamics that a richer controller may push into the remainder
_FAILED_WORK = 0.7  # the share of a budget after which no new start is tried


@dataclass
class Search:
    """Whatever stops `run`, `best` is the largest verified certificate so far, and `blocker` the nearest miss."""

    problem: Problem
    solver: Solver
    report: Callable[[str], None]
    highest: int | None = None
    paper_start: bool = False
    alternate: bool = False
    rate: Rate = "free"
    best: Certificate | None = None
    blocker: Blocker | None = None
    notes: list[str] = field(default_factory=list)

    def run(self, resume: Claim | None = None) -> None:
        self.framer, spent = Framer(self.problem), 0.0
        for label, claim, symmetry, by_paper in self._starts(resume):
            self.report(f"start: {label}")
            grower = Grower(self.problem, self.framer, symmetry, self.solver, self.report, self.alternate, self.rate)
            with suppress(SolverFailure, Collapsed):
                if by_paper:
                    claim = paper.initial_barrier(grower.open(claim, self._level(claim, 2, symmetry)))
            self._climb(grower, claim, fresh=claim is not resume)
            spent += grower.work
            if self.best or spent > _FAILED_WORK * levels.budget(self.problem):
                return

    def _starts(self, resume: Claim | None) -> Iterator[tuple[str, Claim, Symmetry, bool]]:
        problem, model = self.problem, self.framer.whole.finest
        symmetry, plain, plant = find_symmetry(problem, model), Symmetry.none(problem), NumericModel(problem, model)
        if resume:
            yield "the given certificate", resume, symmetry if respects(resume, symmetry, problem) else plain, False
        first = "the paper's initial programs" if self.paper_start else "an LQR ellipsoid"
        tried: list[tuple[Trim, Symmetry, list[Claim]]] = []
        for group in (symmetry, plain) if len(symmetry.group) > 1 else (plain,):
            for trim in trims(plant, group)[: 1 + (group is plain)]:
                known = any(abs(trim.state - other.state).max() < 0.05 for other, _, _ in tried)
                if not known and (group is plain or trim.imbalance < 1e-6) and (claims := lqr_starts(plant, trim)):
                    tried.append((trim, group, claims))
                    if len(tried) == 1:
                        self._doubt(plant, trim)
                    yield f"{first} at trim point {len(tried)}", claims[0], group, self.paper_start
        if not tried:
            self.notes.append("no state was found strictly inside the safe set to start from")
        for _, group, claims in tried[:1]:
            yield "an LQR ellipsoid with another gain", claims[len(claims) // 2], group, False

    def _doubt(self, plant: NumericModel, trim: Trim) -> None:
        """Note what is wrong with the best trim point, in case the search fails."""
        if trim.imbalance > 1e-3:
            self.notes.append("no state was found in the safe set at which an admissible input holds the plant at rest")
        elif not stabilisable(plant, trim):
            self.notes.append(
                "near its resting point the plant has a direction that neither decays nor follows the inputs"
            )

    def _level(self, claim: Claim, barrier: int, symmetry: Symmetry) -> Level:
        """The richest controller that leaves the model about as good as a linear one does."""
        choices = levels.choices(self.problem, barrier)
        errors = [self.framer.error(claim, level, symmetry) for level in choices]
        return next(
            level for level, error in zip(choices, errors, strict=True) if error <= max(_FAIR_MODEL, 1.5 * errors[-1])
        )

    def _climb(self, grower: Grower, claim: Claim, fresh: bool) -> None:
        """Grow `claim` at each degree in turn, while that pays."""
        budget, asked = levels.budget(self.problem), self.highest is not None
        least = degree(claim.barrier) + degree(claim.barrier) % 2
        degrees = [d for d in levels.barrier_degrees(self.problem, self.highest) if d >= least] or [least]
        for index, barrier in enumerate(degrees):
            before, left = volume(self.best.claim) if self.best else 0.0, budget - grower.work
            last, worthwhile, reached = barrier == degrees[-1], True, volume(claim)
            try:
                level = self._level(claim, barrier, grower.symmetry)
                if level.controller < (current := max(map(degree, claim.controller))):
                    if index and not asked:
                        return
                    level = replace(level, controller=current, loop=max(level.loop, current))
                if fresh and not index and (rough := levels.warm_up(self.problem, level)):
                    claim = grower.grow(claim, rough, left / 4, False).claim()
                allowance = left * (0.8 if last else 0.4)  # each degree leaves some of the budget to the next
                stage = grower.grow(claim, level, allowance, last)
                blocker = self._conclude(grower, stage)
                if blocker and blocker.kind is not Kind.INITIAL and not grower.cautious and grower.work < budget:
                    grower.cautious = True  # a long step can land where no short one leads back
                    stage = grower.grow(claim, level, min(allowance, budget - grower.work), last)
                    blocker = self._conclude(grower, stage)
                if not (blocker and self.best):
                    claim = stage.claim()
                if blocker and barrier >= _PERSISTENCE:
                    worthwhile = blocker.kind is Kind.INITIAL and volume(claim) > (1 + _WORTHWHILE * barrier) * reached
                elif index and not blocker:
                    cheap = grower.work < budget / 3
                    worthwhile = volume(claim) > (1 + _WORTHWHILE * (2 if cheap else barrier)) * before
            except SolverFailure as error:
                self._note(f"at degree {barrier}, {error}")
                worthwhile = barrier < _PERSISTENCE
            except Collapsed:
                self._note("the set shrank to nothing, as it does when the plant cannot be held anywhere")
                return
            if not asked and (grower.work > 0.8 * budget or not worthwhile):
                return

    def _conclude(self, grower: Grower, stage: Round) -> Blocker | None:
        """Settle and prove `stage`, and keep it if it is the best. Otherwise return what stands in the way."""
        blocker = _blocker(stage)
        if grower.settle(stage):
            claim = stage.claim()
            try:
                certificate = certify(self.problem, claim, stage.symmetry.group, self.solver, stage.easy)
            except Unproved as error:
                blocker = Blocker(error.obligation.kind, error.obligation.name, error.obligation.meaning, 0.0, claim)
            except (ProofError, InputError) as error:
                blocker = Blocker(
                    Kind.AUXILIARY, "checker", f"the exact checker accepts the result, as {error}", 0.0, claim
                )
            else:
                self.report(f"degree {degree(claim.barrier)}: proved, volume {stage.volume:.4g}")
                if self.best is None or volume(claim) > volume(self.best.claim):
                    self.best = certificate
                return None
        elif not blocker.violation:
            blocker = _blocker(stage)
        self.report(f"degree {degree(blocker.claim.barrier)}: not proved, blocked by {blocker.name!r}")
        if self.blocker is None or blocker.violation < self.blocker.violation:
            self.blocker = blocker
        return blocker

    def _note(self, text: str) -> None:
        self.report(text)
        self.notes.append(text)


def _blocker(stage: Round) -> Blocker:
    return Blocker(stage.worst.kind, stage.worst.name, stage.worst.meaning, stage.worst.violation, stage.claim())
