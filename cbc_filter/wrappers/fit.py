"""Refusing a certificate whose inputs or period do not fit an environment."""

from fractions import Fraction
from math import isclose
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv, VectorWrapper

from cbc_filter.errors import InputError
from cbc_filter.problem import Problem
from cbc_filter.runtime.inputs import float32_limits
from cbc_filter.wrappers.choices import Choices
from cbc_filter.wrappers.stack import Stack, kinds


def space_of(env: Any, kind: str) -> Any:
    """The "action" or "observation" space of one environment, also if `env` is a vector of them."""
    return getattr(env, f"single_{kind}_space" if isinstance(env, VectorEnv) else f"{kind}_space")


def misplaced(layer: Any, fault: str, alternative: str = "") -> InputError:
    name = type(layer).__name__
    return InputError(f"{fault}. Put {name} outside the filter: {name}(SafetyFilterWrapper(env, ...)).{alternative}")


def check_actions(stacks: list[Stack], problem: Problem) -> None:
    """Raise `InputError` unless each simulator gets the filter's action, at once and within its limits."""
    for stack in stacks:
        if (layer := stack.find("DiscretizeAction")) and not problem.input_values:
            raise misplaced(layer, "the env's actions are rounded to a grid, and the filter needs a Box action space")
        for layer in stack.layers:
            if "StickyAction" in kinds(layer) and layer.repeat_action_probability:
                raise misplaced(layer, "the env may apply an earlier action in place of the filter's")
        _check_limits(stack, problem)


def _check_limits(stack: Stack, problem: Problem) -> None:
    space, names = space_of(stack.layers[0], "action"), tuple(problem.inputs)
    if Choices.of(space, problem):
        return
    if not isinstance(space, Box) or space.dtype not in (np.float32, np.float64):
        raise InputError(
            f"the filter needs a Box action space of float32 or float64, or a Discrete or MultiDiscrete one, and the "
            f"env has {space}"
        )
    if space.low.size != len(names):
        raise InputError(
            f"the env's actions have shape {space.shape}, and the certificate's inputs are {names}. "
            "Use a certificate made for this plant."
        )
    low, high = float32_limits(problem)
    for layer in stack.layers:
        limits = np.array([space_of(layer, "action").low.ravel(), space_of(layer, "action").high.ravel()])
        if "RescaleAction" in kinds(layer) and not np.allclose(limits, [low, high], rtol=1e-6, atol=0):
            raise misplaced(layer, "the env's actions are rescaled, and the filter gives them in the problem's units")
        for name, least, most, needed_low, needed_high in zip(names, *limits, low, high, strict=True):
            if least > needed_low or most < needed_high:
                raise InputError(
                    f"the env limits {name} to [{least:.8g}, {most:.8g}], and the certificate needs "
                    f"[{needed_low:.8g}, {needed_high:.8g}]. Synthesize it again with the env's limits."
                )
        if _transforms_actions(layer):
            break  # below this, actions mean something else


def _transforms_actions(layer: Any) -> bool:
    if not isinstance(layer, gymnasium.Wrapper | VectorWrapper) or kinds(layer) & {"ClipAction", "StickyAction"}:
        return False
    return bool(kinds(layer) & {"ActionWrapper", "VectorActionWrapper"}) or layer.action_space != layer.env.action_space


def checked_period(stacks: list[Stack], problem: Problem) -> Fraction | None:
    """The problem's period, which every period that the env tells must equal; else the env's own, if any."""
    if problem.dt is None:
        periods = {stack.period for stack in stacks if stack.period}
        return Fraction(periods.pop()) if len(periods) == 1 else None
    for stack in stacks:
        if stack.period and not isclose(stack.period, problem.dt, rel_tol=1e-7):
            repeated = stack.repeats > 1
            raise InputError(
                f"the env steps by dt={stack.period:.9g}{f' ({stack.repeats} steps an action)' * repeated}, and the "
                f"certificate is for dt={float(problem.dt):.9g}. Synthesize it again with the env's period"
                f"{', or put the wrapper that repeats actions outside the filter' * repeated}."
            )
    return problem.dt
