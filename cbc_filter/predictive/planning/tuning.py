"""Everything that the planner needs to know, derived from the certificate. The user tunes nothing."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from math import ceil

import numpy as np

from cbc_filter.algebra.linearised import Linearised
from cbc_filter.algebra.numbers import FLOATS, Numeric
from cbc_filter.algebra.numeric import Array
from cbc_filter.algebra.regulation import regulator, trim
from cbc_filter.certificate import Certificate
from cbc_filter.certificate.claim import chart
from cbc_filter.certificate.havens.berth import Berth
from cbc_filter.certificate.tubes.estimate import Estimate, period, turned
from cbc_filter.certificate.tubes.motion import Motion, at, jacobian
from cbc_filter.compiler.routines import Formula
from cbc_filter.predictive.checking.formulas import NODES
from cbc_filter.predictive.checking.model import Berths, Model

BLOCKS = 16  # of held inputs in a sketch
NEAREST = 3  # obstacles that each body minds at a time
_LONGEST = 2000  # periods in a plan
_EFFORTS = (0.03, 0.3, 3.0)  # the prices of braking that are tried
_PLANS = 30  # typical plans' worth of work in a call, unless the user says otherwise
_FINE = 0.3  # of an input, in the gentler commands of a detour
_TRIALS = 200


class Tuning:
    def __init__(self, certificate: Certificate, motion: Motion, suggest: Callable[..., None]) -> None:
        estimate, self.suggest = Estimate(motion), suggest
        berths = certificate.berths or (_inside_barrier(certificate, estimate),)
        self.aims = aims = Berths(motion, berths)
        self.scale = np.concatenate([estimate.scale, estimate.half])
        self.patience = estimate.patience
        brakes = [_Brake(estimate, berth, aims, h) for h, berth in enumerate(berths)]
        self.brakes = np.array([brake.gain for brake in brakes])
        self.costs = np.array([brake.cost for brake in brakes])
        self.typical = int(np.clip(max(brake.periods[0] for brake in brakes), BLOCKS + 4, _LONGEST // 2))
        self.long = max(max(brake.periods[1] for brake in brakes) * 5 // 4, self.typical)
        self.widths = np.array([brake.widths(self.typical + 1) for brake in brakes])
        # An input that must not brake harder than the law, or a speed would change its sign: +1 if that is a floor.
        self.gentle = np.array(
            [-np.sign(berth.gains[0] @ np.linalg.pinv(berth.basis) @ (berth.floor == 0)) for berth in berths]
        )
        self.gentle *= [[np.any(berth.floor == 0)] for berth in berths]
        self.tries, self.bounds = _tries(estimate, berths[0]), _speed_bounds(estimate, berths[0])
        self.coarse = min(len(self.tries), 3**motion.m if motion.m <= 2 else 2 * motion.m + 1)  # they come first
        self.one_way = bool((berths[0].floor == 0).any() or len(berths[0].references) > 1)
        self.radius = max((float(body.radius) for body in motion.problem.bodies.values()), default=0.0)
        self.continuous = (motion.quantum == 0).astype(float)
        self.sane = np.array([estimate.with_pending(end, input_end) for end, input_end in _sane(estimate)])

        self.wall_scales, self.on_edge = _walls(estimate, berths[0])
        self.face_scales = _sizes(
            partial(motion.of_inputs, motion.equations.input_set), _corners(estimate), estimate.half
        )
        lengths = _sizes(partial(motion.of_states, motion.bodies), estimate.safe_states(8), estimate.scale[: motion.n])
        length = (
            float(
                min(
                    np.median(lengths),
                    20 * max(float(body.radius) for body in motion.problem.bodies.values()) or np.inf,
                )
            )
            if motion.bodies
            else 1.0
        )
        horizon = min(_LONGEST, max(3 * max(brake.periods[1] for brake in brakes), 2 * self.typical, 64))
        self.model = model = Model(certificate, motion, horizon, self.wall_scales, self.on_edge, length)

        self.period = _formula(partial(period, motion, NODES), motion.rows, slopes=False)
        self.period_slopes = _formula(partial(period, motion, NODES), motion.rows)
        self.walls_at = _formula(lambda x: motion.of_states(motion.equations.safe, at(NODES, x)), motion.n)
        self.bodies_at = _formula(lambda x: motion.of_states(motion.bodies, at(NODES, x)), motion.n)
        self.faces_at = _formula(lambda u: motion.of_inputs(motion.equations.input_set, at(NODES, u)), motion.m)

        # A knot's conditions are on walls, on obstacles, and on the command or else on the haven.
        self.first_end = model.walls + NEAREST * model.bodies
        self.conditions = self.first_end + max(2 * model.m + model.faces, 2 * model.size)
        self.knots, self.unknowns = BLOCKS + 1, BLOCKS * model.m
        self.slots = self.unknowns + 8
        self.budget = _PLANS * (self.typical + self.slots)
        self.lead = max(2, round(0.2 / estimate.dt) if motion.problem.dt else 5)  # periods, for the smooth mode

    def __getattr__(self, name: str) -> int:
        """The model's sizes, for the layout of records."""
        return getattr(vars(self)["model"], name)


def _formula(functions: Callable[[Numeric], list[Linearised]], count: int, slopes: bool = True) -> Formula:
    """A point to the functions' values, and their slopes with a row for each variable."""

    def traced(point: Numeric) -> tuple[Numeric, ...]:
        found = functions(point)
        values = np.array([each.value for each in found], object)
        return (values, jacobian(found, count).T) if slopes else (values,)

    return Formula(traced, (count,))


class _Brake:
    """A law that brings the plant to rest wherever that falls, and how long it typically takes."""

    def __init__(self, estimate: Estimate, berth: Berth, aims: Berths, h: int) -> None:
        size = estimate.motion.size
        self.estimate, self.berth = estimate, berth
        rest, command, scale = berth.references[0], berth.commands[0], estimate.scale
        lap = (berth.references[1 % len(berth.references)] - rest) @ aims.heading[h, :size]
        self.a, self.b = (turned(berth.rotation, -lap, size) @ matrix for matrix in estimate.linear(rest, command))
        swing = rest @ aims.quarter[h, :size, :size] + aims.heading[h, :size]
        # Takes a state's offset from the reference to its offset from the nearest place.
        self.apart = (np.eye(size) - aims.directions[h, :, :size].T @ aims.locators[h]) @ (
            np.eye(size) - np.outer(swing, aims.heading[h, :size])
        )
        weighed = self.apart * (~estimate.loose / scale)[:, None]
        self.cost = weighed.T @ weighed
        laws = (
            [berth.gains[0] @ self.apart] if berth.carried.any() else [*self._regulators(), berth.gains[0] @ self.apart]
        )
        _, self.periods, best = max((*self._tried(law), k) for k, law in enumerate(laws))
        self.gain = laws[best]

    def widths(self, periods: int) -> Array:
        """(periods, rows): about how wide a tube from a point grows under the haven's own feedback."""
        estimate, gain = self.estimate, self.berth.gains[0]
        pushes = estimate.pushes(self.berth.references[0, : estimate.motion.n], self.berth.commands[0])
        pushes, found = np.hstack([pushes, self.b * (abs(gain) @ estimate.motion.noise)]), []
        for _ in range(periods):
            found.append(abs(np.vstack([pushes, gain @ pushes])).sum(1))
            pushes = (self.a + self.b @ gain) @ pushes
        return np.cumsum(found, 0) + np.concatenate([estimate.motion.noise, abs(gain) @ estimate.motion.noise])

    def _regulators(self) -> list[Array]:
        scale, half, live = self.estimate.scale, self.estimate.half, ~self.estimate.loose
        a, b = (self.a * scale / scale[:, None])[np.ix_(live, live)], (self.b * half / scale[:, None])[live]
        cost = (self.cost * scale * scale[:, None] + 1e-8 * np.eye(len(scale)))[np.ix_(live, live)]
        found = (regulator(a, b, cost, effort * np.eye(len(half)), discrete=True) for effort in _EFFORTS)
        spread = np.eye(len(scale))[live]
        return [half[:, None] * (each[0] @ spread) / scale @ self.apart for each in found if each is not None]

    def _tried(self, law: Array) -> tuple[float, tuple[int, int]]:
        """On the linear plant: a score for staying in range and arriving soon, and the usual and the long time."""
        estimate, berth = self.estimate, self.berth
        problem, rest, command = estimate.problem, berth.references[0], berth.commands[0]
        states = estimate.anywhere(_TRIALS)
        e = (np.array([estimate.with_pending(x, command) for x in states]) - rest) @ self.apart.T * ~estimate.loose
        room = estimate.with_pending(np.ptp(estimate.box, axis=0) / 2, estimate.half)
        widest, arrival, travel = abs(e), np.full(_TRIALS, np.inf), np.zeros_like(e)
        for k in range(_LONGEST):
            arrival[np.isinf(arrival) & (abs(e @ berth.basis.T).max(1) <= 0.4)] = k
            if not (np.isinf(arrival) & (abs(e / room).max(1) < 10)).any():
                break
            moved = (
                e @ self.a.T
                + (np.clip(command + e @ law.T, problem.input_low, problem.input_high) - command) @ self.b.T
            )
            e = np.clip(moved @ self.apart.T, -20 * room, 20 * room)
            travel += (moved - e) * np.isinf(arrival)[:, None]
            widest = np.maximum(widest, abs(e + travel))
        done = np.isfinite(arrival)
        usual, long = (ceil(each) for each in np.quantile(arrival[done] if done.any() else _LONGEST, [0.7, 0.95]))
        return float(((widest <= room).all(1) & done).mean() - 0.3 * np.log(1 + usual)), (usual, long)


def _inside_barrier(certificate: Certificate, estimate: Estimate) -> Berth:
    """A resting point of a certified set with a box around it, to aim at. Nothing is proved of it."""
    origin, axes = chart(certificate.claim)
    n, m, scale = estimate.motion.n, estimate.motion.m, estimate.scale
    start = origin + axes @ np.array(certificate.claim.interior or np.zeros(n), float)

    def drift(offset: Array) -> Array:
        x = start + scale * offset
        return estimate.change(x, certificate.control(x)) / scale

    rest = start + scale * trim(drift, np.full(n, 1e-7), 1.0)
    rest = rest if certificate.contains(rest) else start
    command = certificate.control(rest)
    a, b = estimate.linear(rest, command)
    found = regulator(
        a * scale / scale[:, None], b * estimate.half / scale[:, None], np.eye(n), 0.3 * np.eye(m), discrete=True
    )
    gain = np.zeros((m, n)) if found is None else estimate.half[:, None] * found[0] / scale
    nothing, anywhere = np.zeros((2, n + m)), np.array([[-1e100] * n, [1e100] * n])
    basis, middle = np.linalg.inv(axes) * n**0.5, np.concatenate([rest, command])
    return Berth(
        rest[None],
        command[None],
        gain[None],
        basis,
        -np.ones(n),
        (),
        None,
        middle,
        nothing,
        nothing,
        np.zeros(n, bool),
        anywhere,
    )


def _sane(estimate: Estimate) -> list[tuple[Array, Array]]:
    """Bounds that keep a sketch's states where a linearisation means something."""
    motion = estimate.motion
    low, high = motion.bounds_in(motion.equations.safe)
    spare = np.where(np.isfinite(high - low), 0.15 * (high - low), np.inf)
    return [
        (np.maximum(low - spare, -1e12), motion.problem.input_low),
        (np.minimum(high + spare, 1e12), motion.problem.input_high),
    ]


def _tries(estimate: Estimate, berth: Berth) -> Array:
    """Commands to hold on a detour. A plant that needs feedback to stay upright has none, and slides unaided."""
    m, steady = estimate.motion.m, berth.carried.any() or len(berth.references) > 1
    if not (estimate.motion.bodies and steady):
        return np.zeros((0, m))
    shares = (
        np.array(list(product((-1, 0, 1), repeat=m))) if m <= 2 else np.vstack([np.zeros(m), np.eye(m), -np.eye(m)])
    )
    shares = np.vstack(
        [shares, *((shares * np.where(np.arange(m) == k, _FINE, 1))[shares[:, k] != 0] for k in range(m))]
    )
    centre = berth.commands[0] if berth.carried.any() else estimate.middle
    return centre + shares * np.where(
        shares > 0, estimate.problem.input_high - centre, centre - estimate.problem.input_low
    )


def _speed_bounds(estimate: Estimate, berth: Berth) -> Array:
    """The safe range of each state that must come to rest."""
    motion, far = estimate.motion, np.full(estimate.motion.m, np.inf)
    low, high = np.where(berth.carried, [[-np.inf], [np.inf]], motion.bounds_in(motion.equations.safe))
    return np.array([estimate.with_pending(low, -far), estimate.with_pending(high, far)])


def _corners(estimate: Estimate) -> Array:
    return estimate.middle + estimate.half * np.random.default_rng(0).uniform(-1, 1, (16, estimate.motion.m))


def _sizes(functions: Callable[[Sequence[Linearised]], list[Linearised]], points: Array, scale: Array) -> Array:
    """How much each function changes over `scale`, at the points where it is nearest to zero."""
    found = [functions(at(FLOATS, list(point))) for point in points]
    values = np.array([[each.value for each in row] for row in found], float).reshape(len(points), -1)
    slopes = np.array([np.linalg.norm(jacobian(row, len(scale)).astype(float) * scale, axis=1) for row in found])
    nearest = np.argsort(abs(values), 0)[:4]
    sizes = np.median(np.take_along_axis(slopes.reshape(values.shape), nearest, 0), 0)
    return np.where(sizes > 0, sizes, 1.0)


def _walls(estimate: Estimate, berth: Berth) -> tuple[Array, Array]:
    """The scale of each safe inequality, and whether the haven always rests on its edge."""
    motion, n = estimate.motion, estimate.motion.n
    walls = partial(motion.of_states, motion.equations.safe)
    points = estimate.anywhere(64)
    speeds = set(np.flatnonzero(berth.basis[berth.floor == 0].any(0)))
    edge = [abs(wall.value) < 1e-6 and set(wall.slopes) <= speeds for wall in walls(at(FLOATS, list(berth.middle[:n])))]
    return _sizes(walls, points, estimate.scale[:n]), np.array(edge, float)
