"""Pieces of error messages."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches

from cbc_filter.errors import InputError


def shorten(text: str, length: int = 80) -> str:
    """`text` on one line, without control characters."""
    clipped = text if len(text) <= length else text[: length - 3] + "..."
    return "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in clipped)


def quote(text: str) -> str:
    return f'"{shorten(text)}"'


def listing(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(map(quote, names[:most])) + f" and {len(names) - most} more" * (len(names) > most)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence with the entry of `known` nearest to `word`, or with all of them."""
    names = list(known)
    folded = {name.casefold(): name for name in names}
    if near := get_close_matches(word[:200].casefold(), folded, n=1):
        return f"Did you mean {quote(folded[near[0]])}?"
    return f"Use one of: {shorten(', '.join(names), 200)}." if names else "Remove it."


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place`, a file or a key, in front of any `InputError` raised within."""
    try:
        yield
    except InputError as error:
        if not place or str(error).startswith(f"{place}: "):
            raise
        raise type(error)(f"{place}: {error}") from None
