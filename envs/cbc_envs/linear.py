"""Trim points and linear models of a problem, for controllers and policies."""

import numpy as np
from scipy.linalg import expm

from cbc_envs.task import Task, span
from cbc_filter.algebra import regulation
from cbc_filter.algebra.numeric import Array
from cbc_filter.problem import Problem


def half_widths(problem: Problem) -> tuple[Array, Array]:
    """Half the range of each state and of each input."""
    return np.ptp(span(problem), axis=1) / 2, (problem.input_high - problem.input_low) / 2


def motion(problem: Problem, state: Array, action: Array) -> Array:
    """What is zero at rest: the derivative, or the change over one update."""
    value = problem.evaluate(state, action)
    return value - state if problem.discrete else value


def jacobians(problem: Problem, state: Array, action: Array) -> tuple[Array, Array]:
    """The derivatives of `motion` by the state, (n, n), and by the input, (n, m)."""
    n = len(state)
    steps = 1e-5 * np.concatenate(half_widths(problem))
    points = np.concatenate([state, action]) + np.concatenate([np.diag(steps), -np.diag(steps)])
    above, below = np.split(motion(problem, points[:, :n], points[:, n:]), 2)
    slopes = (above - below).T / (2 * steps)
    return slopes[:, :n], slopes[:, n:]


def response(problem: Problem, slope: Array, dt: float, periods: int = 1) -> Array:
    """The matrix that turns `motion` into the change of state while an input is held, for a linear plant."""
    n = len(slope)
    if problem.discrete:
        return sum((np.linalg.matrix_power(np.eye(n) + slope, k) for k in range(periods)), np.zeros((n, n)))
    return expm(np.block([[slope, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt * periods)[:n, n:]


def trim(problem: Problem, task: Task) -> tuple[Array, Array]:
    """The state nearest the goal at which an input within its limits holds the plant still, and that input."""
    n = len(problem.states)
    state_size, input_size = half_widths(problem)
    size = np.concatenate([state_size, input_size])
    wish = np.concatenate([task.target, problem.input_low + input_size])
    pull = np.concatenate([np.where(task.tracked, 1e-4, 1e-6), np.full(len(input_size), 1e-7)])
    pace = abs(np.hstack(jacobians(problem, wish[:n], wish[n:])) * size).max(1)
    pace[pace == 0] = 1

    def scaled_motion(offset: Array) -> Array:
        point = wish + size * offset
        return motion(problem, point[:n], point[n:]) / pace

    limit = np.concatenate([np.full(n, np.inf), np.ones(len(input_size))])
    point = wish + size * regulation.trim(scaled_motion, pull, limit)
    return point[:n], point[n:]
