"""Machine code for a program's stages, made in memory by Numba's LLVM.

A stage becomes a function of the variables' memory: a double for each variable, or for a batch a row of `CHUNK`
doubles, of which it works on `LANES` columns at a time. Both do the same IEEE operations, with no fused
multiply-add, and so give the same bits.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

from llvmlite import binding as llvm

from cbc_filter.runtime.graph import Node, Stage, Value
from cbc_filter.runtime.kernel import CHUNK, LANES

_MOST_OPTIMISED = 6000  # operations: past this, LLVM's careful code generator takes seconds

_CHOICE = "\n{r} = select {B} {r}c, "
_OPERATIONS = {
    "abs": "{r}n = fneg {T} {0}\n{r}c = fcmp ogt {T} {0}, {r}n" + _CHOICE + "{T} {0}, {T} {r}n",
    "product": "{r} = fmul {T} {0}, {1}",
    "quotient": "{r} = fdiv {T} {0}, {1}",
    "max": "{r}c = fcmp ogt {T} {0}, {1}" + _CHOICE + "{T} {0}, {T} {1}",
    "min": "{r}c = fcmp olt {T} {0}, {1}" + _CHOICE + "{T} {0}, {T} {1}",
    "sum": "{r} = fadd {T} {0}, {1}",
    "difference": "{r} = fsub {T} {0}, {1}",
    "where": "{r}c = fcmp oge {T} {0}, zeroinitializer" + _CHOICE + "{T} {1}, {T} {2}",
}


class Native:
    """The code of a schedule. It lives as long as this object does.

    For one state, `address("run")` is the whole schedule. For a batch, `address(f"stage{k}")` is its k-th
    distinct stage, on the first `LANES` columns.
    """

    def __init__(self, schedule: Sequence[Stage], slot: Mapping[Node, int], done: Node, batched: bool) -> None:
        number = {stage: k for k, stage in enumerate(dict.fromkeys(schedule))}
        lines = [line for stage, k in number.items() for line in _function(f"stage{k}", stage, slot, batched)]
        if not batched:
            lines += ["define void @run(ptr %r) nounwind {", f"%done = getelementptr double, ptr %r, i64 {slot[done]}"]
            for k, stage in enumerate(schedule):
                lines.append(f"call void @stage{number[stage]}(ptr %r)")
                if done in stage.writes:
                    lines.append(f"%flag{k} = load double, ptr %done\n%stop{k} = fcmp oge double %flag{k}, 0.0")
                    lines.append(f"br i1 %stop{k}, label %end, label %next{k}\nnext{k}:")
            lines.append("br label %end\nend:\nret void\n}")
        largest = max(len(stage.operations) for stage in number)
        self.address = _engine("\n".join(lines), largest <= _MOST_OPTIMISED).get_function_address


@lru_cache(maxsize=32)
def _engine(source: str, optimised: bool) -> Any:
    from numba.core.codegen import get_host_cpu_features

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=get_host_cpu_features(), opt=int(optimised), jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
    engine.finalize_object()
    return engine


def _function(name: str, stage: Stage, slot: Mapping[Node, int], batched: bool) -> Iterator[str]:
    kind, flag = (f"<{LANES} x double>", f"<{LANES} x i1>") if batched else ("double", "i1")
    names = {node: f"%v{k}" for k, node in enumerate([*stage.reads, *stage.operations])}

    def text(value: Value) -> str:
        if isinstance(value, Node):
            return names[value]
        bits = f"0x{struct.pack('>d', value).hex()}"
        return f"<{', '.join([f'double {bits}'] * LANES)}>" if batched else bits

    yield f"define void @{name}(ptr %r) nounwind {{"
    for variable in dict.fromkeys([*stage.reads, *stage.writes]):
        yield f"%p{slot[variable]} = getelementptr double, ptr %r, i64 {slot[variable] * (CHUNK if batched else 1)}"
    for variable in stage.reads:
        yield f"{names[variable]} = load {kind}, ptr %p{slot[variable]}, align 8"
    for node in stage.operations:
        yield _OPERATIONS[node.operation].format(*map(text, node.operands), r=names[node], T=kind, B=flag)
    for variable, value in stage.writes.items():
        yield f"store {kind} {text(value)}, ptr %p{slot[variable]}, align 8"
    yield "ret void\n}"
