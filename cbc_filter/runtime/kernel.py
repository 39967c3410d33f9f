"""The compiled hot path: it runs a `Program` for one state, or for many at once in SIMD lanes.

The kernels do not depend on the certificate, so Numba compiles each once per machine and caches it. Both do the
same IEEE operations in the same order, with no fused multiply-add, and so give the same bits.

    code       (instructions, 5)   opcode, target register, three operands (registers or indices of constants)
    plan       (stages, 3 + variables)   first and last + 1 instruction, whether to stop if done, variables still needed
    registers  the entries of `first`, those of `second`, the done flag, the outputs, other variables, temporaries
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 64
NOT_FINITE, WRONG_SHAPE = 1, 2
_CHUNK = 16 * LANES  # states whose variables stay in the cache between stages


def _if(build: Any, comparison: str, a: Any, b: Any, yes: Any, no: Any) -> Any:
    return build.select(build.fcmp_ordered(comparison, a, b), yes, no)


def _absolute(build: Any, a: Any) -> Any:
    return _if(build, ">", a, build.fneg(a), a, build.fneg(a))


# name: (number of operands, LLVM, C)
OPERATIONS: dict[str, tuple[int, Callable[..., Any], str]] = {
    "move": (1, lambda build, a: a, "{0}"),
    "abs": (1, _absolute, "{0} > -{0} ? {0} : -{0}"),
    "product": (2, lambda build, a, b: build.fmul(a, b), "{0} * {1}"),
    "quotient": (2, lambda build, a, b: build.fdiv(a, b), "{0} / {1}"),
    "max": (2, lambda build, a, b: _if(build, ">", a, b, a, b), "{0} > {1} ? {0} : {1}"),
    "min": (2, lambda build, a, b: _if(build, "<", a, b, a, b), "{0} < {1} ? {0} : {1}"),
    "muladd": (3, lambda build, a, b, c: build.fadd(build.fmul(a, b), c), "{0} * {1} + {2}"),
    "where": (3, lambda build, a, b, c: _if(build, ">=", a, a.type(None), b, c), "{0} >= 0.0 ? {1} : {2}"),
}
# An opcode is an operation and, for each operand, whether it is a constant.
OPCODES = [
    (name, constant)
    for name, (arity, _, _) in OPERATIONS.items()
    for constant in product((False, True), repeat=arity)
    if name == "move" or not (all(constant) or (name in ("muladd", "where") and constant[name == "muladd"]))
]


def _executor(lanes: int) -> Any:
    """An intrinsic that runs one instruction on `lanes` states, with explicit vectors."""

    def generate(context: Any, build: Any, signature: Any, arguments: Any) -> None:
        registers, constants = (
            context.make_array(signature.args[k])(context, build, arguments[k]).data for k in (0, 1)
        )
        opcode, *indices = (build.zext(argument, ir.IntType(64)) for argument in arguments[2:])
        vector = ir.VectorType(ir.DoubleType(), lanes)

        def register(index: Any) -> Any:
            return build.bitcast(build.gep(registers, [build.mul(index, index.type(lanes))]), vector.as_pointer())

        def operand(index: Any, constant: bool) -> Any:
            if not constant:
                return build.load(register(index), align=8)
            first = build.insert_element(vector(None), build.load(build.gep(constants, [index])), ir.IntType(32)(0))
            return build.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)(None))

        after = build.append_basic_block()
        switch = build.switch(opcode, after)
        for number, (name, constant) in enumerate(OPCODES):
            case = build.append_basic_block()
            switch.add_case(opcode.type(number), case)
            build.position_at_end(case)
            result = OPERATIONS[name][1](build, *map(operand, indices[1:], constant))
            build.store(result, register(indices[0]), align=8)
            build.branch(after)
        build.position_at_end(after)

    @intrinsic
    def execute(_: Any, registers: Any, constants: Any, opcode: Any, target: Any, a: Any, b: Any, c: Any) -> Any:
        return types.void(registers, constants, opcode, target, a, b, c), generate

    return execute


_execute_one, _execute_many = _executor(1), _executor(LANES)


def _one(code: Any, constants: Any, plan: Any, size: int, n: int, m: int, first: Any, second: Any, out: Any) -> int:
    if len(first) != n or len(second) != m:
        return WRONG_SHAPE
    registers = np.empty(size)
    for i in range(n):
        if not np.isfinite(first[i]):
            return NOT_FINITE
        registers[i] = first[i]
    for i in range(m):
        registers[n + i] = second[i]
    for stage in range(len(plan)):
        for i in range(plan[stage, 0], plan[stage, 1]):
            k = np.uint64(i)
            _execute_one(registers, constants, code[k, 0], code[k, 1], code[k, 2], code[k, 3], code[k, 4])
        if plan[stage, 2] and registers[n + m] >= 0:
            break
    for i in range(len(out)):
        out[i] = registers[n + m + 1 + i]
    return 0


def _many(code: Any, constants: Any, plan: Any, size: int, n: int, m: int, first: Any, second: Any, out: Any) -> int:
    """Stage by stage over a chunk of states. Those that are not done are packed, so that no lane idles."""
    index = np.uint64  # unsigned, which spares Numba's test for negative indices
    memory = np.zeros(size * LANES + 8)
    registers = memory[-(memory.ctypes.data // 8) % 8 :]  # aligned to a cache line
    variables, done = plan.shape[1] - 3, (n + m) * LANES
    store, rows = np.empty((variables, _CHUNK + LANES)), np.empty(_CHUNK, np.uint64)
    kept, finished = np.empty(LANES, np.uint64), np.empty(LANES, np.uint64)
    for offset in range(0, len(out), _CHUNK):
        active, begin = min(_CHUNK, len(out) - offset), 0
        for i in range(active):
            rows[index(i)] = offset + i
        for j in range(n):
            for i in range(active):
                if not np.isfinite(first[index(offset + i), index(j)]):
                    return NOT_FINITE
                store[index(j), index(i)] = first[index(offset + i), index(j)]
        for j in range(m):
            for i in range(active):
                store[index(n + j), index(i)] = second[index(offset + i), index(j)]
        while active:
            end, survivors = begin, 0
            while not plan[end, 2]:
                end += 1
            for block in range(0, active, LANES):
                width = min(LANES, active - block)
                for j in range(variables):
                    if plan[begin - 1, 3 + j] if begin else j < n + m:
                        for i in range(width):
                            registers[index(j * LANES + i)] = store[index(j), index(block + i)]
                for stage in range(begin, end + 1):
                    for i in range(plan[stage, 0], plan[stage, 1]):
                        k = index(i)
                        _execute_many(registers, constants, code[k, 0], code[k, 1], code[k, 2], code[k, 3], code[k, 4])
                left = 0
                for i in range(width):
                    kept[index(left)] = finished[index(i - left)] = i
                    left += not (registers[index(done + i)] >= 0 or end == len(plan) - 1)
                for j in range(out.shape[1]):
                    for i in range(width - left):
                        lane = finished[index(i)]
                        out[rows[index(block) + lane], index(j)] = registers[index(done + (j + 1) * LANES) + lane]
                for i in range(left):
                    rows[index(survivors + i)] = rows[index(block) + kept[index(i)]]
                for j in range(variables):
                    if plan[end, 3 + j]:
                        for i in range(left):
                            store[index(j), index(survivors + i)] = registers[index(j * LANES) + kept[index(i)]]
                survivors += left
            active, begin = survivors, end + 1
    return 0


@cache
def compiled(dimensions: int) -> Callable[..., int]:
    """The kernel for arrays of one or two dimensions. It returns 0, `NOT_FINITE` (of `first`) or `WRONG_SHAPE`."""
    table, given = types.uint32[:, ::1], types.Array(types.float64, dimensions, "A", readonly=True, aligned=False)
    out = types.Array(types.float64, dimensions, "C")
    signature = types.int64(table, types.float64[::1], table, *[types.int64] * 3, given, given, out)
    function = _one if dimensions == 1 else _many
    try:
        return numba.njit(signature, cache=True, nogil=dimensions == 2)(function)
    except (RuntimeError, OSError):  # neither the package's folder nor the user's cache can be written
        return numba.njit(signature, nogil=dimensions == 2)(function)
