"""A stage: one piece of straight-line code, which gives variables new values all at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from cbc_filter.compiler.graph import Condition, Node, Operation, Value, ancestors

Assignment: TypeAlias = tuple[Node, Value] | tuple[Condition, Condition] | tuple[Sequence[Node], Sequence[Value]]


@dataclass(frozen=True, eq=False)
class Stage:
    """Every value is computed from the variables as they were before the stage."""

    name: str
    writes: Mapping[Node, Value]

    @classmethod
    def of(cls, name: str, *assignments: Assignment) -> "Stage":
        """From pairs of a variable and its value, a flag and its condition, or two lists of variables and values."""
        writes: dict[Node, Value] = {}
        for target, value in assignments:
            if isinstance(target, Condition) and isinstance(value, Condition):
                writes[variable_of(target)] = value.sign
            elif isinstance(target, Sequence) and isinstance(value, Sequence):
                writes.update(zip(map(variable_of, target), value, strict=True))
            elif isinstance(target, Node) and not isinstance(value, Condition | Sequence):
                writes[variable_of(target)] = value
            else:
                raise TypeError(f"stage {name!r} assigns a {type(value).__name__} to a {type(target).__name__}")
        return cls(name, writes)

    @cached_property
    def _nodes(self) -> list[Node]:
        return ancestors(self.writes.values())

    @property
    def reads(self) -> list[Node]:
        return [node for node in self._nodes if node.operation is Operation.VARIABLE]

    @property
    def operations(self) -> list[Node]:
        return [node for node in self._nodes if node.operation is not Operation.VARIABLE]


def variable_of(target: Node | Condition) -> Node:
    """The variable itself, or the one that holds a flag."""
    node = target.sign if isinstance(target, Condition) else target
    if not isinstance(node, Node) or node.operation is not Operation.VARIABLE:
        raise TypeError("expected a variable or a flag, got a computed value")
    return node
