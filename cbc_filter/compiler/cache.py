"""Numba's cache on disk, used only while it is exactly as it was written.

Numba trusts its files: a truncated one raises, and a changed byte of machine code runs. So a digest is kept beside
them, and files that do not match it are deleted before Numba reads them.
"""

import hashlib
import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba


def compile_cached(function: Callable[..., int], signature: Any, options: Mapping[str, Any]) -> Callable[..., int]:
    """The entry point of `function` for `signature`. If no cache can be used, it is compiled for this process alone."""
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
        files = _Files(Path(dispatcher.stats.cache_path), function)
        if not files.intact():
            files.delete()
        dispatcher.compile(signature)
        if dispatcher.stats.cache_misses:
            files.seal()
    except (RuntimeError, OSError):  # neither the package's folder nor the user's cache can be written
        dispatcher = numba.njit(signature, **options)(function)
    return dispatcher.get_overload(signature)


class _Files:
    """The index and data files of one function, and their digest."""

    def __init__(self, folder: Path, function: Callable[..., int]) -> None:
        self._folder, self._stem = folder, f"{Path(inspect.getfile(function)).stem}.{function.__name__}"
        self._seal = folder / f"{self._stem}.sha256"

    def intact(self) -> bool:
        with suppress(FileNotFoundError):
            return self._seal.read_bytes() == self._digest()
        return False

    def seal(self) -> None:
        self._seal.write_bytes(self._digest())

    def delete(self) -> None:
        for path in self._paths():
            path.unlink(missing_ok=True)

    def _paths(self) -> list[Path]:
        return sorted(self._folder.glob(f"{self._stem}-*.nb[ic]"))

    def _digest(self) -> bytes:
        return hashlib.sha256(b"".join(path.read_bytes() for path in self._paths())).hexdigest().encode()
