"""Other ways to filter, for filter_speed.py and plan_speed.py.

Each of `Peers` solves the usual CBF-QP on a certificate's barrier, min |u - nominal|^2 within the input limits with
dB/dt + B / dt >= 0. That is the first-order version of the filter's own condition, and has no check of the held step
or of disturbances.
"""

import os
import timeit
from collections.abc import Callable
from typing import Any

# The settings that cbfpy asks for on a CPU. JAX reads them when it is imported.
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_multi_thread_eigen=false")

import cbfpy
import cvxpy
import daqp
import jax
import jax.numpy as jnp
import numpy as np
import osqp
from scipy import sparse

from cbc_filter import Certificate, Problem
from cbc_filter.algebra.exact import dot
from cbc_filter.algebra.numeric import Array, Polynomials
from cbc_filter.certificate.setting import Setting
from cbc_filter.compiler.calculus import evaluate
from cbc_filter.obstacles import Balls
from cbc_filter.runtime.model import ScaledModel, floats

Filter = Callable[[Array, Array], Array]
BACKENDS = ("elastiqp", "qpax")  # of cbfpy


class Peers:
    def __init__(self, certificate: Certificate) -> None:
        self.plant, self.rate = ScaledModel(certificate), 1 / certificate.dt
        self.low, self.high = certificate.problem.input_low, certificate.problem.input_high
        plant, barrier = self.plant, certificate.claim.barrier
        setting = Setting(certificate.problem, plant.claim.model, plant.claim.frame)
        gradient = [barrier.derivative(i) for i in range(plant.n)]
        columns = [setting.field.free, *zip(*setting.field.gain, strict=True)]
        to_y, centre = plant.inverse / plant.radius, plant.centre + plant.radius * plant.origin
        # (barrier, its rate at v = 0, its rate per unit of v) -> (row in u, lower bound)
        finish = np.zeros((2 + plant.m, plant.m + 1))
        finish[2:, :-1], finish[:, -1] = np.diag(1 / plant.half), np.r_[-self.rate, -1, plant.middle / plant.half]
        composed = _table([barrier, *(dot(gradient, column) for column in columns)], finish)
        parts = _table([barrier, *gradient, *(entry for column in columns for entry in column)])

        def from_parts(x: Array) -> Array:
            values = parts(to_y @ (x - centre))
            rates = values[plant.n + 1 :].reshape(-1, plant.n) @ values[1 : plant.n + 1]
            return np.concatenate((values[:1], rates)) @ finish

        ways = from_parts, lambda x: composed(to_y @ (x - centre))
        self.row = min(ways, key=lambda way: min(timeit.repeat(lambda: way(centre), number=20)))

    def daqp(self) -> Filter:
        m = self.plant.m
        hessian, upper, lower = np.eye(m), np.r_[self.high, 1e30], np.r_[self.low, 0.0]
        sense = np.zeros(m + 1, np.intc)

        def call(x: Array, nominal: Array) -> Array:
            row = self.row(x)
            lower[m] = row[m]
            return daqp.solve(hessian, -nominal, row[None, :m], upper, lower, sense)[0]

        return call

    def osqp(self) -> Filter:
        m, solver = self.plant.m, osqp.OSQP()
        matrix, lower = sparse.csc_matrix(np.vstack([np.eye(m), np.ones(m)])), np.r_[self.low, 0.0]
        solver.setup(
            sparse.identity(m, format="csc"), np.zeros(m), matrix, lower, np.r_[self.high, np.inf], verbose=False
        )
        entries = np.ones(2 * m)

        def call(x: Array, nominal: Array) -> Array:
            row = self.row(x)
            entries[1::2], lower[m] = row[:m], row[m]
            solver.update(q=-nominal, l=lower, Ax=entries)
            return solver.solve(raise_error=False).x

        return call

    def cvxpy(self) -> Filter:
        m = self.plant.m
        u, wanted, row = cvxpy.Variable(m), cvxpy.Parameter(m), cvxpy.Parameter(m + 1)
        limits = [u >= self.low, u <= self.high, row[:m] @ u >= row[m]]
        program = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(u - wanted)), limits)

        def call(x: Array, nominal: Array) -> Array:
            wanted.value, row.value = nominal, self.row(x)
            program.solve(warm_start=True)
            return u.value

        return call

    def cbfpy(self, backend: str, batched: bool = False) -> Filter:
        plant, rate, zero = self.plant, self.rate, [0.0] * self.plant.m

        def vector(polys: Any, x: Any) -> Any:
            return jnp.array([evaluate(floats(poly), [*plant.z(list(x)), *zero]) for poly in polys]) * plant.radius

        class Config(cbfpy.CBFConfig):
            def g(self, x: Any) -> Any:
                gains = [[poly.derivative(plant.n + k) for poly in plant.field] for k in range(plant.m)]
                return jnp.stack([vector(column, x) for column in gains], 1) / plant.half

            def f(self, x: Any) -> Any:
                return vector(plant.field, x) - self.g(x) @ plant.middle

            def h_1(self, x: Any) -> Any:
                return jnp.array([evaluate(floats(plant.claim.barrier), plant.y(plant.z(list(x))))])

            def alpha(self, h: Any) -> Any:
                return rate * h

        return _jitted(Config(plant.n, plant.m, self.low, self.high, backend=backend), batched)


def _table(polys: list[Any], finish: Array | None = None) -> Callable[[Array], Array]:
    """Polynomials at one point, in as few NumPy calls as possible."""
    table = Polynomials.of(polys)
    coefficients = table.coefficients if finish is None else table.coefficients @ finish
    powers = np.arange(table.exponents.max() + 1.0)
    entries = np.ascontiguousarray((table.exponents + len(powers) * np.arange(table.exponents.shape[1])).T)
    return lambda y: np.multiply.reduce((y[:, None] ** powers).take(entries)) @ coefficients


def unicycle_cbfpy(problem: Problem, balls: Balls, backend: str, batched: bool) -> Filter:
    """cbfpy for the unicycle (x, y, heading, v), with the balls compiled in and no disturbances."""
    (low, high), (body,) = problem.extent, problem.bodies.values()

    class Config(cbfpy.CBFConfig):
        def f(self, x: Any) -> Any:
            return jnp.array([x[3] * jnp.cos(x[2]), x[3] * jnp.sin(x[2]), 0, 0])

        def g(self, x: Any) -> Any:
            return jnp.array([[0.0, 0.0], [0.0, 0.0], [0.0, 1.0], [1.0, 0.0]])

        def h_1(self, x: Any) -> Any:
            return jnp.array([x[3] - low[3], high[3] - x[3]])

        def h_2(self, x: Any) -> Any:
            return jnp.linalg.norm(x[:2] - balls.centres, axis=1) - balls.radii - float(body.radius)

    tolerance = 1e-5 if backend == "elastiqp" else 1e-3  # as cbfpy advises
    return _jitted(Config(4, 2, problem.input_low, problem.input_high, solver_tol=tolerance, backend=backend), batched)


def _jitted(config: cbfpy.CBFConfig, batched: bool) -> Filter:
    call = cbfpy.CBF.from_config(config).safety_filter
    compiled = jax.jit(jax.vmap(call)) if batched else jax.jit(call)
    return lambda x, nominal: np.asarray(compiled(x, nominal))
