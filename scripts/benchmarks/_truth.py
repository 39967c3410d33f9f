"""A problem's own equations as machine code, with no enclosure or bound: the plant of the endurance runs.

Each formula is a `void f(double *)` on one memory, with a column for each episode. Its rows hold the state, the action,
the disturbance, a direction of danger, and the results.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from math import factorial, pi, prod
from typing import NamedTuple

import numpy as np
import sympy

from cbc_filter import Certificate, Problem
from cbc_filter.algebra.numeric import Array
from cbc_filter.compiler.calculus import derivatives
from cbc_filter.compiler.driver import CHUNK, LANES
from cbc_filter.compiler.graph import Node, Operation, Value, dot, minimum, nonnegative, total, variables, where_each
from cbc_filter.compiler.machine import MachineCode
from cbc_filter.compiler.stage import Stage
from cbc_filter.problem.equations import needed_steps
from cbc_filter.problem.integrator import Integrator
from cbc_filter.runtime.model import ScaledModel, X, in_frame

SUBSTEPS_WITH_BARRIER, SUBSTEPS_WITH_PLANS = 8, 16
_LIBRARY = {getattr(sympy, name): Operation[name.upper()] for name in ("atan", "exp", "log", "tanh")}
_ONE_AT_A_TIME = {Operation.SQRT, *_LIBRARY.values()}


class Plant(NamedTuple):
    """What the compiled loop knows. The first six fields are the addresses of formulas."""

    substep: int  # moves the state by one substep
    coast: int  # moves it by Euler's method, for as many periods as the first result says
    walls: int  # the least inequality of the safe set, of the assumptions and of the input set; the bodies' centres
    harm: int  # how far a period takes the state in the direction of danger
    level: int  # the least of the barrier and the room in its box
    slope: int  # sets the direction of danger to that in which the barrier falls
    lanes: int  # the columns that one call of a formula covers
    has_barrier: bool
    substeps: int
    jumps: bool  # it has no states between substeps, and its bodies move in straight lines there
    memory: Array
    out: int  # the row at which the results begin
    limits: Array  # (m, 2)
    listed: Array  # (m, most): the values of each input, filled up with NaN
    ranges: Array  # (k, 2), of the disturbances
    noise: Array
    radii: Array  # of the bodies
    axes: int


class Truth:
    """`plant` is valid for as long as this object lives. `operations` counts the arithmetic of one period."""

    def __init__(self, certificate: Certificate, barrier: bool) -> None:
        problem = certificate.problem
        x, u, d, danger = (
            variables(len(names)) for names in (problem.states, problem.inputs, problem.disturbances, problem.states)
        )
        scheme = problem.integrator or Integrator("rk4", SUBSTEPS_WITH_BARRIER if barrier else SUBSTEPS_WITH_PLANS)
        substeps, equations = 1 if problem.discrete else scheme.substeps, problem.equations
        ranges = np.array(list(problem.disturbances.values()), float).reshape(-1, 2)

        def field(state: Sequence[Value], wind: Sequence[Value] = d) -> Array:
            return np.array(_values(problem, equations.dynamics, [*state, *u, *wind]), object)

        def least(rows: Sequence[sympy.Expr], state: Sequence[Value] = x) -> Value:
            return reduce(minimum, _values(problem, rows, [*state, *u, *d]), np.inf)

        def substep(wind: Sequence[Value]) -> list[Value]:
            if problem.discrete:
                return list(field(x, wind))
            one = replace(scheme, substeps=1)
            return list(one.advance(lambda state: field(state, wind), np.array(x, object), certificate.dt / substeps))

        after = substep(d)
        if equations.assume:  # a disturbance that would break an assumption is reversed
            reverse = [ends - entry for ends, entry in zip(ranges.sum(1), d, strict=True)]
            after = where_each(nonnegative(least(equations.assume, after)), after, substep(reverse))
        change = field(x) - x if problem.discrete else certificate.dt * field(x)
        nan_unless_finite = total(entry - entry for entry in x)
        walls = [least(equations.safe) + nan_unless_finite, least(equations.assume), least(equations.input_set)]
        walls += _values(problem, [axis for body in equations.bodies for axis in body], [*x, *u, *d])
        results = variables(len(walls))
        level, slope = _barrier(certificate, x) if barrier else (0.0, danger)
        coasted = [entry + results[0] * rate for entry, rate in zip(x, change, strict=True)]
        writes = (x, after), (x, coasted), (results, walls), (results[0], dot(danger, change)), (results[0], level)
        stages = [Stage.of("formula", write) for write in (*writes, (danger, slope))]
        batched = not any(node.operation in _ONE_AT_A_TIME for stage in stages for node in stage.operations)
        rows = [*x, *u, *d, *danger, *results]
        slots = {variable: row * (1 if batched else CHUNK) for row, variable in enumerate(rows)}
        self._code = MachineCode(stages, slots, results[0], batched)
        self.operations = substeps * len(stages[0].operations) + sum(len(stage.operations) for stage in stages[1:])
        listed = np.full((len(u), max(map(len, problem.input_values.values()), default=1)), np.nan)
        for row, name in zip(listed, problem.inputs, strict=True):
            values = problem.input_values.get(name, ())
            row[: len(values)] = values
        self.plant = Plant(
            *map(self._code.stage, stages),
            lanes=LANES if batched else 1,
            has_barrier=barrier,
            substeps=substeps,
            jumps=problem.discrete or problem.integrator is not None,
            memory=np.zeros((len(rows), CHUNK)),
            out=len(rows) - len(results),
            limits=np.array(list(problem.inputs.values()), float),
            listed=listed,
            ranges=ranges,
            noise=np.array(problem.noise, float),
            radii=np.array([body.radius for body in problem.bodies.values()], float),
            axes=max(map(len, equations.bodies), default=0),
        )


def _barrier(certificate: Certificate, x: list[Node]) -> tuple[Value, list[Value]]:
    model = ScaledModel(certificate)
    z = model.z(X(x))
    value = in_frame(certificate.claim.barrier, model.y(z))
    level = reduce(minimum, [*(1 - abs(entry) for entry in z), value])
    return level, [derivatives([value], {entry: -1.0})[0] for entry in x]


def _values(problem: Problem, expressions: Sequence[sympy.Expr], point: Sequence[Value]) -> list[Value]:
    symbols = problem.state_symbols + problem.input_symbols + problem.disturbance_symbols
    known: dict[sympy.Expr, Value] = dict(zip(symbols, point, strict=True))

    def value(expression: sympy.Expr) -> Value:
        if expression not in known:
            known[expression] = _apply(expression, [value(part) for part in expression.args])
        return known[expression]

    for symbol, definition in needed_steps(problem.equations.steps, expressions):
        known[symbol] = value(definition)
    return [value(expression) for expression in expressions]


def _apply(expression: sympy.Expr, parts: list[Value]) -> Value:
    if not parts:
        return float(expression)
    match expression.func:
        case sympy.Add:
            return total(parts)
        case sympy.Mul:
            return prod(parts)
        case sympy.Pow:
            return _power(*parts)
        case sympy.Abs:
            return abs(parts[0])
        case sympy.sin:
            return _sine(parts[0])
        case sympy.cos:
            return _sine(parts[0] + pi / 2)
        case sympy.tan:
            return _sine(parts[0]) / _sine(parts[0] + pi / 2)
    return Node(_LIBRARY[expression.func], *parts)


def _power(base: Value, exponent: Value) -> Value:
    if isinstance(exponent, Node) or 2 * exponent % 1:
        return Node(Operation.EXP, exponent * Node(Operation.LOG, base))
    whole, half = divmod(abs(exponent), 1)
    size = prod([base] * int(whole), start=Node(Operation.SQRT, base) if half else 1.0)
    return size if exponent >= 0 else 1 / size


def _sine(angle: Value) -> Value:
    """To about 1e-16 times (1 + the angle's size), in arithmetic alone, which has vector instructions."""
    half_turns = _rounded(angle / pi)
    rest = (angle - pi * half_turns) * (1 - 4 * abs(half_turns / 2 - _rounded(half_turns / 2)))
    square, terms = rest * rest, [(-1) ** k / factorial(2 * k + 1) for k in range(11)]
    return rest * reduce(lambda tail, term: term + square * tail, reversed(terms))


def _rounded(value: Value) -> Value:
    return value + 1.5 * 2.0**52 - 1.5 * 2.0**52
