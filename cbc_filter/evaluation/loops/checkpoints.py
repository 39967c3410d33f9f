"""Stable-Baselines3 checkpoints, read without unpickling: settings from their JSON, weights as plain tensors."""

import io
import json
import re
import zipfile
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from cbc_filter.errors import InputError
from cbc_filter.extras import require

MOST_BYTES = 1 << 30
_POLICIES = {
    "stable_baselines3.common.policies": "ActorCriticPolicy",
    "stable_baselines3.sac.policies": "SACPolicy",
    "stable_baselines3.td3.policies": "TD3Policy",
}
_REMEDY = "Load it in a function of your own, and pass that as module:callable."


def load_policy(archive: bytes, env: gymnasium.Env) -> Callable[[Any], Any]:
    """The deterministic action of a PPO, A2C, SAC, TD3 or DDPG model with an MLP policy, for an observation."""
    require("stable_baselines3", "rl")
    torch = require("torch", "rl")
    try:
        with zipfile.ZipFile(io.BytesIO(archive)) as files:
            if sum(entry.file_size for entry in files.infolist()) > MOST_BYTES:
                raise InputError(f"the checkpoint unpacks to more than {MOST_BYTES >> 20} MiB. {_REMEDY}")
            data = json.loads(files.read("data"))
            weights = torch.load(io.BytesIO(files.read("policy.pth")), map_location="cpu", weights_only=True)
        _check_spaces(data, env)
        module = data["policy_class"]["__module__"]
        if module not in _POLICIES:
            raise InputError(f"the checkpoint's policy is not one of PPO, A2C, SAC, TD3 or DDPG. {_REMEDY}")
        kind = getattr(require(module, "rl"), _POLICIES[module])
        policy = kind(env.observation_space, env.action_space, lambda _: 0.0, **_options(data, torch))
        policy.load_state_dict(weights)
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:100]}"
        raise InputError(
            f"this is not a checkpoint of an MLP policy that can be read safely ({cause}). {_REMEDY}"
        ) from error
    return lambda observation: policy.predict(observation, deterministic=True)[0]


def _check_spaces(data: dict[str, Any], env: Any) -> None:
    for key in ("observation_space", "action_space"):
        if tuple(data[key]["_shape"]) != getattr(env, key).shape:
            raise InputError(
                f"the checkpoint's {key} has the shape {tuple(data[key]['_shape'])}, and the env's has "
                f"{getattr(env, key).shape}. Use it with the env that it was trained on."
            )
    for end in ("low", "high"):
        trained = np.array(re.sub(r"[\[\]]", " ", data["action_space"][end]).split(), float)
        if not np.allclose(trained, getattr(env.action_space, end).ravel(), rtol=1e-5, atol=1e-8):
            raise InputError(f"the checkpoint was trained with other action limits, perhaps rescaled ones. {_REMEDY}")


def _options(data: dict[str, Any], torch: Any) -> dict[str, Any]:
    """The policy's keyword arguments. Where they were pickled, a readable copy of each stands beside the pickle."""
    options = {key: value for key, value in data["policy_kwargs"].items() if not key.startswith((":", "optimizer"))}
    if "features_extractor_class" in options:
        raise InputError(f"the checkpoint has a feature extractor of its own. {_REMEDY}")
    if "activation_fn" in options:
        name = re.fullmatch(r"<class 'torch\.nn\.modules\.activation\.([A-Z]\w*)'>", options["activation_fn"])
        if name is None:
            raise InputError(f"the checkpoint has an activation function of its own. {_REMEDY}")
        options["activation_fn"] = getattr(torch.nn, name[1])
    return options | ({"use_sde": True} if data.get("use_sde") else {})
