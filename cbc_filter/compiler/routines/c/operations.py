"""How C spells LLVM's numbers, and its operations on one lane."""

import math

from llvmlite import ir

from cbc_filter.compiler.routines.memory import DOUBLE, FLAG, INTEGER, Unsupported

TYPES = {DOUBLE: "double", INTEGER: "int64_t", FLAG: "int"}
MEMBERS = {"double": "f", "int64_t": "i", "int": "i"}  # of a word

_OPERATIONS = {
    "fadd": "{0} + {1}",
    "fsub": "{0} - {1}",
    "fmul": "{0} * {1}",
    "fdiv": "{0} / {1}",
    "fneg": "-{0}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "select": "{0} ? {1} : {2}",
}
# LLVM's integers wrap round, and C's signed ones must not overflow.
_OF_INTEGERS = {
    "add": "(int64_t)((uint64_t){0} + (uint64_t){1})",
    "sub": "(int64_t)((uint64_t){0} - (uint64_t){1})",
    "mul": "(int64_t)((uint64_t){0} * (uint64_t){1})",
    "sdiv": "{0} / {1}",
    "srem": "{0} % {1}",
    "shl": "(int64_t)((uint64_t){0} << ({1} & 63))",
    "lshr": "(int64_t)((uint64_t){0} >> ({1} & 63))",
    "ashr": "{0} < 0 ? ~(~(int64_t){0} >> ({1} & 63)) : (int64_t){0} >> ({1} & 63)",
}
_CASTS = {
    ("zext", FLAG, INTEGER): "{0}",
    ("sext", FLAG, INTEGER): "-{0}",
    ("trunc", INTEGER, FLAG): "(int)({0} & 1)",
    ("uitofp", FLAG, DOUBLE): "(double){0}",
    ("sitofp", INTEGER, DOUBLE): "(double){0}",
    ("fptosi", DOUBLE, INTEGER): "fabs({0}) < 0x1p63 ? (int64_t){0} : INT64_MIN",
    ("bitcast", DOUBLE, INTEGER): "(($word){{.f = {0}}}).i",
    ("bitcast", INTEGER, DOUBLE): "(($word){{.i = {0}}}).f",
}
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_OPPOSITES = {"lt": ">=", "le": ">", "gt": "<=", "ge": "<"}
_OF_INTEGER_PAIRS = {
    **{"s" * (name in _OPPOSITES) + name: f"{{0}} {sign} {{1}}" for name, sign in _RELATIONS.items()},
    **{f"u{name}": f"(uint64_t){{0}} {_RELATIONS[name]} (uint64_t){{1}}" for name in _OPPOSITES},
}
_OF_FLOAT_PAIRS = {
    **{f"o{name}": f"{{0}} {_RELATIONS[name]} {{1}}" for name in ("eq", *_OPPOSITES)},
    **{f"u{name}": f"!({{0}} {sign} {{1}})" for name, sign in _OPPOSITES.items()},
    "une": "{0} != {1}",
    "one": "{0} < {1} || {0} > {1}",
    "ueq": "!({0} < {1} || {0} > {1})",
    "ord": "{0} == {0} && {1} == {1}",
    "uno": "{0} != {0} || {1} != {1}",
}
_OF_ONE_FLOAT = ("sqrt", "fabs", "rint", "floor", "ceil", "trunc", "sin", "cos", "exp", "log", "atan", "tanh")
_FUNCTIONS = {
    **{name: f"{name}({{0}})" for name in _OF_ONE_FLOAT},
    "fma": "fma({0}, {1}, {2})",
    "copysign": "copysign({0}, {1})",
    "maxnum": "{1} > {0} || {0} != {0} ? {1} : {0}",
    "minnum": "{1} < {0} || {0} != {0} ? {1} : {0}",
}


def lane_type(kind: ir.Type) -> ir.Type:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def c_type(kind: ir.Type) -> str:
    """Of a number, or of each lane of a vector."""
    if lane_type(kind) not in TYPES:
        raise Unsupported(f"cannot write the type {kind} as C")
    return TYPES[lane_type(kind)]


def literal(constant: ir.Constant) -> str:
    """A number, exactly. One that is undefined is 0."""
    value = 0 if constant.constant is None or constant.constant is ir.Undefined else constant.constant
    if constant.type == DOUBLE:
        size = abs(float(value))
        mantissa, _, exponent = size.hex().partition("p")
        text = f"{mantissa.rstrip('0')}p{exponent}" if exponent else "HUGE_VAL" if size > 0 else "(double)NAN"
        return f"(-{text})" if math.copysign(1, value) < 0 else text
    whole = int(value) & 1 if constant.type == FLAG else (int(value) + 2**63) % 2**64 - 2**63
    return "INT64_MIN" if whole == -(2**63) else f"({whole})" if whole < 0 else str(whole)


def called(function: ir.Function) -> str:
    """The name of a declared function, without LLVM's prefix and types."""
    return function.name.removeprefix("llvm.").partition(".")[0]


def spelling(instruction: ir.Instruction) -> str:
    """One lane's expression, as a format for the operands. `$word` stands for the union."""
    name, result = instruction.opname, lane_type(instruction.type)
    match instruction:
        case ir.CallInstr():
            found = _FUNCTIONS.get(called(instruction.callee)) if result == DOUBLE else None
        case ir.FCMPInstr():
            found = _OF_FLOAT_PAIRS.get(instruction.op)
        case ir.ICMPInstr():
            found = _OF_INTEGER_PAIRS.get(instruction.op)
            if found and instruction.op[0] == "s" and lane_type(instruction.operands[0].type) == FLAG:
                found = found.format("-{0}", "-{1}")  # as a signed bit, true is -1
        case ir.CastInstr():
            found = _CASTS.get((name, lane_type(instruction.operands[0].type), result))
        case _:
            found = (_OF_INTEGERS.get(name) if result == INTEGER else None) or _OPERATIONS.get(name)
    if found is None:
        raise unknown(instruction)
    return found


def unknown(instruction: ir.Instruction) -> Unsupported:
    return Unsupported(f"cannot write this instruction of {instruction.function.name} as C: {instruction}")
