"""Reading the problem's state from an env, and refusing wrappers that would falsify it."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from cbc_filter.algebra.numeric import Array
from cbc_filter.errors import InputError
from cbc_filter.problem import Problem
from cbc_filter.wrappers import state_fn as probe
from cbc_filter.wrappers.fit import misplaced, space_of
from cbc_filter.wrappers.from_env import FromEnv, sub_envs
from cbc_filter.wrappers.joints import Joints
from cbc_filter.wrappers.stack import Stack, kinds

StateFn = Callable[[Any], Any]
_FALSIFYING = (
    "NormalizeObservation",
    "DelayObservation",
    "DiscretizeObservation",
    "DtypeObservation",
    "MaxAndSkipObservation",
)
_OR_READ_IT = " Or read the simulator, with state_fn=FromEnv(...)."


class Sensor:
    """The state of `env`, through `state_fn` if there is one. Raises `InputError` if it cannot be had.

    With none, states that are named after MuJoCo's joints are read from the simulator, and others are the observation.

    Attributes:
        direct: whether the state is read from the simulator, and so is gone once that is reset.
        pooled: whether a `MaxAndSkipObservation` lies beneath, whose last frame is read in place of its maximum.
    """

    def __init__(
        self, env: Any, stacks: list[Stack], problem: Problem, state_fn: StateFn | None, batched: bool = False
    ) -> None:
        if state_fn is not None and not callable(state_fn):
            raise InputError(f"state_fn must be a function from an observation to the state, got {state_fn!r}")
        if state_fn is None and (joints := Joints.of(env, problem)):
            state_fn, batched = FromEnv(joints), isinstance(env, VectorEnv)
        self.env, self.state_fn, self._names, self._batched = env, state_fn, problem.states, batched
        self._n, self._given_env = len(problem.states), isinstance(state_fn, FromEnv)
        self._shape = (self._n,)
        self.direct = self._tried(stacks)
        self.pooled = not self.direct and any(stack.find("MaxAndSkipObservation") for stack in stacks)
        for stack in () if self.direct else stacks:
            self._check_layers(stack)
        space = space_of(env, "observation")
        if state_fn is None and (not isinstance(space, Box) or space.low.size != self._n):
            raise InputError(
                f"the env observes {space}, and the certificate's states are {self._names}. "
                "Pass state_fn, a function from an observation to the state."
            )

    def one(self, observation: Any, stepped: bool = False) -> Array:
        """A new (n,) array. `stepped` says that the observation is a step's, and not a reset's."""
        if self._given_env:
            observation = self.env
        elif stepped and self.pooled:
            observation = self.env.get_wrapper_attr("_obs_buffer")[1]
        state = np.array(observation if self.state_fn is None else self.state_fn(observation), float)
        return state if state.shape == self._shape else self._vector(state)

    def many(self, observations: Any, stepped: Array | None = None) -> Array:
        """A new (batch, n) array, for a vector env. `stepped` marks the rows whose observation is a step's."""
        env, state_fn = self.env, self.state_fn
        if self.pooled and stepped is not None:
            frames = env.unwrapped.call("get_wrapper_attr", "_obs_buffer")
            observations = self.mixed(observations, stepped, [pair[1] for pair in frames])
        if state_fn is None or self._batched:
            states = np.array(state_fn(env if self._given_env else observations) if state_fn else observations, float)
            if states.shape[:1] != (env.num_envs,) or states.size != env.num_envs * self._n:
                raise self._wrong(states.shape)
            return states.reshape(env.num_envs, self._n)
        if isinstance(state_fn, FromEnv):
            return np.array([self._vector(value) for value in state_fn.each(env)])
        return np.array([self._vector(state_fn(each)) for each in iterate(env.observation_space, observations)])

    def mixed(self, observations: Any, rows: Array, others: Any) -> Any:
        """A batch of observations with those in `rows` taken from `others`."""
        space, each = self.env.single_observation_space, iterate(self.env.observation_space, observations)
        chosen = [other if taken else own for own, taken, other in zip(each, rows, others, strict=True)]
        batch: Any = create_empty_array(space, self.env.num_envs)
        return concatenate(space, chosen, batch)

    def reads_another_env(self) -> bool:
        """Whether `state_fn` ignores the observation and holds envs, of which none is this one."""
        if self._given_env or not self.direct or self.state_fn is None:
            return False
        return probe.holds_another(self.state_fn, self.env)

    def _vector(self, value: Any) -> Array:
        state = np.array(value, float)
        if state.size != self._n:
            raise self._wrong(state.shape)
        return state if state.ndim == 1 else state.ravel()

    def _wrong(self, shape: tuple[int, ...]) -> InputError:
        return InputError(f"state_fn gave an array of shape {shape}. It must give {self._names} for each env.")

    def _tried(self, stacks: list[Stack]) -> bool:
        """Check `state_fn` as far as that can be done before a reset, and tell whether it reads the simulator."""
        if self.state_fn is None:
            return False
        if self._given_env:
            if isinstance(self.env, VectorEnv) and not self._batched:
                sub_envs(self.env)
            return True
        space = self.env.observation_space if self._batched else space_of(self.env, "observation")
        for state in probe.trials(self.state_fn, space, 0) or ():
            if state.ndim and state.size != self._n * (self.env.num_envs if self._batched else 1):
                raise self._wrong(state.shape)
        # It may keep a state of its own, so it is called again only where the answer matters.
        matters = probe.held_envs(self.state_fn) or any(stack.find(*_FALSIFYING) for stack in stacks)
        return bool(matters) and not probe.reads_observation(self.state_fn, space)

    def _check_layers(self, stack: Stack) -> None:
        for depth, layer in enumerate(stack.layers):
            if fault := self._fault(layer, stack.layers[:depth]):
                raise misplaced(layer, fault, _OR_READ_IT)
        if self.pooled and not stack.find("MaxAndSkipObservation"):
            raise InputError("only some sub-envs have MaxAndSkipObservation. Give it to all of them, or to none.")

    def _fault(self, layer: Any, above: tuple[Any, ...]) -> str | None:
        """Why the state cannot be had from the observations of `layer`, if it cannot."""
        names, state_fn = kinds(layer), self.state_fn
        if "NormalizeObservation" in names:
            fixed = not layer.update_running_mean
            if state_fn is None or not (fixed or probe.may_denormalise(state_fn)):
                return "the env's observations are normalised, so they are not the state"
        if "RescaleObservation" in names and state_fn is None:
            return "the env's observations are normalised, so they are not the state"
        if "DelayObservation" in names and layer.delay:
            return (
                "the env's observations are delayed, and the filter needs the present state (a problem's `delay` "
                "covers late actions, and not these readings, which are blank as each episode starts)"
            )
        if "DiscretizeObservation" in names or ("DtypeObservation" in names and _coarsens(layer)):
            return "the env's observations are rounded more coarsely than the certificate allows"
        if "MaxAndSkipObservation" in names and any(map(_alters_observations, above)):
            return "the env observes the maximum of two steps, and the last alone cannot be had through the others"
        return None


def _coarsens(layer: Any) -> bool:
    before, after = (space_of(each, "observation").dtype for each in (layer.env, layer))
    return not (np.can_cast(before, after) or np.can_cast(np.float32, after))


def _alters_observations(layer: Any) -> bool:
    if not isinstance(layer, gymnasium.Wrapper | gymnasium.vector.VectorWrapper):
        return False
    declared = kinds(layer) & {"ObservationWrapper", "VectorObservationWrapper", "MaxAndSkipObservation"}
    return bool(declared) or layer.observation_space != layer.env.observation_space
