"""The compiled hot path: it takes NumPy arrays to a program's machine code, one state or many at a time.

The drivers do not depend on the program, so Numba compiles each once per machine and caches it. With
`NUMBA_DISABLE_JIT` set, slower ones in plain Python call the same machine code.

A program's variables are, in order: the entries of `first` and of `second`, the done flag, the outputs, and the rest.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types

from cbc_filter.algebra.numeric import Array
from cbc_filter.compiler.cache import compile_cached

LANES = 8  # states in one SIMD vector
CHUNK = 17 * LANES  # states whose variables stay in the cache between stages; odd, so that rows use different sets
NOT_FINITE, WRONG_SHAPE = 1, 2
_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

intrinsic: Any = extending.intrinsic  # untyped, since Numba supplies each intrinsic's first argument


@intrinsic
def _call(_: Any, function: Any, memory: Any, offset: Any) -> Any:
    """Call the `void f(double *)` at the address `function` on an array or a pointer, from `offset` on."""

    def generate(context: Any, build: Any, signature: Any, arguments: Any) -> None:
        data = arguments[1]
        if isinstance(memory, types.Array):
            data = context.make_array(memory)(context, build, data).data
        pointer = build.inttoptr(arguments[0], ir.FunctionType(ir.VoidType(), [data.type]).as_pointer())
        build.call(pointer, [build.gep(data, [arguments[2]])])

    return types.void(types.int64, memory, types.int64), generate


@intrinsic
def _on_stack(_: Any, size: Any) -> Any:
    def generate(context: Any, build: Any, signature: Any, arguments: Any) -> Any:
        return build.alloca(ir.DoubleType(), arguments[0])

    return types.CPointer(types.float64)(types.int64), generate


def _one(run: int, size: int, n: int, m: int, first: Any, second: Any, out: Any) -> int:
    if len(first) != n or len(second) != m:
        return WRONG_SHAPE
    memory = _on_stack(size)
    for i in range(n):
        if not np.isfinite(first[i]):
            return NOT_FINITE
        memory[i] = first[i]
    for i in range(m):
        memory[n + i] = second[i]
    _call(run, memory, 0)
    for i in range(len(out)):
        out[i] = memory[n + m + 1 + i]
    return 0


def _many(plan: Any, size: int, n: int, m: int, first: Any, second: Any, out: Any) -> int:
    """Stage by stage over a chunk of states. Those that are not done are packed, so that no lane idles.

    A row of `plan` is a stage's address, whether it writes the done flag, and which variables are needed after it.
    """
    index = np.uint64  # unsigned, which spares Numba's test for negative indices
    padded = np.zeros(size * CHUNK + LANES)
    memory = padded[-np.int64(padded.ctypes.data // 8) % LANES :]  # aligned to a cache line
    rows, kept, finished = np.empty(CHUNK, index), np.empty(CHUNK, index), np.empty(CHUNK, index)
    done = (n + m) * CHUNK
    for offset in range(0, len(out), CHUNK):
        active = min(CHUNK, len(out) - offset)
        for i in range(active):
            rows[index(i)] = offset + i
        for j in range(n):
            for i in range(active):
                if not np.isfinite(first[index(offset + i), index(j)]):
                    return NOT_FINITE
                memory[index(j * CHUNK + i)] = first[index(offset + i), index(j)]
        for j in range(m):
            for i in range(active):
                memory[index((n + j) * CHUNK + i)] = second[index(offset + i), index(j)]
        for stage in range(len(plan)):
            for block in range(0, active, LANES):
                _call(plan[stage, 0], memory, block)
            if not plan[stage, 1]:
                continue
            left = 0
            for i in range(active):
                kept[index(left)] = finished[index(i - left)] = i
                left += not (memory[index(done + i)] >= 0 or stage == len(plan) - 1)
            for j in range(out.shape[1]):
                for i in range(active - left):
                    column = finished[index(i)]
                    out[rows[column], index(j)] = memory[index(done + (j + 1) * CHUNK) + column]
            if left == 0:
                break
            if left < active:
                for i in range(left):
                    rows[index(i)] = rows[kept[index(i)]]
                for j in range(size):
                    if plan[stage, 2 + j]:
                        for i in range(left):
                            memory[index(j * CHUNK + i)] = memory[index(j * CHUNK) + kept[index(i)]]
            active = left
    return 0


def _one_in_python(run: int, size: int, n: int, m: int, first: Array, second: Array, out: Array) -> int:
    """`_one` without Numba."""
    if len(first) != n or len(second) != m:
        return WRONG_SHAPE
    if not np.isfinite(first).all():
        return NOT_FINITE
    memory = np.concatenate([first, second, np.zeros(size - n - m)])
    _FUNCTION(run)(memory.ctypes.data)
    out[:] = memory[n + m + 1 :][: len(out)]
    return 0


def _many_in_python(plan: Array, size: int, n: int, m: int, first: Array, second: Array, out: Array) -> int:
    """`_many` without Numba. It runs `LANES` states at a time, until the last of them is done."""
    if not np.isfinite(first).all():
        return NOT_FINITE
    stages = [(_FUNCTION(int(address)), writes_done) for address, writes_done in plan[:, :2]]
    memory = np.zeros((size, CHUNK))
    for offset in range(0, len(out), LANES):
        rows = slice(offset, offset + LANES)
        waiting = np.ones(len(out[rows]), bool)
        columns = memory[:, : len(waiting)]
        columns[: n + m] = np.hstack([first[rows], second[rows]]).T
        for function, writes_done in stages:
            function(memory.ctypes.data)
            if writes_done:
                out[rows][waiting] = columns[n + m + 1 :][: out.shape[1]].T[waiting]
                waiting &= ~(columns[n + m] >= 0)
                if not waiting.any():
                    break
    return 0


@cache
def driver(batched: bool) -> Callable[..., int]:
    """The driver for vectors, or for matrices of them. It returns 0, `NOT_FINITE` (of `first`) or `WRONG_SHAPE`.

    It skips Numba's dispatch on types, so the caller must pass float64 arrays with the right number of dimensions.
    """
    if vars(numba.config)["DISABLE_JIT"]:
        return _many_in_python if batched else _one_in_python
    given = types.Array(types.float64, 1 + batched, "A", readonly=True, aligned=False)
    function, code = (_many, types.int64[:, ::1]) if batched else (_one, types.int64)
    signature = types.int64(code, *[types.int64] * 3, given, given, types.Array(types.float64, 1 + batched, "C"))
    options = {"nogil": True} if batched else {"_nrt": False}  # `_one` allocates nothing, so counts no references
    return compile_cached(function, signature, options)
