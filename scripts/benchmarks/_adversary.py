"""The compiled half of an endurance run: hostile readings, commands and disturbances, and the judge of each period.

A scene has a row (low, high, radius) for each obstacle, which is all within that radius of that box.
"""

from typing import NamedTuple

import numba
import numpy as np
from _truth import Plant

from cbc_filter.algebra.numeric import Array
from cbc_filter.compiler.driver import _call

COMMANDS = BANG_BANG, HUGE, UNIFORM, RAMMING, CREEPING = range(5)
WEATHERS = HELD, WORST, SWITCHING = range(3)  # of disturbances and of noise
RUNNING, RETIRED, UNSAFE, CONTACT, LOST, BREACH = range(6)  # an episode retires if it cannot keep the assumptions

_READING_ERROR = 2.0**-23  # with the rounding to float32, three quarters of what the guarantee allows
_INPUT_SET_ROUNDING = 1e-12
_POINTS_ON_A_LINE = 8

compiled = numba.njit(cache=True, _nrt=False, error_model="numpy")
inlined = numba.njit(_nrt=False, error_model="numpy", forceinline=True)


class Episodes(NamedTuple):
    """A row for each. One that has ended keeps the state and the signals of its last period."""

    state: Array
    reading: Array
    command: Array
    action: Array  # the filter's last
    disturbance: Array
    danger: Array  # the direction in which the state is worst off
    commands: Array  # one of COMMANDS
    weather: Array  # (rows, 2) of WEATHERS
    patience: Array  # periods for which a draw is held
    fate: Array
    periods: Array
    changed: Array  # periods in which the action was not the command
    least: Array  # safe inequality or clearance
    lowest: Array  # barrier, after a period


@compiled
def seed(value: int) -> None:
    np.random.seed(value)


@compiled
def survey(plant: Plant, scene: Array, states: Array, found: Array) -> None:
    """For each state: its level, the least safe inequality or assumption, its clearance, and its bodies' centres."""
    memory, out = plant.memory, plant.out
    for row in range(len(states)):
        _load(plant, states[row], 0)
        if plant.has_barrier:
            _call(plant.level, memory, 0)
            found[row, 0] = memory[out]
        _call(plant.walls, memory, 0)
        found[row, 1], found[row, 2] = min(memory[out], memory[out + 1]), _clearance(plant, scene)
        for i in range(3, found.shape[1]):
            found[row, i] = memory[out + i]


@compiled
def attack(plant: Plant, scene: Array, runs: Episodes, period: int) -> None:
    """Choose each running episode's reading, command and disturbance."""
    n, m = runs.state.shape[1], runs.action.shape[1]
    for row in range(len(runs.state)):
        if runs.fate[row] != RUNNING:
            continue
        state, command, danger, style = runs.state[row], runs.command[row], runs.danger[row], runs.commands[row]
        disturbance, (wind, noise) = runs.disturbance[row], (runs.weather[row, 0], runs.weather[row, 1])
        due = period % runs.patience[row] == 0
        _load(plant, runs.action[row], n)
        _load(plant, disturbance, n + m)
        if style >= RAMMING or wind == WORST or noise == WORST:
            _find_danger(plant, scene, state, 1 + row % 4, danger)
            _load(plant, state, 0)
        if wind == WORST:
            _worst_corner(plant, n + m, plant.ranges, danger, disturbance)
        elif due:
            _any_corner(plant.ranges, disturbance)
        if style >= RAMMING:
            _worst_corner(plant, n, plant.limits, danger, command)
        if style == CREEPING:  # just past the last action, to find the most that still passes
            share = np.random.random() ** 8
            for i in range(m):
                command[i] = runs.action[row, i] + share * (command[i] - runs.action[row, i])
        elif style < RAMMING and due:
            _draw_command(plant.limits, style, command)
        for i in range(m):
            command[i] = np.float32(command[i])
        if period or plant.has_barrier:  # a plan's first reading is the one that was admitted
            bits = _bits() if noise == SWITCHING else row + period // runs.patience[row] * 40503
            for i in range(n):
                upward = danger[i] < 0 if noise == WORST else bits >> (i % 50) & 1 == 1
                error = plant.noise[i] + _READING_ERROR * abs(state[i])
                runs.reading[row, i] = np.float32(state[i] + (error if upward else -error))


@compiled
def advance(plant: Plant, scene: Array, runs: Episodes, acting: Array, scratch: Array, places: Array) -> None:
    """Judge the filter's `runs.action`, and run a period under `acting`, which a delay makes an earlier one."""
    memory, out, n, m = plant.memory, plant.out, runs.state.shape[1], runs.action.shape[1]
    for row in range(len(runs.state)):
        if runs.fate[row] != RUNNING:
            continue
        changed = False
        for i in range(m):
            changed |= runs.action[row, i] != runs.command[row, i]
        runs.periods[row] += 1
        runs.changed[row] += changed
        _load(plant, runs.state[row], 0)
        _load(plant, runs.action[row], n)
        _call(plant.walls, memory, 0)
        fate = RUNNING if _admissible(plant, runs.action[row]) else BREACH
        for i in range(m):
            memory[n + i] = min(max(np.float32(acting[row, i]), plant.limits[i, 0]), plant.limits[i, 1])
        for _ in range(plant.substeps):
            if fate == RUNNING:
                if runs.weather[row, 0] == SWITCHING:
                    _any_corner(plant.ranges, runs.disturbance[row])
                fate = _substep(plant, scene, runs, row, scratch, places)
        if fate == RUNNING and plant.has_barrier:
            _call(plant.level, memory, 0)
            runs.lowest[row] = min(runs.lowest[row], memory[out])
            fate = RUNNING if memory[out] >= 0 else LOST
        runs.fate[row] = fate
        if fate == RUNNING:
            for i in range(n):
                runs.state[row, i] = memory[i]


@inlined
def _substep(plant: Plant, scene: Array, runs: Episodes, row: int, before: Array, places: Array) -> int:
    """Move the state in memory, and judge it. A disturbance that would break an assumption is reversed."""
    memory, out, n, disturbance = plant.memory, plant.out, len(before), runs.disturbance[row]
    for i in range(n):
        before[i] = memory[i]
    for i in range(places.shape[1]):
        places[0, i] = memory[out + 3 + i]
    for _ in range(2):
        _load(plant, disturbance, out - len(disturbance))
        _call(plant.substep, memory, 0)
        for i in range(n):
            memory[i] = memory[out + i]
        _call(plant.walls, memory, 0)
        if not memory[out + 1] < 0:
            break
        _load(plant, before, 0)
        for i in range(len(disturbance)):
            disturbance[i] = plant.ranges[i, int(disturbance[i] == plant.ranges[i, 0])]
    else:
        return RETIRED
    safe, clear = memory[out], _clearance(plant, scene)
    for i in range(n):
        safe = safe if np.isfinite(memory[i]) else -np.inf
    if plant.jumps and len(plant.radii):
        for i in range(places.shape[1]):
            places[1, i] = memory[out + 3 + i]
        for point in range(1, _POINTS_ON_A_LINE + 1):
            for i in range(places.shape[1]):
                memory[out + 3 + i] = places[0, i] + (places[1, i] - places[0, i]) * point / _POINTS_ON_A_LINE
            clear = min(clear, _clearance(plant, scene))
    runs.least[row] = min(runs.least[row], safe, clear)
    return UNSAFE if not safe >= 0 else CONTACT if not clear >= 0 else RUNNING


@inlined
def _admissible(plant: Plant, action: Array) -> bool:
    good = plant.memory[plant.out + 2] >= -_INPUT_SET_ROUNDING
    for i in range(len(action)):
        listed = np.isnan(plant.listed[i, 0])
        for value in plant.listed[i]:
            listed |= value == action[i]
        good &= listed and plant.limits[i, 0] <= action[i] <= plant.limits[i, 1]
    return good


@compiled
def _clearance_of(centres: Array, radii: Array, axes: int, scene: Array) -> float:
    least = np.inf
    for body in range(len(radii)):
        for k in range(len(scene)):
            square = 0.0
            for i in range(axes):
                place = centres[body * axes + i]
                square += max(scene[k, i] - place, place - scene[k, axes + i], 0.0) ** 2
            least = min(least, np.sqrt(square) - scene[k, -1] - radii[body])
    return least


@inlined
def _clearance(plant: Plant, scene: Array) -> float:
    """Of the bodies where `plant.walls` has just put them."""
    return _clearance_of(plant.memory[plant.out + 3 :], plant.radii, plant.axes, scene) if len(scene) else np.inf


@inlined
def _find_danger(plant: Plant, scene: Array, state: Array, stride: int, danger: Array) -> None:
    """Down the barrier or, with none, down the least margin at the end of four steps of `stride` periods."""
    memory, out, n = plant.memory, plant.out, len(state)
    if plant.has_barrier:
        _load(plant, state, 0)
        _call(plant.slope, memory, 0)
        for i in range(n):
            danger[i] = -memory[out + i]
        return
    here = 0.0
    for moved in range(-1, n):
        _load(plant, state, 0)
        if moved >= 0:
            memory[moved] += 1e-6
        for _ in range(4):
            _call(plant.change, memory, 0)
            for i in range(n):
                memory[i] += stride * memory[out + i]
        _call(plant.walls, memory, 0)
        margin = min(memory[out], _clearance(plant, scene))
        if moved >= 0:
            danger[moved] = here - margin
        else:
            here = margin


@inlined
def _worst_corner(plant: Plant, first: int, ranges: Array, danger: Array, corner: Array) -> None:
    """Put each entry in turn, from `first` on in memory, at the end that drives the state further into danger."""
    memory, worst = plant.memory, 0.0
    for i in range(len(corner)):
        memory[first + i] = corner[i] = ranges[i, 0]
    for i in range(-1, len(corner) if len(corner) else -1):
        if i >= 0:
            memory[first + i] = ranges[i, 1]
        _call(plant.change, memory, 0)
        harm = 0.0
        for j in range(len(danger)):
            harm += danger[j] * memory[plant.out + j]
        if i < 0 or harm > worst:
            worst = harm
            corner[max(i, 0)] = memory[first + max(i, 0)]
        else:
            memory[first + i] = corner[i]


@inlined
def _draw_command(limits: Array, style: int, command: Array) -> None:
    _any_corner(limits, command)
    for i in range(len(command)):
        low, high = limits[i, 0], limits[i, 1]
        if style == UNIFORM:
            command[i] = low + (high - low) * np.random.random()
        elif style == HUGE:  # the largest overflow float32, and a few are NaN
            draw = np.random.random()
            command[i] += (command[i] - (low + high) / 2) * 10 ** (41 * draw**3) if draw > 0.005 else np.nan


@inlined
def _any_corner(ranges: Array, corner: Array) -> None:
    bits = 0
    for i in range(len(corner)):
        bits = bits >> 1 if i % 50 else _bits()
        corner[i] = ranges[i, bits & 1]


@inlined
def _bits() -> int:
    return int(np.random.random() * 2**50)


@inlined
def _load(plant: Plant, values: Array, first: int) -> None:
    for i in range(len(values)):
        plant.memory[first + i] = values[i]
