"""A program as C99 functions: the same operations as its machine code, in the same order."""

from collections.abc import Iterator
from itertools import count

from cbc_filter.compiler.graph import Node, Operation, Value
from cbc_filter.compiler.program import Program
from cbc_filter.compiler.stage import Stage

_OPERATIONS = {
    Operation.SUM: "{0} + {1}",
    Operation.DIFFERENCE: "{0} - {1}",
    Operation.PRODUCT: "{0} * {1}",
    Operation.QUOTIENT: "{0} / {1}",
    Operation.ABS: "{0} > -{0} ? {0} : -{0}",
    Operation.MAX: "{0} > {1} ? {0} : {1}",
    Operation.MIN: "{0} < {1} ? {0} : {1}",
    Operation.WHERE: "{0} >= 0.0 ? {1} : {2}",
}


def c_functions(program: Program, prefix: str, entry: str) -> str:
    """Static functions `<prefix>_<stage>`, and `<prefix>_<entry>`, which runs the schedule.

    Each takes `double *r`, the variables in the order of `program.slot`. The names must be valid in C.
    """
    functions = [*(_stage(program, stage, prefix) for stage in program.stages), _schedule(program, prefix, entry)]
    return "\n".join("".join(f"{line}\n" for line in lines) for lines in functions)


def _stage(program: Program, stage: Stage, prefix: str) -> Iterator[str]:
    names = {node: f"t{k}" for k, node in enumerate([*stage.reads, *stage.operations])}

    def text(value: Value) -> str:
        return names[value] if isinstance(value, Node) else repr(float(value))

    yield f"static void {prefix}_{stage.name}(double *r)\n{{"
    for variable in stage.reads:
        yield f"    const double {names[variable]} = r[{program.slot[variable]}];"
    for node in stage.operations:
        yield f"    const double {names[node]} = {_OPERATIONS[node.operation].format(*map(text, node.operands))};"
    for variable, value in stage.writes.items():
        yield f"    r[{program.slot[variable]}] = {text(value)};"
    yield "}"


def _schedule(program: Program, prefix: str, entry: str) -> Iterator[str]:
    """The schedule, with a run of stages that repeats as a counted loop."""
    stop = f" if (r[{program.slot[program.done]}] >= 0.0) {{ return; }}"
    calls = [f"{prefix}_{stage.name}(r);" + stop * (program.done in stage.writes) for stage in program.schedule]
    yield f"static void {prefix}_{entry}(double *r)\n{{\n    int pass;"
    while calls:
        length = next((k for k in range(1, len(calls)) if calls[:k] == calls[k : 2 * k]), 0)
        if not length:
            yield f"    {calls.pop(0)}"
            continue
        repeats = next(k for k in count(2) if calls[k * length : (k + 1) * length] != calls[:length])
        yield f"    for (pass = 0; pass < {repeats}; ++pass) {{"
        yield from (f"        {call}" for call in calls[:length])
        yield "    }"
        del calls[: repeats * length]
    yield "}"
