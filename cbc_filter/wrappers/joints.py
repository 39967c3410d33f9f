"""Reading the state from MuJoCo, for a problem whose states are named after the simulator's joints."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from cbc_filter.algebra.numeric import Array
from cbc_filter.problem import Problem

_SLIDE, _HINGE = 2, 3  # MuJoCo's kinds of joint that have one coordinate


@dataclass(frozen=True)
class Joints:
    """A function of an env or a vector env. `indices` are the states' places in `qpos` followed by `qvel`."""

    indices: list[int]

    def __call__(self, env: Any) -> Array:
        base = env.unwrapped
        if isinstance(base, VectorEnv):
            return np.array(base.call("state_vector"))[:, self.indices]  # type: ignore[attr-defined]
        return np.concatenate((base.data.qpos, base.data.qvel))[self.indices]

    @classmethod
    def of(cls, env: Any, problem: Problem) -> "Joints | None":
        """None unless the env is MuJoCo's, and each state is one of its joints or a joint's speed."""
        if (model := _model(env.unwrapped)) is None:
            return None
        from cbc_filter.robots import state_names

        places = {}
        for joint, name in enumerate(state_names(model.joint(index).name for index in range(model.njnt))):
            if model.jnt_type[joint] in (_SLIDE, _HINGE):
                places[name] = int(model.jnt_qposadr[joint])
                places[f"{name}_speed"] = int(model.nq + model.jnt_dofadr[joint])
        return cls([places[name] for name in problem.states]) if places.keys() >= set(problem.states) else None


def _model(base: Any) -> Any:
    if hasattr(base, "env_fns"):  # a sync or async vector env
        shown = all(all(base.call("has_wrapper_attr", name)) for name in ("model", "state_vector"))
        model = base.get_attr("model")[0] if shown else None
    else:
        model = getattr(base, "model", None) if hasattr(base, "data") else None
    return model if hasattr(model, "jnt_qposadr") else None
