"""Gymnasium's registry as one process has it, for a worker that has not run the script which filled it."""

import pickle
import sys
import uuid
import warnings
from contextlib import suppress
from typing import Any

import cloudpickle
import gymnasium
from gymnasium.envs.registration import find_highest_version, get_env_id, parse_env_id

from cbc_filter.evaluation.loops import callables

_installed: set[str] = set()


class Registrations:
    """A copy of every registration, since one env may make others by their ids."""

    def __init__(self) -> None:
        self._token, self._entries = uuid.uuid4().hex, {}
        _installed.add(self._token)
        for env_id, spec in gymnasium.registry.items():
            # One that cannot be copied may be of no concern. If it is, the worker says that it does not know the id.
            with suppress(Exception):
                points = [spec.entry_point, *(wrapper.entry_point for wrapper in spec.additional_wrappers)]
                names = [str(point).split(":")[1] for point in points if str(point).startswith("__main__:")]
                self._entries[env_id] = cloudpickle.dumps((spec, {name: getattr(_script(), name) for name in names}))

    def install(self) -> None:
        """Register them all in this process, unless they come from it."""
        if self._token in _installed:
            return
        _installed.add(self._token)
        warnings.filterwarnings("ignore", ".*Overriding environment")  # a module may yet register its ids again
        for env_id, entry in self._entries.items():
            with suppress(Exception):
                gymnasium.registry[env_id], named = pickle.loads(entry)
                vars(_script()).update(named)

    def fingerprint(self, env_id: str) -> str:
        """Changes with what `env_id` is registered as."""
        namespace, name, version = parse_env_id(env_id.rpartition(":")[2])
        full = get_env_id(namespace, name, find_highest_version(namespace, name) if version is None else version)
        if full not in self._entries:
            return ""
        spec, named = pickle.loads(self._entries[full])
        code = [each for each in (spec.entry_point, *named.values()) if callable(each)]
        return repr([spec.entry_point if not code else None, spec.kwargs, *map(callables.fingerprint, code)])


def _script() -> Any:
    return sys.modules["__main__"]
