"""Machine code for a program's stages, made in memory by LLVM.

A stage becomes a function of the variables' memory: a double for each variable, or for a batch a row of `CHUNK`
doubles, of which it works on `LANES` columns at a time. Both do the same IEEE operations, with no fused
multiply-add, and so give the same bits.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache

from llvmlite import binding as llvm
from llvmlite import ir

from cbc_filter.compiler.driver import CHUNK, LANES
from cbc_filter.compiler.graph import Node, Operation, Value
from cbc_filter.compiler.stage import Stage

_MOST_OPTIMISED = 6000  # operations: past this, LLVM's careful code generator takes seconds
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_OF_ONE_DOUBLE = ir.FunctionType(_DOUBLE, [_DOUBLE])
_SIGNATURE = ir.FunctionType(ir.VoidType(), [_DOUBLE.as_pointer()])


class MachineCode:
    """The code of a schedule. Its addresses are those of `void f(double *)`, and last as long as this object does."""

    def __init__(self, schedule: Sequence[Stage], slot: Mapping[Node, int], done: Node, batched: bool) -> None:
        module = ir.Module()
        functions = {
            stage: _stage(_function(module, f"stage{k}"), stage, slot, batched)
            for k, stage in enumerate(dict.fromkeys(schedule))
        }
        if not batched:
            calls = [(functions[stage], done in stage.writes) for stage in schedule]
            _schedule(_function(module, "run"), calls, slot[done])
        self._names = {stage: function.name for stage, function in functions.items()}
        self._engine = _engine(str(module), max(len(stage.operations) for stage in functions) <= _MOST_OPTIMISED)

    def whole_schedule(self) -> int:
        """For one state: runs the stages until the done flag is true."""
        return self._engine.get_function_address("run")

    def stage(self, stage: Stage) -> int:
        """For a batch: runs one stage on the first `LANES` columns."""
        return self._engine.get_function_address(self._names[stage])


@lru_cache(maxsize=32)
def _engine(source: str, optimised: bool) -> llvm.ExecutionEngine:
    from numba.core.codegen import get_host_cpu_features

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=get_host_cpu_features(), opt=int(optimised), jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
    engine.finalize_object()
    return engine


def _function(module: ir.Module, name: str) -> ir.IRBuilder:
    """A builder at the start of a new function of the variables' memory."""
    function = ir.Function(module, _SIGNATURE, name)
    function.attributes.add("nounwind")
    return ir.IRBuilder(function.append_basic_block())


def _address(build: ir.IRBuilder, offset: int, kind: ir.Type) -> ir.Value:
    return build.bitcast(build.gep(build.function.args[0], [_INDEX(offset)]), kind.as_pointer())


def _stage(build: ir.IRBuilder, stage: Stage, slot: Mapping[Node, int], batched: bool) -> ir.Function:
    kind, stride = (_VECTOR, CHUNK) if batched else (_DOUBLE, 1)
    places = {node: _address(build, slot[node] * stride, kind) for node in dict.fromkeys([*stage.reads, *stage.writes])}
    made = {node: build.load(places[node], align=8) for node in stage.reads}

    def operand(value: Value) -> ir.Value:
        return made[value] if isinstance(value, Node) else _constant(float(value).hex(), batched)

    for node in stage.operations:
        made[node] = instruction(build, node.operation, *map(operand, node.operands))
    for variable, value in stage.writes.items():
        build.store(operand(value), places[variable], align=8)
    build.ret_void()
    return build.function


@lru_cache(maxsize=4096)
def _constant(hexadecimal: str, batched: bool) -> ir.Constant:
    """The number comes as text, since the cache would take -0.0 for 0.0."""
    number = _DOUBLE(float.fromhex(hexadecimal))
    return _VECTOR([number] * LANES) if batched else number


def instruction(build: ir.IRBuilder, operation: Operation, a: ir.Value, *others: ir.Value) -> ir.Value:
    match operation:
        case Operation.SUM:
            return build.fadd(a, *others)
        case Operation.DIFFERENCE:
            return build.fsub(a, *others)
        case Operation.PRODUCT:
            return build.fmul(a, *others)
        case Operation.QUOTIENT:
            return build.fdiv(a, *others)
        case Operation.ABS:
            return instruction(build, Operation.MAX, a, build.fneg(a))
        case Operation.MAX:
            return build.select(build.fcmp_ordered(">", a, *others), a, *others)
        case Operation.MIN:
            return build.select(build.fcmp_ordered("<", a, *others), a, *others)
        case Operation.WHERE:
            return build.select(_nonnegative(build, a), *others)
    name = "llvm.sqrt.f64" if operation is Operation.SQRT else operation.name.lower()
    if name not in build.module.globals:
        ir.Function(build.module, _OF_ONE_DOUBLE, name).attributes.add("readnone")
    return build.call(build.module.globals[name], [a])


def _nonnegative(build: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return build.fcmp_ordered(">=", value, value.type(None))


def _schedule(build: ir.IRBuilder, calls: Sequence[tuple[ir.Function, bool]], done: int) -> None:
    """Call each function in turn. After one that writes the flag in slot `done`, return if that is true."""
    for function, writes_done in calls:
        build.call(function, build.function.args)
        if writes_done:
            with build.if_then(_nonnegative(build, build.load(_address(build, done, _DOUBLE)))):
                build.ret_void()
    build.ret_void()
