"""Looks for a valid plan: with any first action, with the wanted one, or with the nearest to it.

Each function that returns true leaves that plan in `trial.plan`, where the checker has marked it valid.
"""

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.predictive.checking.check import ROOM, Request, check
from cbc_filter.predictive.checking.follow import action, nearest_value, offset, restrict
from cbc_filter.predictive.checking.records import Plan, Trial
from cbc_filter.predictive.checking.world import World
from cbc_filter.predictive.planning.conditions import linearise
from cbc_filter.predictive.planning.detour import steer
from cbc_filter.predictive.planning.laws import admit, brake, gently
from cbc_filter.predictive.planning.program import factor, solve
from cbc_filter.predictive.planning.records import Desk, Habit
from cbc_filter.predictive.planning.sketch import differentiate, draw, guess_margins, integrate, measure_margins, sane
from cbc_filter.predictive.planning.tuning import BLOCKS, Tuning

_FIXED, _NEAR = 1e9, 30.0  # the weight of a first command that must be the wanted one, or should be near it
_SNAP = 0.01  # of an input's half range: a first command this near is made the wanted one
_STEADY = 0.35  # of that range: a wish that changes by less in a period is the same wish
_CLEARLY = 0.9 * ROOM  # the room that ends an intervention at once
_HALVINGS = 2
_ELBOW_ROOM = 0.002  # around where a plan comes to rest. With none, no tube could get away from there again
_CLOSED = 0.03  # the defect of a sketch that is worth checking
_HOPEFUL, _HOPELESS = 0.02, 0.1  # the slack of one that is worth checking, and of one not worth finishing

# (tuning, desk, trial, request, world, reading)
Job = tuple[Tuning, Desk, Trial, Request, World, Array]


def forget(habit: Habit) -> None:
    habit.haven, habit.optimised, habit.intervened, habit.wary, habit.periods = 0, 0, 0, 0, 0
    habit.margins.measured, habit.steady, habit.detour.left, habit.detour.keeps_side = 0, 0, 0, 0


def any_plan(job: Job, habit: Habit, shortest: int) -> bool:
    tuning, desk, _, request, _, _ = job
    desk.resting = 0.0
    request.shortest, desk.proposal.lead, nothing = shortest, 0, np.zeros(tuning.model.m)
    for h in range(tuning.aims.count):
        desk.proposal.haven, desk.proposal.count = h, 0
        if _checked(job, False):
            return _noted(job, habit, False)
    for h in range(tuning.aims.count):
        desk.proposal.haven, desk.proposal.count = h, 0
        _begin(job, tuning.typical)
        if _optimise(job, nothing, nothing, 12, 3):
            return _noted(job, habit, True)
    return False


def plan_for(job: Job, habit: Habit, held: Plan, wanted: Array, weights: Array, lead: int) -> bool:
    """A plan that holds `wanted` for `lead` periods, or else about the nearest action that has one.

    While one wish is being resisted, the action is one that could be held a little longer. At the edge of what is
    safe, letting the wish through whenever that is just possible would alternate it with full braking.
    """
    tuning, desk, _, request, _, _ = job
    half, aim = tuning.scale[tuning.model.size :], wanted.copy()
    desk.resting = (
        min(_ELBOW_ROOM, 0.99 * habit.resting) * float(held.valid) * float(habit.steady > 0 or habit.intervened)
    )
    desk.resting *= float(tuning.model.bodies > 0)  # only their boxes are loose enough to need it
    near = _NEAR * weights / (weights * half * half).max()
    steady = (abs(wanted - habit.wanted) / half).max() < _STEADY and not tuning.model.listed
    habit.wary = (2 * tuning.lead if habit.intervened else max(habit.wary - 1, 0)) * int(steady)
    habit.wanted[:], habit.steady, resisting = wanted, (habit.steady + 1) * int(steady), habit.wary > 0
    request.shortest, desk.proposal.lead = lead, lead
    if len(tuning.tries) and desk.detours and _round(job, habit, held, aim, near):
        return True
    aim[:] = wanted
    if (not resisting or habit.room >= _CLEARLY / 2) and _quickly(job, habit, held, wanted, _CLEARLY * resisting):
        return True
    _make_first(job, aim)
    # It may brake so hard that a speed would change its sign.
    if abs(aim - wanted).max() > 0 and _quickly(job, habit, held, aim, _CLEARLY * resisting):
        return True
    if not resisting and lead == 1 and _improved(job, habit, held, aim, _FIXED / (half * half), 1):
        return True
    longer = max(lead, tuning.lead // 2) if resisting else lead
    if longer > 1 and _improved(job, habit, held, aim, near, longer):
        return True
    # Following the held plan for a while wins back the room that the program needs; halving would use it up.
    return _improved(job, habit, held, aim, near, 1) or (
        held.valid > 0 and (not resisting or held.age >= held.length) and _halfway(job, habit, held, aim)
    )


def _round(job: Job, habit: Habit, held: Plan, aim: Array, near: Array) -> bool:
    """A detour starts once a wish is resisted. A vehicle that cannot back away starts it before."""
    tuning, desk, _, _, world, reading = job
    detour, due = (
        habit.detour,
        habit.wary > 0 or (tuning.one_way and habit.steady % tuning.lead == 0 and habit.steady > 0),
    )
    detour.keeps_side, detour.left = detour.keeps_side - 1, detour.left * int(habit.steady > 0)
    if not ((due or detour.left > 0) and steer(tuning, desk, habit, world, reading, aim)):
        return False
    desk.proposal.haven = habit.haven
    _make_first(job, aim)
    if _quickly(job, habit, held, aim, 0.0) or _improved(job, habit, held, aim, near, 1):
        return True
    return held.valid > 0 and held.age >= held.length and _halfway(job, habit, held, aim)


def _improved(job: Job, habit: Habit, held: Plan, wanted: Array, weights: Array, lead: int) -> bool:
    _, desk, _, request, _, _ = job
    request.shortest, desk.proposal.lead = 1, lead
    _resume(job, habit, held)
    return _optimise(job, wanted, weights, 4, 2) and _noted(job, habit, True)


def _quickly(job: Job, habit: Habit, held: Plan, first: Array, room: float) -> bool:
    """With no optimising: after `first`, brake or go on with the held plan, whichever served last time before."""
    tuning, desk, trial, _, _, _ = job
    proposal = desk.proposal
    proposal.first[:] = first
    if held.valid and habit.optimised and held.length - held.age > 1:
        proposal.haven = habit.haven
        _track(job, held)
        if _checked(job, False) and trial.room >= room:
            habit.room, habit.resting = trial.room, trial.resting
            return True
    for turn in range(tuning.aims.count):
        proposal.haven, proposal.count = (habit.haven + turn) % tuning.aims.count, 0
        if _checked(job, False) and trial.room >= room:
            return _noted(job, habit, False)
    return False


def _halfway(job: Job, habit: Habit, held: Plan, wanted: Array) -> bool:
    """Try a few actions between the held plan's and the wanted one."""
    tuning, desk, _, _, _, reading = job
    first, safe = wanted.copy(), np.empty(tuning.model.m)
    action(tuning.model, held, reading, safe)
    for _ in range(_HALVINGS * (3 if held.age >= held.length else 1)):
        first[:] = (first + safe) / 2
        desk.proposal.first[:] = first
        _make_first(job, desk.proposal.first)
        if _quickly(job, habit, held, desk.proposal.first.copy(), 0.0):
            return True
    return False


def last_resort(job: Job, habit: Habit, command: Array) -> None:
    """With no valid plan: the first command of the sketch that breaks its conditions least."""
    tuning, desk, _, _, world, _ = job
    proposal, size, nothing = desk.proposal, tuning.model.size, np.zeros(tuning.model.m)
    proposal.haven, proposal.lead, proposal.count, desk.budget = (
        habit.haven,
        0,
        0,
        20 * tuning.slots + 4 * tuning.typical,
    )
    _begin(job, tuning.typical)
    command[:] = desk.sketch.knot[0, size:]
    if integrate(tuning, desk) < np.inf:
        differentiate(tuning, desk)
        linearise(tuning, desk, world)
        factor(tuning, desk, nothing, nothing)
        if solve(tuning, desk, np.inf) < np.inf:
            command += desk.program.change[0, size:]
    command[:] = np.where(command == command, command, tuning.aims.references[habit.haven, 0, size:])
    _make_first(job, command)


def _checked(job: Job, thorough: bool) -> bool:
    tuning, desk, trial, request, world, reading = job
    request.haven, request.thorough = desk.proposal.haven, thorough
    request.longest = min(desk.budget, desk.proposal.count + tuning.typical if thorough else tuning.model.horizon)
    if desk.budget <= 0:
        return False
    valid = check(tuning.model, trial, reading, world, request, (tuning.suggest, tuning, desk.proposal))
    desk.budget -= trial.reached + 1
    return valid and trial.resting >= desk.resting


def _noted(job: Job, habit: Habit, optimised: bool) -> bool:
    """The next sketch is a little longer, but only up to a point: it could put off its end for ever."""
    tuning, desk, trial, _, _, _ = job
    habit.haven, habit.optimised, habit.room = desk.proposal.haven, optimised, trial.room
    habit.resting = trial.resting
    habit.margins.measured, habit.periods = 0, trial.plan.length + trial.plan.length // 8 + 3
    if optimised:
        habit.margins = desk.sketch.margins
        habit.periods = min(habit.periods, max(desk.sketch.start[BLOCKS] - desk.proposal.lead, tuning.long))
    return True


def _track(job: Job, held: Plan) -> None:
    """Propose the rest of the held plan, with its angles in the turn of the reading."""
    tuning, desk, _, _, _, reading = job
    size, proposal = tuning.model.size, desk.proposal
    now = held.centre[held.age, :size]
    turns = reading - now - offset(tuning.model, reading, now)
    proposal.count = held.length - held.age
    for k in range(proposal.count):
        proposal.path[k] = held.centre[held.age + k]
        proposal.path[k, :size] += turns


def _make_first(job: Job, command: Array) -> None:
    tuning, desk, _, _, _, reading = job
    point = np.zeros(tuning.model.rows)
    point[: tuning.model.size] = reading
    command[:] = gently(tuning, desk.proposal.haven, command, brake(tuning, desk.proposal, point))
    admit(tuning, command, np.zeros(tuning.model.m))
    restrict(tuning.model, command)


def _begin(job: Job, periods: int) -> None:
    tuning, desk, _, _, _, reading = job
    draw(tuning, desk, reading, periods)
    desk.sketch.stop = periods
    guess_margins(tuning, desk)


def _resume(job: Job, habit: Habit, held: Plan) -> None:
    """Sketch the held plan, or else the braking law."""
    tuning, desk, _, _, _, _ = job
    proposal, left = desk.proposal, max(held.length - held.age, 0) if held.valid else tuning.typical
    lead = proposal.lead
    proposal.haven, proposal.count = habit.haven, 0
    if held.valid and left > 0:
        _track(job, held)
        proposal.first[:] = held.centre[held.age, tuning.model.size :]
    _begin(job, max(habit.periods + lead, tuning.typical))
    desk.sketch.stop = left + 2 + lead
    if habit.margins.measured:
        desk.sketch.margins = habit.margins


def _optimise(job: Job, wanted: Array, weights: Array, rounds: int, patience: int) -> bool:
    """Improve the sketch until the checker accepts it, or `patience` programs in a row have no answer."""
    tuning, desk, trial, _, world, _ = job
    slack, failures, aim, firmness = np.inf, 0, wanted.copy(), weights.copy()
    for done in range(rounds + 1):
        defect = integrate(tuning, desk)
        if slack < _HOPEFUL and (defect < _CLOSED or done == rounds):
            accepted = _checked(job, True)
            measure_margins(tuning, desk, trial)
            if accepted:
                return True
        failures = failures + 1 if done > 0 and not slack < _HOPEFUL / 10 else 0
        if done == rounds or failures >= patience or desk.budget <= 0 or not defect < np.inf:
            break
        differentiate(tuning, desk)
        linearise(tuning, desk, world)
        factor(tuning, desk, aim, firmness)
        slack = solve(tuning, desk, _HOPELESS)
        _step(job, aim, firmness)
    return False


def _step(job: Job, wanted: Array, weights: Array) -> None:
    """Move the sketch by the program's answer, and choose the first command."""
    tuning, desk, _, _, _, _ = job
    model, sketch, first, size = tuning.model, desk.sketch, desk.proposal.first, tuning.model.size
    for j in range(BLOCKS + 1):
        knot = sketch.knot[j] + desk.program.change[j]
        if j > 0:
            sketch.knot[j, :size] = sane(tuning, knot[:size])
        sketch.knot[j, size:] = np.minimum(np.maximum(knot[size:], model.low), model.high)
    if desk.proposal.lead == 0:
        return
    half = tuning.scale[size:]
    first[:] = sketch.knot[0, size:]
    if (abs(first - wanted) / half).max() < _SNAP:
        first[:] = wanted
    else:
        if model.listed:
            _choose(tuning, first, wanted, weights)
        _make_first(job, first)
    sketch.knot[0, size:] = first


def _choose(tuning: Tuning, first: Array, wanted: Array, weights: Array) -> None:
    """Round each listed input away from its wanted value, and hold it there from now on."""
    model, half = tuning.model, tuning.scale[tuning.model.size :]
    for j in range(model.m):
        if model.choices[j] and weights[j] * half[j] * half[j] < _FIXED / 2:
            away = 0.98 * model.quantum[j] * (float(first[j] > wanted[j]) - float(first[j] < wanted[j]))
            wanted[j], weights[j] = nearest_value(model, j, first[j] + away), _FIXED / (half[j] * half[j])
            first[j] = wanted[j]
