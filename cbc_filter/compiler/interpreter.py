"""The values of a graph by NumPy: the bits of its machine code, for a few points, with nothing to compile."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.compiler.graph import Node, Operation, Value, ancestors


def _pick(condition: Array, yes: Array, no: Array) -> Array:
    return np.where(condition, yes, no)


_OPERATIONS: dict[Operation, Callable[..., Array]] = {
    Operation.SUM: np.add,
    Operation.DIFFERENCE: np.subtract,
    Operation.PRODUCT: np.multiply,
    Operation.QUOTIENT: np.divide,
    Operation.ABS: lambda a: _pick(a > -a, a, -a),
    Operation.MAX: lambda a, b: _pick(a > b, a, b),
    Operation.MIN: lambda a, b: _pick(a < b, a, b),
    Operation.WHERE: lambda a, b, c: _pick(a >= 0, b, c),
}


@np.errstate(all="ignore")
def interpret(values: Sequence[Value], given: Mapping[Node, Array]) -> list[Array]:
    """Each of `values`, where the variables are the arrays `given`, which all have one shape."""
    known = dict(given)
    for node in ancestors(values):
        if node.operation is not Operation.VARIABLE:
            operands = [known[each] if isinstance(each, Node) else each for each in node.operands]
            known[node] = _OPERATIONS[node.operation](*operands)
    shape = next(iter(given.values())).shape
    return [known[value] if isinstance(value, Node) else np.full(shape, value) for value in values]
