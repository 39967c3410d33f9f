"""Records: classes whose annotated fields give the layout of memory that routines and NumPy both use."""

from dataclasses import dataclass
from typing import Any, get_type_hints

import numpy as np


@dataclass(frozen=True)
class _Shape:
    sizes: tuple[int | str, ...]
    element: type


def shaped(*sizes: int | str, of: type = float) -> Any:
    """Declares an array field. A size that is text names an attribute of the object that `layout` is given."""
    return _Shape(sizes, of)


def layout(kind: type, sizes: object) -> np.dtype:
    """The NumPy type of a float, an int or a record. Every number takes eight bytes."""
    if kind in (float, int):
        return np.dtype(np.float64 if kind is float else np.int64)
    fields: list[Any] = []
    for name, annotation in get_type_hints(kind).items():
        if isinstance(shape := getattr(kind, name, None), _Shape):
            lengths = tuple(getattr(sizes, size) if isinstance(size, str) else size for size in shape.sizes)
            fields.append((name, layout(shape.element, sizes), lengths))
        else:
            fields.append((name, layout(annotation, sizes)))
    return np.dtype(fields)


@dataclass(frozen=True)
class Many:
    """An argument that is a C-contiguous array of any number of `element`s, each of this `shape`."""

    element: np.dtype
    shape: tuple[int, ...] = ()
