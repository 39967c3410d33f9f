"""Does an env move as its problem says? Steps of the env are set beside steps of the model.

A step fits if some disturbances and measurement errors within the problem's bounds explain it. This is evidence
from samples: it can show that a model is wrong, and cannot prove that it is right.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog

from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate import Certificate
from cbc_filter.certificate.claim import SIGNAL_ERROR
from cbc_filter.errors import InputError
from cbc_filter.problem import Problem
from cbc_filter.wrappers import fit

# A disturbance may take this many values during one period.
PIECES = 4
# The check's own error, as a share of what the bounds allow. It is granted on top of them.
SLACK = 1e-3
# Steps taken from each start, and tries for each step that is asked for.
STEPS_PER_START, PATIENCE = 4, 30
CHUNK = 50
MOST_SUBSTEPS = 4096


@dataclass(frozen=True)
class Conformance:
    """What `check_conformance` found. Arrays have one entry per state, in the problem's units.

    Attributes:
        usage: the worst step needs the bounds multiplied by this. Above 1 they do not cover it.
        misfits: how many of the `steps` the bounds do not cover.
        mismatch: the largest difference, after one period, between the env and the model with no disturbance.
        allowed: the difference that the bounds could explain on that state alone, at that same step.
        worst_state, worst_action: where the worst step began, and its action.
    """

    states: tuple[str, ...]
    dt: float | None
    steps: int
    misfits: int
    usage: float
    mismatch: tuple[float, ...]
    allowed: tuple[float, ...]
    worst_state: tuple[float, ...]
    worst_action: tuple[float, ...]

    @property
    def fits(self) -> bool:
        return self.misfits == 0

    def __str__(self) -> str:
        width = max(len(name) for name in ("state", *self.states))
        lines = [f"{'state':{width}}  worst mismatch  allowed there"]
        for name, mismatch, allowed in zip(self.states, self.mismatch, self.allowed, strict=True):
            lines.append(f"{name:{width}}  {mismatch:14.3g}  {allowed:13.3g}")
        if self.fits:
            lines.append(f"The bounds cover all {self.steps} steps. The worst needs {self.usage:.0%} of them.")
        else:
            state, action = (", ".join(f"{v:.4g}" for v in row) for row in (self.worst_state, self.worst_action))
            lines += [
                f"The model does not fit: the bounds fail to cover {self.misfits} of {self.steps} steps.",
                f"The worst needs {self.usage:.3g} times the bounds: state ({state}), action ({action}).",
                "Correct the equations, or add or widen disturbances and synthesize again. "
                "In [dynamics], a disturbance covers about dt times its size.",
            ]
        return "\n".join(lines)


def check_conformance(
    env: gymnasium.Env,
    model: Problem | Certificate,
    state_fn: Callable[[Any], ArrayLike] | None = None,
    *,
    steps: int = 1000,
    seed: int = 0,
) -> Conformance:
    """Step an unfiltered `env` beside `model`, over a problem's safe set or a certificate's certified set.

    Starts are spread over that set with `reset(options={"state": x})`, or else through `env.unwrapped.state`. An env
    that offers neither is followed from its own resets.
    """
    if steps < 1 or seed < 0:
        raise InputError(f"steps must be 1 or more and seed 0 or more, not {steps} and {seed}.")
    problem = model.problem if isinstance(model, Certificate) else model
    fit.check_actions(env, problem)
    fit.check_states(env, problem, state_fn)
    period = fit.checked_period(env, problem)
    if period is None and not problem.discrete:
        raise InputError("Neither the env nor the model states a period. Pass problem.with_dt(seconds).")
    flow = _Flow(problem, None if period is None else float(period))
    driver = _Driver(env, model, state_fn, seed)
    transitions = driver.transitions(PATIENCE * max(steps, CHUNK))
    n, columns = len(problem.states), np.arange(len(problem.states))
    mismatch, allowed = np.full(n, -1.0), np.zeros(n)
    done, misfits, worst = 0, 0, (-1.0, np.empty(0), np.empty(0))
    while done < steps and (chunk := list(islice(transitions, CHUNK))):
        start, action, end = map(np.array, zip(*chunk, strict=True))
        flow.refine(start, action)
        # A model claims nothing about a step that leaves the safe set, and the filter allows none.
        kept = np.flatnonzero(problem.is_safe(flow(start, action)))[: steps - done]
        if not len(kept):
            continue
        start, action, end = start[kept], action[kept], end[kept]
        usage, gaps, room = _explain(flow, start, action, end)
        rows = gaps.argmax(0)
        allowed = np.where(gaps[rows, columns] > mismatch, room[rows, columns], allowed)
        mismatch = np.maximum(mismatch, gaps.max(0))
        done, misfits = done + len(kept), misfits + int((usage > 1).sum())
        if usage.max() > worst[0]:
            worst = float(usage.max()), start[usage.argmax()], action[usage.argmax()]
    if done < steps:
        raise InputError(
            f"Only {done} of the {steps} steps asked for lay in the set that the model is for. Check state_fn, or let "
            'the env start anywhere: make it accept reset(options={"state": x}).'
        )
    vectors = (tuple(vector.tolist()) for vector in (mismatch, allowed, *worst[1:]))
    return Conformance(problem.states, flow.dt, done, misfits, worst[0], *vectors)


class _Driver:
    """Collects an env's steps from all over the set, under actions that are often at their limits."""

    def __init__(
        self, env: gymnasium.Env, model: Problem | Certificate, state_fn: Callable[[Any], ArrayLike] | None, seed: int
    ) -> None:
        self.env, self.state_fn, self.rng = env, state_fn, np.random.default_rng([seed, 2])
        self.certificate = model if isinstance(model, Certificate) else None
        self.problem = problem = model.problem if isinstance(model, Certificate) else model
        self.box = np.array(problem.box, float)
        self.blur = 2 * _signal_error(problem)
        self.polytope = problem.input_polytope
        first = self._state(env.reset(seed=seed)[0])
        self.assignable = self._is_at(getattr(env.unwrapped, "state", None), first)

    def transitions(self, budget: int) -> Iterator[tuple[Array, Array, Array]]:
        """(state, action, next state), until `budget` resets and steps are spent."""
        wishes = self._starts()
        while budget > 0:
            state, placed = self._start(next(wishes))
            budget -= 1
            for _ in range(STEPS_PER_START if placed else 50 * STEPS_PER_START):
                if state is None or (placed and not self._inside(state)):
                    break
                action, reached, over = self._step()
                budget -= 1
                if self._inside(state):
                    yield state, action, reached
                state = None if over or not np.isfinite(reached).all() else reached

    def _start(self, wish: Array) -> tuple[Array | None, bool]:
        try:
            state = self._state(self.env.reset(options={"state": wish.copy()})[0])
        except (TypeError, ValueError, KeyError):
            state = self._state(self.env.reset()[0])
        if self._is_at(state, wish) or not self.assignable:
            return state, self._is_at(state, wish)
        try:
            self.env.unwrapped.state = wish.copy()  # type: ignore[attr-defined]
        except AttributeError:
            return state, False
        # The env may ignore the assignment, so believe only what it shows after a step.
        _, state, over = self._step()
        return None if over else state, True

    def _step(self) -> tuple[Array, Array, bool]:
        low, high, (matrix, offset) = self.problem.input_low, self.problem.input_high, self.polytope
        for _ in range(1000):
            actions = self._spread(low, high, 16)
            if len(actions := actions[(actions @ matrix.T + offset >= 0).all(1)]):
                break
        else:
            raise InputError("The input set is too thin to sample. Tighten [inputs] around it.")
        action = actions[0].astype(self.env.action_space.dtype)
        observation, _, terminated, truncated, _ = self.env.step(
            action.reshape(self.env.action_space.shape or ()).copy()
        )
        return action.astype(float), self._state(observation), terminated or truncated

    def _starts(self) -> Iterator[Array]:
        while True:
            if self.certificate is not None:
                yield from self.certificate.sample(self.rng, 256)
                continue
            states = self.box.mean(1) + 0.98 * (self._spread(self.box[:, 0], self.box[:, 1], 1024) - self.box.mean(1))
            yield from states[self.problem.is_safe(states)]
            yield from self.problem.sample_initial(self.rng, 1)

    def _spread(self, low: Array, high: Array, count: int) -> Array:
        return low + (high - low) * np.clip(self.rng.uniform(-0.5, 1.5, (count, len(low))), 0, 1)

    def _inside(self, state: Array) -> bool:
        if self.certificate is not None:
            return bool(self.certificate.contains(state))
        return bool(self.problem.is_safe(state) and ((self.box[:, 0] <= state) & (state <= self.box[:, 1])).all())

    def _is_at(self, candidate: Any, state: Array) -> bool:
        try:
            return np.shape(candidate) == state.shape and bool((abs(candidate - state) <= self.blur).all())
        except (TypeError, ValueError):
            return False

    def _state(self, observation: Any) -> Array:
        state = np.array(observation if self.state_fn is None else self.state_fn(observation), float)
        if state.size != len(self.box):
            raise fit.wrong_state(self.problem, state.shape)
        return state.ravel()


def _signal_error(problem: Problem) -> Array:
    """How far a seen state may be from the true one: the same that a certificate allows."""
    return np.array(problem.noise, float) + float(SIGNAL_ERROR) * abs(np.array(problem.box, float)).max(1)


class _Flow:
    """One period of the model. `causes` in [-1, 1] scale the first state's error and each piece of each disturbance."""

    def __init__(self, problem: Problem, dt: float | None) -> None:
        self.problem, self.dt = problem, dt
        self.ranges = np.array(list(problem.disturbances.values()), float).reshape(-1, 2)
        self.pieces = PIECES if len(self.ranges) and not problem.discrete else 1
        self.error = _signal_error(problem)
        self.causes = len(self.error) + self.pieces * len(self.ranges)
        self.substeps = 1

    def __call__(self, state: Array, action: Array, causes: Array | None = None) -> Array:
        causes = np.zeros(self.causes) if causes is None else causes
        shift, gusts = np.split(causes, [len(self.error)], -1)
        state = state + shift * self.error
        with np.errstate(all="ignore"):
            for gust in np.split(gusts, self.pieces, -1):
                held = action, self.ranges.mean(1) + gust * np.ptp(self.ranges, axis=1) / 2
                if self.problem.discrete:
                    return self.problem.evaluate(state, *held)
                h = float(self.dt or 0) / (self.pieces * self.substeps)
                for _ in range(self.substeps):
                    a = self.problem.evaluate(state, *held)
                    b = self.problem.evaluate(state + h / 2 * a, *held)
                    c = self.problem.evaluate(state + h / 2 * b, *held)
                    state = state + h / 6 * (a + 2 * b + 2 * c + self.problem.evaluate(state + h * c, *held))
        return state

    def refine(self, state: Array, action: Array) -> None:
        """Halve the Runge-Kutta step until it no longer matters."""
        coarse = self(state, action)
        while not self.problem.discrete:
            self.substeps *= 2
            fine = self(state, action)
            if (abs(fine - coarse) <= self.error / 50).all():
                self.substeps //= 2
                return
            if self.substeps * self.pieces > MOST_SUBSTEPS:
                raise InputError("The model is too stiff to follow over one period, or it escapes. Use a shorter dt.")
            coarse = fine


def _explain(flow: _Flow, start: Array, action: Array, end: Array) -> tuple[Array, Array, Array]:
    """For each step: the share of the bounds that it needs; by state, its mismatch and what the bounds allow."""
    probes = np.concatenate([np.eye(flow.causes), -np.eye(flow.causes)])
    above, below = np.split(flow(start[:, None], action[:, None], probes), 2, 1)
    effects = np.swapaxes(above - below, 1, 2) / 2
    last_error = flow.error + SLACK * abs(effects).sum(2)
    columns = np.concatenate([effects, last_error[:, :, None] * np.eye(len(flow.error))], 2)
    allowed = abs(columns).sum(2)
    residual = end - flow(start, action)
    gaps = np.where(np.isfinite(residual), abs(residual), np.inf)
    usage, rows = np.full(len(start), np.inf), np.flatnonzero(np.isfinite(gaps).all(1))
    # The causes act almost linearly over one period. Each round takes what is left of that out of the residual.
    for _ in range(8):
        if not len(rows):
            break
        usage[rows], causes = _least_causes(columns[rows] / allowed[rows, :, None], residual[rows] / allowed[rows])
        causes = np.clip(causes[:, : flow.causes], -1, 1)
        better = end[rows] - flow(start[rows], action[rows], causes) + np.einsum("kij,kj->ki", effects[rows], causes)
        moved = (abs(better - residual[rows]) > last_error[rows] / 4).any(1)
        residual[rows] = better
        rows = rows[moved & (usage[rows] > 0.5)]
    return usage, gaps, allowed


def _least_causes(columns: Array, residual: Array) -> tuple[Array, Array]:
    """For each step k, the least max|w| with columns[k] @ w = residual[k], and that w."""
    size = np.maximum(abs(residual).max(1, keepdims=True), 1e-12)
    # Maximise t with columns @ w = t * residual / size and |w| <= 1, for all steps in one linear program.
    blocks = np.concatenate([columns, -(residual / size)[:, :, None]], 2)
    cost = np.zeros((len(blocks), blocks.shape[2]))
    cost[:, -1] = -1
    result = linprog(cost.ravel(), A_eq=sparse.block_diag(blocks), b_eq=np.zeros(residual.size), bounds=(-1, 1))
    if not result.success:
        raise RuntimeError(f"The conformance check's linear program failed: {result.message}")
    solution = np.reshape(np.asarray(result.x), cost.shape)
    scale = size / np.maximum(solution[:, -1:], 1e-12)
    return scale[:, 0], scale * solution[:, :-1]
