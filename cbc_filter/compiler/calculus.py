"""Polynomials and derivatives of graph values."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from cbc_filter.algebra.exact import Monomial
from cbc_filter.compiler.graph import Node, Operation, Value, ancestors, nonnegative, where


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


def derivatives(values: Sequence[Value], seeds: Mapping[Node, Value]) -> list[Value]:
    """How fast `values` change when each node of `seeds` changes at its given rate."""
    rates: dict[Value, Value] = dict(seeds.items())
    for node in ancestors(values):
        if node not in seeds and any(operand in rates for operand in node.operands):
            rates[node] = _chain_rule(node, [rates.get(operand, 0.0) for operand in node.operands])
    return [rates.get(value, 0.0) for value in values]


def _chain_rule(node: Node, rates: list[Value]) -> Value:
    a, b, *_ = *node.operands, 0.0
    match node.operation:
        case Operation.SUM:
            return rates[0] + rates[1]
        case Operation.DIFFERENCE:
            return rates[0] - rates[1]
        case Operation.PRODUCT:
            return rates[0] * b + a * rates[1]
        case Operation.QUOTIENT:
            return (rates[0] - node * rates[1]) / b
        case Operation.ABS:
            return where(nonnegative(a), rates[0], -rates[0])
        case Operation.MAX:
            return where(nonnegative(a - b), *rates)
        case Operation.MIN:
            return where(nonnegative(b - a), *rates)
        case Operation.WHERE:
            return where(nonnegative(a), *rates[1:])
    raise NotImplementedError(node.operation)
