"""Importing optional dependencies."""

from importlib import import_module
from types import ModuleType

from cbc_filter.errors import InputError


class MissingExtraError(InputError, ImportError):
    """An optional dependency is not installed. The command exits with 2."""


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise `MissingExtraError` with the command that installs the extra that has it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"This needs the module {error.name or module}, which is not installed. "
            f'In the cbc-filter checkout, run: pip install ".[{extra}]"'
        ) from error
