"""Finding out what a user's `state_fn` reads: its observation, or a simulator that it holds."""

import copy
import dis
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv

from cbc_filter.algebra.numeric import Array
from cbc_filter.wrappers.stack import kinds


def trials(state_fn: Callable[[Any], Any], space: gymnasium.Space, *seeds: int) -> list[Array] | None:
    """Its value at an observation drawn with each seed. None if it raises, as it may before a reset."""
    try:
        space, values = copy.deepcopy(space), []
        for seed in seeds:
            space.seed(seed)
            with np.errstate(all="ignore"):
                values.append(np.array(state_fn(space.sample()), float))
    except Exception:
        return None
    return values


def reads_observation(state_fn: Callable[[Any], Any], space: gymnasium.Space) -> bool:
    """Whether its value follows the observation. One that cannot be tried yet is taken to, unless it holds an env."""
    values = trials(state_fn, space, 0, *range(8))
    if values is None:
        return not held_envs(state_fn)
    again, *others = (np.array_equal(values[0], value, equal_nan=True) for value in values[1:])
    return not all(others) if again else not held_envs(state_fn)


def held_envs(state_fn: Callable[[Any], Any]) -> list[Any]:
    return [each for each in _held(state_fn) if isinstance(each, gymnasium.Env | VectorEnv)]


def holds_another(function: Callable[[Any], Any], env: Any) -> bool:
    """Whether it holds envs, of which none is `env` or one of its sub-envs."""
    own = [env.unwrapped, *(each.unwrapped for each in getattr(env.unwrapped, "envs", ()))]
    held = [each.unwrapped for each in held_envs(function)]
    return bool(held) and not any(a is b for a in held for b in own)


def may_denormalise(state_fn: Callable[[Any], Any]) -> bool:
    """Whether it can get at a normalising wrapper's running statistics."""
    return bool(held_envs(state_fn)) or any("RunningMeanStd" in kinds(each) for each in _held(state_fn))


def _held(function: Any) -> list[Any]:
    """The objects that a callable was bound to or refers to by name."""
    if isinstance(function, partial):
        return [*function.args, *function.keywords.values(), *_held(function.func)]
    if not inspect.isfunction(function):
        owner = getattr(function, "__self__", function)
        return [owner, *getattr(owner, "__dict__", {}).values()]
    found = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            found.append(cell.cell_contents)
    loads = (each.argval for each in dis.get_instructions(function) if each.opname == "LOAD_GLOBAL")
    return found + [function.__globals__.get(name) for name in loads]
