"""Refusing a certificate that does not fit an environment."""

import copy
from collections.abc import Callable, Iterator
from fractions import Fraction
from math import isclose, isfinite
from numbers import Real
from typing import Any

import gymnasium
import numpy as np
from gymnasium import wrappers
from gymnasium.spaces import Box

from cbc_filter.errors import InputError
from cbc_filter.problem import Problem
from cbc_filter.runtime.inputs import float32_limits

_WRAPPERS = (gymnasium.Wrapper, gymnasium.vector.VectorWrapper)
_RESCALING = (wrappers.RescaleAction, wrappers.vector.RescaleAction)
_CLIPPING = (wrappers.ClipAction, wrappers.vector.ClipAction)
_NORMALISING = (
    wrappers.NormalizeObservation,
    wrappers.RescaleObservation,
    wrappers.vector.NormalizeObservation,
    wrappers.vector.RescaleObservation,
)


def _layers(env: Any) -> Iterator[Any]:
    yield env
    if isinstance(env, _WRAPPERS):
        yield from _layers(env.env)


def _space(env: Any, kind: str) -> Any:
    """The "action" or "observation" space of one environment, also if `env` is a vector of them."""
    return getattr(env, f"single_{kind}_space" if isinstance(env, gymnasium.vector.VectorEnv) else f"{kind}_space")


def check_actions(env: Any, problem: Problem) -> None:
    space, names = _space(env, "action"), tuple(problem.inputs)
    if not isinstance(space, Box) or space.dtype not in (np.float32, np.float64):
        raise InputError(f"the filter needs a Box action space of float32 or float64, and the env has {space}")
    if space.low.size != len(names):
        raise InputError(
            f"the env's actions have shape {space.shape}, and the certificate's inputs are {names}. "
            "Use a certificate made for this plant."
        )
    low, high = float32_limits(problem)
    for layer in _layers(env):
        limits = np.array([_space(layer, "action").low.ravel(), _space(layer, "action").high.ravel()])
        if isinstance(layer, _RESCALING) and not np.allclose(limits, [low, high], rtol=1e-6, atol=0):
            raise InputError(
                "the env's actions are rescaled, and the filter gives them in the problem's units. "
                "Put RescaleAction outside the filter: RescaleAction(SafetyFilterWrapper(env, ...), ...)."
            )
        for name, least, most, needed_low, needed_high in zip(names, *limits, low, high, strict=True):
            if least > needed_low or most < needed_high:
                raise InputError(
                    f"the env limits {name} to [{least:.8g}, {most:.8g}], and the certificate needs "
                    f"[{needed_low:.8g}, {needed_high:.8g}]. Synthesize it again with the env's limits."
                )
        if isinstance(layer, _WRAPPERS) and not isinstance(layer, _CLIPPING) and _transforms_actions(layer):
            break  # below this, actions mean something else


def _transforms_actions(wrapper: Any) -> bool:
    declared = isinstance(wrapper, gymnasium.ActionWrapper | gymnasium.vector.VectorActionWrapper)
    return declared or wrapper.action_space != wrapper.env.action_space


def check_states(env: Any, problem: Problem, state_fn: Callable[[Any], Any] | None, batched: bool = False) -> None:
    space, names = _space(env, "observation"), problem.states
    if state_fn is None:
        if not isinstance(space, Box) or space.low.size != len(names):
            raise InputError(
                f"the env observes {space}, and the certificate's states are {names}. "
                "Pass state_fn, a function from an observation to the state."
            )
        if any(isinstance(layer, _NORMALISING) for layer in _layers(env)):
            raise InputError(
                "the env's observations are normalised, so they are not the state. "
                "Put the normalising wrapper outside the filter, or pass a state_fn that gives the true state."
            )
        return
    if not callable(state_fn):
        raise InputError(f"state_fn must be a function from an observation to the state, got {state_fn!r}")
    try:
        state = np.asarray(state_fn(copy.deepcopy(env.observation_space if batched else space).sample()), float)
    except Exception:  # it may need a reset first, and is checked again on every observation
        return
    if state.ndim and state.size != len(names) * (env.num_envs if batched else 1):
        raise wrong_state(problem, state.shape)


def wrong_state(problem: Problem, shape: tuple[int, ...]) -> InputError:
    return InputError(f"state_fn gave an array of shape {shape}. It must give {problem.states} for each observation.")


def checked_period(env: Any, problem: Problem) -> Fraction | None:
    """The certificate's period, which every `dt` that the env states must equal; else the env's own, if any."""
    if not isinstance(env, gymnasium.vector.VectorEnv):
        stated = [env.get_wrapper_attr("dt")] if env.has_wrapper_attr("dt") else []
    elif call := getattr(env.unwrapped, "call", None):
        stated = call("get_wrapper_attr", "dt") if all(call("has_wrapper_attr", "dt")) else []
    else:
        stated = [getattr(env.unwrapped, "dt", None)]
    periods = {float(dt) for dt in stated if isinstance(dt, Real) and isfinite(dt) and float(dt) > 0}
    if problem.dt is None:
        return Fraction(periods.pop()) if len(periods) == 1 else None
    for period in periods:
        if not isclose(period, problem.dt, rel_tol=1e-7):
            raise InputError(
                f"the env steps by dt={period:.9g}, and the certificate is for dt={float(problem.dt):.9g}. "
                "Synthesize it again with the env's period."
            )
    return problem.dt
