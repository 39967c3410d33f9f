"""A problem's own equations as machine code, with no enclosure or bound: the plant of the endurance runs.

Each formula is a `void f(double *)` on one array, which holds the state, the action, the disturbance and the results.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
import sympy

from cbc_filter import Certificate, Problem
from cbc_filter.algebra.numeric import Array
from cbc_filter.compiler.calculus import derivatives
from cbc_filter.compiler.graph import Node, Operation, Value, minimum, total, variables
from cbc_filter.compiler.machine import MachineCode
from cbc_filter.compiler.stage import Stage
from cbc_filter.problem.integrator import Integrator
from cbc_filter.runtime.model import ScaledModel, X, in_frame

SUBSTEPS_WITH_BARRIER, SUBSTEPS_WITH_PLANS = 5, 16
_LIBRARY = {getattr(sympy, name): Operation[name.upper()] for name in ("sin", "cos", "atan", "exp", "log", "tanh")}


class Plant(NamedTuple):
    """What the compiled loop knows. The first five fields are the addresses of formulas."""

    substep: int  # the state after one substep
    change: int  # Euler's estimate of the state's change over a period
    walls: int  # the least inequality of the safe set, of the assumptions and of the input set; the bodies' centres
    level: int  # the least of the barrier and the room in its box
    slope: int  # the barrier's gradient
    has_barrier: bool
    substeps: int
    jumps: bool  # it has no states between substeps, and its bodies move in straight lines there
    memory: Array
    out: int  # where the results begin
    limits: Array  # (m, 2)
    listed: Array  # (m, most): the values of each input, filled up with NaN
    ranges: Array  # (k, 2), of the disturbances
    noise: Array
    radii: Array  # of the bodies
    axes: int


class Truth:
    """`plant` is valid for as long as this object lives. `operations` counts the arithmetic of one period."""

    def __init__(self, certificate: Certificate, barrier: bool) -> None:
        problem, equations = certificate.problem, certificate.problem.equations
        x, u, d = (variables(len(names)) for names in (problem.states, problem.inputs, problem.disturbances))
        scheme = problem.integrator or Integrator("rk4", SUBSTEPS_WITH_BARRIER if barrier else SUBSTEPS_WITH_PLANS)
        substeps = 1 if problem.discrete else scheme.substeps

        def field(state: Sequence[Value]) -> Array:
            return np.array(_values(problem, equations.dynamics, [*state, *u, *d]), object)

        def at_start(expressions: Sequence[sympy.Expr]) -> list[Value]:
            return _values(problem, expressions, [*x, *u, *d])

        start, period = np.array(x, object), certificate.dt
        if problem.discrete:
            after, change = field(x), field(x) - start
        else:
            after, change = replace(scheme, substeps=1).advance(field, start, period / substeps), period * field(x)
        sets = equations.safe, equations.assume, equations.input_set
        walls = [reduce(minimum, at_start(rows), np.inf) for rows in sets]
        walls += at_start([axis for body in equations.bodies for axis in body])
        formulas = [list(after), list(change), walls, *(_barrier(certificate, x) if barrier else ([], []))]
        results = variables(max(map(len, formulas)))
        slots = {variable: slot for slot, variable in enumerate([*x, *u, *d, *results])}
        stages = [Stage.of("formula", (results[: len(values)], values)) for values in formulas]
        self._code = MachineCode(stages, slots, results[0], batched=False)
        self.operations = substeps * len(stages[0].operations) + sum(len(stage.operations) for stage in stages[1:])
        listed = np.full((len(u), max(map(len, problem.input_values.values()), default=1)), np.nan)
        for row, name in zip(listed, problem.inputs, strict=True):
            values = problem.input_values.get(name, ())
            row[: len(values)] = values
        self.plant = Plant(
            *map(self._code.stage, stages),
            has_barrier=barrier,
            substeps=substeps,
            jumps=problem.discrete or problem.integrator is not None,
            memory=np.zeros(len(slots)),
            out=len(slots) - len(results),
            limits=np.array(list(problem.inputs.values()), float),
            listed=listed,
            ranges=np.array(list(problem.disturbances.values()), float).reshape(-1, 2),
            noise=np.array(problem.noise, float),
            radii=np.array([body.radius for body in problem.bodies.values()], float),
            axes=max(map(len, equations.bodies), default=0),
        )


def _barrier(certificate: Certificate, x: list[Node]) -> tuple[list[Value], list[Value]]:
    model = ScaledModel(certificate)
    z = model.z(X(x))
    value = in_frame(certificate.claim.barrier, model.y(z))
    level = reduce(minimum, [*(1 - abs(entry) for entry in z), value])
    return [level], [derivatives([value], {entry: 1.0})[0] for entry in x]


def _values(problem: Problem, expressions: Sequence[sympy.Expr], point: Sequence[Value]) -> list[Value]:
    symbols = problem.state_symbols + problem.input_symbols + problem.disturbance_symbols
    known: dict[sympy.Expr, Value] = dict(zip(symbols, point, strict=True))

    def value(expression: sympy.Expr) -> Value:
        if expression not in known:
            known[expression] = _apply(expression, [value(part) for part in expression.args])
        return known[expression]

    for symbol, definition in problem.equations.steps:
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
        case sympy.tan:
            return Node(Operation.SIN, *parts) / Node(Operation.COS, *parts)
    return Node(_LIBRARY[expression.func], *parts)


def _power(base: Value, exponent: Value) -> Value:
    if isinstance(exponent, Node) or 2 * exponent % 1:
        return Node(Operation.EXP, exponent * Node(Operation.LOG, base))
    whole, half = divmod(abs(exponent), 1)
    size = prod([base] * int(whole), start=Node(Operation.SQRT, base) if half else 1.0)
    return size if exponent >= 0 else 1 / size
