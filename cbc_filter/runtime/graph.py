"""Branch-free arithmetic, recorded as a graph so that one definition gives the kernel, its derivative and C.

A value is a `Node` or a plain float; floats fold at once. A condition is a value too: true when >= 0, so that a
NaN is never true.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import count
from typing import Any, TypeAlias

from cbc_filter.algebra.exact import Monomial

Value: TypeAlias = Any  # Node | float
TRUE, FALSE = 0.0, -1.0

_serials = count()


class Node:
    """An operation on `operands`, or a "variable" that a stage reads."""

    __slots__ = ("operands", "operation", "serial")
    __array_ufunc__ = None  # so that NumPy's scalars defer to the operators below

    def __init__(self, operation: str, *operands: Value) -> None:
        self.operation, self.serial = operation, next(_serials)
        self.operands: tuple[Value, ...] = tuple(each if isinstance(each, Node) else float(each) for each in operands)

    def __add__(self, other: Value) -> Value:
        return self if other == 0 else Node("sum", self, other)

    def __mul__(self, other: Value) -> Value:
        return 0.0 if other == 0 else self if other == 1 else Node("product", other, self)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Value:
        return 0.0 - self

    def __sub__(self, other: Value) -> Value:
        return self if other == 0 else Node("difference", self, other)

    def __rsub__(self, other: Value) -> Value:
        return Node("difference", other, self)

    def __truediv__(self, other: Value) -> Value:
        return Node("quotient", self, other) if isinstance(other, Node) else self * (1 / other)

    def __rtruediv__(self, other: Value) -> Value:
        return 0.0 if other == 0 else Node("quotient", other, self)

    def __abs__(self) -> Value:
        return Node("abs", self)


def variables(count: int) -> list[Node]:
    return [Node("variable") for _ in range(count)]


@dataclass(frozen=True, eq=False)
class Stage:
    """Gives variables new values, all at once."""

    name: str
    writes: Mapping[Node, Value]

    @classmethod
    def of(cls, name: str, *assignments: tuple[Value, Value]) -> "Stage":
        """From pairs of a variable and its value, or of two lists of them."""
        writes: dict[Node, Value] = {}
        for target, value in assignments:
            writes.update(zip(target, value, strict=True) if isinstance(target, list) else [(target, value)])
        return cls(name, writes)

    @cached_property
    def _nodes(self) -> list[Node]:
        return ancestors(self.writes.values())

    @property
    def reads(self) -> list[Node]:
        return [node for node in self._nodes if node.operation == "variable"]

    @property
    def operations(self) -> list[Node]:
        return [node for node in self._nodes if node.operation != "variable"]


def where(condition: Value, yes: Value, no: Value) -> Value:
    """`yes` if `condition` >= 0, else `no`. Two lists are chosen between entry by entry."""
    if isinstance(yes, list):
        return [where(condition, a, b) for a, b in zip(yes, no, strict=True)]
    if not isinstance(condition, Node):
        return yes if condition >= 0 else no
    return yes if yes == no else Node("where", condition, yes, no)


def maximum(a: Value, b: Value) -> Value:
    """The larger value, or `b` if either is NaN."""
    return Node("max", a, b) if isinstance(a, Node) or isinstance(b, Node) else max(a, b)


def minimum(a: Value, b: Value) -> Value:
    """The smaller value, or `b` if either is NaN."""
    return Node("min", a, b) if isinstance(a, Node) or isinstance(b, Node) else min(a, b)


def all_of(*conditions: Value) -> Value:
    return reduce(lambda others, condition: where(condition, others, FALSE), conditions or (TRUE,))


def any_of(*conditions: Value) -> Value:
    return reduce(lambda others, condition: where(condition, TRUE, others), conditions)


def negation(condition: Value) -> Value:
    return where(condition, FALSE, TRUE)


def difference(left: Iterable[Value], right: Iterable[Value]) -> list[Value]:
    return [a - b for a, b in zip(left, right, strict=True)]


def taylor(terms: Mapping[Monomial, float], point: Sequence[Value], order: int) -> dict[Monomial, Value]:
    """The Taylor coefficients of a polynomial at `point`, up to a total `order`, by Horner's rule."""
    if not point:
        return dict(terms)
    by_power: dict[int, dict[Monomial, float]] = defaultdict(dict)
    for monomial, coefficient in terms.items():
        by_power[monomial[0]][monomial[1:]] = coefficient
    series: dict[Monomial, Value] = {}
    for power in range(max(by_power, default=-1), -1, -1):
        carry = {(0, *index): c for index, c in taylor(by_power[power], point[1:], order).items()}
        carry |= {(index[0] + 1, *index[1:]): c for index, c in series.items() if sum(index) < order}
        series = carry | {index: carry.get(index, 0.0) + c * point[0] for index, c in series.items()}
    return series


def evaluate(terms: Mapping[Monomial, float], point: Sequence[Value]) -> Value:
    return taylor(terms, point, 0).get((0,) * len(point), 0.0)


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


def derivatives(values: Sequence[Value], seeds: Mapping[Node, Value]) -> list[Value]:
    """How fast `values` change when each node of `seeds` changes at its given rate."""
    rates: dict[Value, Value] = dict(seeds)
    for node in ancestors(values):
        if node not in seeds and any(operand in rates for operand in node.operands):
            rates[node] = _chain_rule(node, [rates.get(operand, 0.0) for operand in node.operands])
    return [rates.get(value, 0.0) for value in values]


def _chain_rule(node: Node, rates: list[Value]) -> Value:
    a, b, *_ = *node.operands, 0.0
    match node.operation:
        case "sum":
            return rates[0] + rates[1]
        case "difference":
            return rates[0] - rates[1]
        case "product":
            return rates[0] * b + a * rates[1]
        case "quotient":
            return (rates[0] - node * rates[1]) / b
        case "abs":
            return where(a, rates[0], -rates[0])
        case "max":
            return where(a - b, *rates)
        case "min":
            return where(b - a, *rates)
        case "where":
            return where(a, *rates[1:])
    raise NotImplementedError(node.operation)
