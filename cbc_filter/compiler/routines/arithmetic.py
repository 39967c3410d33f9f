"""The operators and functions of routines, on numbers and on vectors."""

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir

from cbc_filter.compiler.routines.memory import DOUBLE, FLAG, INTEGER, Memory, Unsupported, View

_LANE = ir.IntType(32)
_OF_INTEGERS = {"+": "add", "-": "sub", "*": "mul", "//": "sdiv", "%": "srem", "|": "or_"}  # // and %: of numbers >= 0
_OF_FLOATS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}


def is_vector(value: ir.Value) -> bool:
    return isinstance(value.type, ir.VectorType)


class Arithmetic:
    """Each method takes constants, views or LLVM values, and returns an LLVM value."""

    def __init__(self, memory: Memory) -> None:
        self.memory, self.build = memory, memory.build

    def value(self, item: Any) -> ir.Value:
        match item:
            case ir.Value():
                return item
            case View():
                return self.memory.load(item)
            case np.ndarray():
                return self.memory.load(self.memory.table(item))
            case bool() | np.bool_():
                return FLAG(int(item))
            case int() | np.integer():
                return INTEGER(int(item))
            case float():
                return DOUBLE(float(item))
        raise Unsupported(f"{item!r} is not a number")

    def converted(self, item: Any, kind: ir.Type) -> ir.Value:
        """As a wider type: a flag as an int, an int as a float, or a float as a vector."""
        value = self.value(item)
        if value.type == FLAG and kind != FLAG:
            value = self.build.zext(value, INTEGER)
        if value.type == INTEGER and kind not in (FLAG, INTEGER):
            value = self.build.sitofp(value, DOUBLE)
        if value.type == DOUBLE and isinstance(kind, ir.VectorType):
            first = self.build.insert_element(kind(ir.Undefined), value, _LANE(0))
            value = self._lanes(first, [0] * kind.count)
        if value.type != kind:
            raise Unsupported(f"a {value.type} is used as a {kind}")
        return value

    def alike(self, *items: Any) -> list[ir.Value]:
        values = [self.value(item) for item in items]
        kinds = [value.type for value in values]
        widest = max(kinds, key=lambda kind: (isinstance(kind, ir.VectorType), kind == DOUBLE, kind == INTEGER))
        return [self.converted(value, widest) for value in values]

    def truth(self, item: Any) -> ir.Value:
        value = self.value(item)
        return self.build.icmp_signed("!=", value, INTEGER(0)) if value.type == INTEGER else self.converted(value, FLAG)

    def binary(self, symbol: str, left: Any, right: Any) -> ir.Value:
        a, b = self.alike(left, right)
        if a.type == INTEGER and symbol == "/":
            a, b = self.converted(a, DOUBLE), self.converted(b, DOUBLE)
        return getattr(self.build, (_OF_INTEGERS if a.type == INTEGER else _OF_FLOATS)[symbol])(a, b)

    def negative(self, item: Any) -> ir.Value:
        value = self.value(item)
        return self.build.neg(value) if value.type == INTEGER else self.build.fneg(value)

    def compare(self, symbol: str, left: Any, right: Any) -> ir.Value:
        a, b = self.alike(left, right)
        if a.type in (INTEGER, FLAG):
            return self.build.icmp_signed(symbol, a, b)
        return (self.build.fcmp_unordered if symbol == "!=" else self.build.fcmp_ordered)(symbol, a, b)

    def extreme(self, symbol: str, *items: Any) -> ir.Value:
        """The largest of the items for ">" and the least for "<", or NaN if one is."""

        def better(a: ir.Value, b: ir.Value) -> ir.Value:
            best = self.build.select(self.compare(symbol, a, b), a, b)
            return best if a.type == INTEGER else self.build.select(self.compare("!=", a, a), a, best)

        return reduce(better, self.alike(*items))

    def function(self, name: str, item: Any) -> ir.Value:
        """One of LLVM's functions of a float, such as "sqrt"."""
        value = self.value(item)
        value = value if is_vector(value) else self.converted(value, DOUBLE)
        full = f"llvm.{name}.{f'v{value.type.count}' if is_vector(value) else ''}f64"
        module = self.build.module
        known = module.globals.get(full) or ir.Function(module, ir.FunctionType(value.type, [value.type]), full)
        return self.build.call(known, [value])

    def folded(self, how: str, item: Any) -> ir.Value:
        """The "sum", "max" or "min" of a vector, by a function that is written once for each length."""
        vector, module = self.value(item), self.build.module
        if (name := f"{how}{vector.type.count}") not in module.globals:
            function = ir.Function(module, ir.FunctionType(DOUBLE, [vector.type]), name)
            function.linkage = "internal"
            function.attributes.add("alwaysinline")
            inner = Arithmetic(Memory(function))
            inner.build.ret(inner._halved(how, function.args[0]))
        return self.build.call(module.globals[name], [vector])

    def product(self, left: Any, right: Any) -> ir.Value:
        """`left @ right`, of which at least one is a vector."""
        left, right = (self.memory.table(each) if isinstance(each, np.ndarray) else each for each in (left, right))
        if isinstance(right, View) and len(right.shape) == 2:
            weights = left if isinstance(left, View) else self.memory.kept(left)
            if weights.shape != right.shape[:1]:
                raise Unsupported(f"cannot multiply the shapes {weights.shape} and {right.shape}")
            entry = self.memory.entry
            terms = [self.binary("*", entry(weights, k), entry(right, k)) for k in range(right.shape[0])]
            return reduce(self.build.fadd, terms)
        if isinstance(left, View) and len(left.shape) == 2:
            vector, result = self.value(right), ir.VectorType(DOUBLE, left.shape[0])(ir.Undefined)
            for k in range(left.shape[0]):
                result = self.build.insert_element(result, self.product(self.memory.entry(left, k), vector), _LANE(k))
            return result
        return self.folded("sum", self.binary("*", left, right))

    def _halved(self, how: str, vector: ir.Value) -> ir.Value:
        def combine(a: ir.Value, b: ir.Value) -> ir.Value:
            return self.build.fadd(a, b) if how == "sum" else self.extreme(">" if how == "max" else "<", a, b)

        count = vector.type.count
        if count == 1:
            return self.build.extract_element(vector, _LANE(0))
        half = 1 << (count - 1).bit_length() - 1
        first, second = self._lanes(vector, range(half)), self._lanes(vector, range(half, count))
        if 2 * half == count:
            return self._halved(how, combine(first, second))
        return combine(self._halved(how, first), self._halved(how, second))

    def _lanes(self, vector: ir.Value, lanes: Any) -> ir.Value:
        mask = ir.VectorType(_LANE, len(lanes))([_LANE(lane) for lane in lanes])
        return self.build.shuffle_vector(vector, vector, mask)
