"""The wrappers between the filter and the simulator, and the period at which they make it step."""

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from math import isclose, isfinite, prod
from numbers import Real
from typing import Any

import gymnasium
from gymnasium.vector import VectorEnv, VectorWrapper

# Gymnasium's wrappers that hold an action for several steps, with the attribute that says how many.
_REPEATING = {"RepeatAction": "num_repeats", "MaxAndSkipObservation": "_skip", "AtariPreprocessing": "frame_skip"}
# Sub-envs with the same wrappers, and the same values of these, are taken to be alike.
_SETTINGS = ("dt", "num_repeats", "_skip", "delay", "repeat_action_probability")
# How an env prints that has no wrappers but those which change neither actions nor observations.
_PLAIN = re.compile(
    r"(<(TimeLimit|OrderEnforcing|PassiveEnvChecker|RecordEpisodeStatistics))*<\w+( instance|<[^<]+-v\d+)>+"
)


def layers(env: Any) -> Iterator[Any]:
    """`env` and all beneath it, the outermost first."""
    yield env
    if isinstance(env, gymnasium.Wrapper | VectorWrapper):
        yield from layers(env.env)


def kinds(layer: Any) -> set[str]:
    """The names of Gymnasium's classes that `layer` is. A name also serves for the vector form, and any version."""
    layer = layer.wrapper if isinstance(layer, VectorWrapper) and hasattr(layer, "wrapper") else layer
    return {kind.__name__ for kind in type(layer).__mro__ if kind.__module__.startswith("gymnasium.")}


def repeats(layer: Any) -> int:
    """For how many steps of the env beneath it `layer` is known to hold an action."""
    return next((int(getattr(layer, _REPEATING[kind])) for kind in kinds(layer) & _REPEATING.keys()), 1)


@dataclass(frozen=True)
class Stack:
    """The layers from the filter down to one simulator, the outermost first, and the period of the outermost."""

    layers: tuple[Any, ...]
    period: float | None

    @property
    def repeats(self) -> int:
        return prod(map(repeats, self.layers))

    def find(self, *names: str) -> Any:
        """The outermost layer of one of these kinds, or None."""
        return next((layer for layer in self.layers if kinds(layer).intersection(names)), None)


def stack(env: Any) -> Stack:
    """The stack of a single env, or that of a vector env's own wrappers."""
    return _stack(tuple(layers(env)))


def stacks(env: Any) -> list[Stack]:
    """The stack of a single env, or of each kind of sub-env."""
    own, base = tuple(layers(env)), env.unwrapped
    if isinstance(env, VectorEnv) and hasattr(base, "envs"):
        return [_stack((*own, *layers(each))) for each in base.envs]
    if isinstance(env, VectorEnv) and hasattr(base, "env_fns") and hasattr(base, "call"):
        return list(_remote_stacks(own, base))
    return [_stack(own)]


def _stack(found: tuple[Any, ...], period: float | None = None) -> Stack:
    """A layer's own `dt` is believed, unless it only passes on one from beneath. Else repeats multiply the period."""
    stated: list[float] = []
    for layer in reversed(found):
        own = _seconds(getattr(layer, "dt", None))
        period = period and period * repeats(layer)
        if own and not any(isclose(own, other) for other in stated):
            period = own
            stated.append(own)
    return Stack(found, period)


def _seconds(value: Any) -> float | None:
    return float(value) if isinstance(value, Real) and isfinite(value) and float(value) > 0 else None


def _remote_stacks(own: tuple[Any, ...], base: Any) -> Iterator[Stack]:
    """A worker cannot be looked into. So one sub-env of each kind is made here too, unless its wrappers are plain."""
    columns = {"text": base.call("__str__")}
    for name in _SETTINGS:
        if all(has := base.call("has_wrapper_attr", name)):
            columns[name] = base.call("get_wrapper_attr", name)
        elif any(has):
            columns["index"] = range(base.num_envs)
    for index in {repr(row): index for index, row in enumerate(zip(*columns.values(), strict=True))}.values():
        dt = _seconds(columns["dt"][index]) if "dt" in columns else None
        if _PLAIN.fullmatch(columns["text"][index]) and "index" not in columns:
            yield _stack(own, dt)
            continue
        with closing(base.env_fns[index]()) as twin:
            period = stack(twin).period
            made_with = _seconds(twin.get_wrapper_attr("dt")) if twin.has_wrapper_attr("dt") else None
            if dt:  # it may have been set since
                period = period * dt / made_with if period and made_with else dt
            yield Stack((*own, *layers(twin)), _stack(own, period).period)
