"""Branch-free arithmetic, recorded as a graph so that one definition gives machine code, its derivative and C.

A `Value` is a `Node` or a plain float; floats fold at once. A `Condition` is no number: it comes from `nonnegative`,
combines with `&`, `|` and `~`, and is used by `where`. Neither has a truth value while the graph is built, so
Python's `if`, `and` and `not` raise for both.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import reduce
from itertools import count
from operator import and_, or_
from typing import NoReturn, TypeAlias

_serials = count()


class Operation(Enum):
    """Each is one IEEE operation on doubles, a choice between two operands, or a function of C's library."""

    VARIABLE = auto()  # no operands: read from memory
    SUM = auto()
    DIFFERENCE = auto()
    PRODUCT = auto()
    QUOTIENT = auto()
    ABS = auto()  # a if a > -a, else -a
    MAX = auto()  # a if a > b, else b
    MIN = auto()  # a if a < b, else b
    WHERE = auto()  # b if a >= 0, else c
    SQRT = auto()
    SIN = auto()
    COS = auto()
    ATAN = auto()
    EXP = auto()
    LOG = auto()
    TANH = auto()


class Node:
    """An operation on `operands`. Nodes are equal only if they are the same object."""

    __slots__ = ("operands", "operation", "serial")
    __array_ufunc__ = None  # so that NumPy's scalars defer to the operators below

    def __init__(self, operation: Operation, *operands: "Value") -> None:
        self.operation, self.serial = operation, next(_serials)
        self.operands: tuple[Value, ...] = tuple(each if isinstance(each, Node) else float(each) for each in operands)

    def __add__(self, other: "Value") -> "Value":
        return self if other == 0 else Node(Operation.SUM, self, other)

    def __mul__(self, other: "Value") -> "Value":
        return 0.0 if other == 0 else self if other == 1 else Node(Operation.PRODUCT, other, self)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Value":
        return 0.0 - self

    def __sub__(self, other: "Value") -> "Value":
        return self if other == 0 else Node(Operation.DIFFERENCE, self, other)

    def __rsub__(self, other: "Value") -> "Value":
        return Node(Operation.DIFFERENCE, other, self)

    def __truediv__(self, other: "Value") -> "Value":
        return Node(Operation.QUOTIENT, self, other) if isinstance(other, Node) else self * (1 / other)

    def __rtruediv__(self, other: "Value") -> "Value":
        return 0.0 if other == 0 else Node(Operation.QUOTIENT, other, self)

    def __abs__(self) -> "Value":
        return Node(Operation.ABS, self)

    def __bool__(self) -> NoReturn:
        raise TypeError("a node has no value until its program runs. Choose with where(nonnegative(...), yes, no).")


Value: TypeAlias = Node | float


@dataclass(frozen=True, eq=False)
class Condition:
    """True where `sign` >= 0, so a NaN is false. A program's caller reads a condition by that same test."""

    sign: Value

    def __and__(self, other: "Condition") -> "Condition":
        return choose(other, self, FALSE)

    def __or__(self, other: "Condition") -> "Condition":
        return choose(other, TRUE, self)

    def __invert__(self) -> "Condition":
        return choose(self, FALSE, TRUE)

    def __bool__(self) -> NoReturn:
        raise TypeError("a condition has no value until its program runs. Use &, |, ~ and where().")


TRUE, FALSE = Condition(0.0), Condition(-1.0)


def variables(count: int) -> list[Node]:
    """Numbers that one stage writes and others read."""
    return [Node(Operation.VARIABLE) for _ in range(count)]


def flags(count: int) -> list[Condition]:
    """Conditions that one stage writes and others read."""
    return [Condition(variable) for variable in variables(count)]


def nonnegative(*values: Value) -> Condition:
    """Whether every value is >= 0. A NaN is not."""
    return all_of(map(Condition, values))


def all_of(conditions: Iterable[Condition]) -> Condition:
    return reduce(and_, list(conditions) or [TRUE])


def any_of(conditions: Iterable[Condition]) -> Condition:
    return reduce(or_, list(conditions) or [FALSE])


def where(condition: Condition, yes: Value, no: Value) -> Value:
    if not isinstance(condition, Condition):
        raise TypeError(f"expected a Condition, got {type(condition).__name__}. Make one with nonnegative().")
    if not isinstance(condition.sign, Node):
        return yes if condition.sign >= 0 else no
    return yes if yes == no else Node(Operation.WHERE, condition.sign, yes, no)


def where_each(condition: Condition, yes: Sequence[Value], no: Sequence[Value]) -> list[Value]:
    """`where` for two vectors."""
    return [where(condition, a, b) for a, b in zip(yes, no, strict=True)]


def choose(condition: Condition, yes: Condition, no: Condition) -> Condition:
    """`where` for two conditions."""
    return Condition(where(condition, yes.sign, no.sign))


def maximum(a: Value, b: Value) -> Value:
    """The larger value, or `b` if either is NaN."""
    return Node(Operation.MAX, a, b) if isinstance(a, Node) or isinstance(b, Node) else a if a > b else b


def minimum(a: Value, b: Value) -> Value:
    """The smaller value, or `b` if either is NaN."""
    return Node(Operation.MIN, a, b) if isinstance(a, Node) or isinstance(b, Node) else a if a < b else b


def total(values: Iterable[Value], start: Value = 0.0) -> Value:
    """`start` plus the values, added from left to right."""
    for value in values:
        start = start + value
    return start


def dot(left: Iterable[Value], right: Iterable[Value]) -> Value:
    return total(a * b for a, b in zip(left, right, strict=True))


def difference(left: Iterable[Value], right: Iterable[Value]) -> list[Value]:
    return [a - b for a, b in zip(left, right, strict=True)]


def absolute(value: Value) -> Value:
    """`abs`, with a type that a checker can follow."""
    return value.__abs__()


def sizes(values: Iterable[Value]) -> list[Value]:
    return [absolute(value) for value in values]


def ancestors(values: Iterable[Value]) -> list[Node]:
    """The nodes that `values` depend on, themselves included, each after its operands."""
    found: set[Node] = set()
    waiting = list(values)
    while waiting:
        value = waiting.pop()
        if isinstance(value, Node) and value not in found:
            found.add(value)
            waiting += value.operands
    return sorted(found, key=lambda node: node.serial)
