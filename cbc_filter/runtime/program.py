"""Stages of graph arithmetic over shared variables, lowered to the kernel's instructions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.runtime import kernel
from cbc_filter.runtime.graph import Node, Value, ancestors, derivatives

_OPCODE = {opcode: number for number, opcode in enumerate(kernel.OPCODES)}


def variables(count: int) -> list[Node]:
    return [Node("variable") for _ in range(count)]


@dataclass(frozen=True, eq=False)
class Stage:
    """Gives variables new values, all at once. A stage that writes the done flag can end the program."""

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
    def reads(self) -> list[Node]:
        return [node for node in ancestors(self.writes.values()) if node.operation == "variable"]


class Program:
    """Runs `schedule` on the inputs `first` and `second` until `done` is true. The last stage must write `done`."""

    def __init__(
        self, first: list[Node], second: list[Node], outputs: list[Node], done: Node, schedule: Sequence[Stage]
    ) -> None:
        self.first, self.second, self.outputs, self.done = first, second, outputs, done
        self.schedule = _without_dead_writes(schedule, {done, *outputs})
        stages = list(dict.fromkeys(self.schedule))
        shared = dict.fromkeys([*first, *second, done, *outputs, *(v for stage in stages for v in stage.writes)])
        self.register = {variable: number for number, variable in enumerate(shared)}
        pool: dict[float, int] = {}
        code: list[list[int]] = []
        self.spans = {}
        for stage in stages:
            start = len(code)
            code += _lower(stage, self.register, pool)
            self.spans[stage] = (start, len(code))
        self.code, self.constants = np.array(code, np.uint32), np.array(list(pool), float)
        self.size = max(len(shared), int(self.code[:, 1].max()) + 1)
        self.plan = self._plan()

    def _plan(self) -> Array:
        rows, needed = [], set[Node]()
        for stage in reversed(self.schedule):
            stops = self.done in stage.writes
            rows.append([*self.spans[stage], stops, *(variable in needed for variable in self.register)])
            needed = (needed.union(self.outputs if stops else ()) - stage.writes.keys()).union(stage.reads)
        if not needed <= {*self.first, *self.second}:
            raise AssertionError("a stage reads a variable that no earlier stage writes")
        return np.array(rows[::-1], np.uint32)

    @cached_property
    def one(self) -> Callable[[Array, Array, Array], int]:
        """Call with float64 vectors `first`, `second` and `out`, which gets as many outputs as it holds."""
        return self._bind(1)

    @cached_property
    def many(self) -> Callable[[Array, Array, Array], int]:
        """`one` for matrices with a row per state. The caller checks their shapes."""
        return self._bind(2)

    def _bind(self, dimensions: int) -> Callable[[Array, Array, Array], int]:
        sizes = self.size, len(self.first), len(self.second)
        return partial(kernel.compiled(dimensions), self.code, self.constants, self.plan, *sizes)

    def differentiated(self) -> "Program":
        """The program for the outputs' rates of change. The rates of all inputs follow the inputs in `second`."""
        rate = dict(zip(self.register, variables(len(self.register)), strict=True))
        stages = {}
        for stage in self.spans:
            rates = derivatives(list(stage.writes.values()), rate)
            stages[stage] = Stage(
                stage.name, {**stage.writes, **dict(zip(map(rate.__getitem__, stage.writes), rates, strict=True))}
            )
        second = [*self.second, *(rate[variable] for variable in (*self.first, *self.second))]
        outputs = [rate[variable] for variable in self.outputs]
        return Program(self.first, second, outputs, self.done, [stages[stage] for stage in self.schedule])


def _without_dead_writes(schedule: Sequence[Stage], needed: set[Node]) -> list[Stage]:
    while True:
        kept = {
            stage: Stage(stage.name, {target: value for target, value in stage.writes.items() if target in needed})
            for stage in set(schedule)
        }
        reads = {variable for stage in kept.values() for variable in stage.reads}
        if reads <= needed:
            return [kept[stage] for stage in schedule]
        needed = needed | reads


def _distinct(stage: Stage) -> tuple[list[Node], dict[Node, Node]]:
    """The stage's operations with repeats merged, and for each variable that it writes the one that gives it."""
    merged: dict[Value, Node] = {}
    seen: dict[tuple[Value, ...], Node] = {}
    for node in ancestors(stage.writes.values()):
        if node.operation != "variable":
            key = (node.operation, *(merged.get(operand, operand) for operand in node.operands))
            merged[node] = seen[key] = seen.get(key) or Node(node.operation, *key[1:])
    results = {variable: merged.get(value) or Node("move", value) for variable, value in stage.writes.items()}
    return [node for node in ancestors(results.values()) if node.operation != "variable"], results


def _lower(stage: Stage, shared: Mapping[Node, int], pool: dict[float, int]) -> Iterator[list[int]]:
    """Instructions that reuse temporaries, and write to a variable directly once its old value is spent."""
    nodes, results = _distinct(stage)
    last_use = {operand: position for position, node in enumerate(nodes) for operand in node.operands}
    owner = {node: variable for variable, node in results.items()}
    register, free, size = dict(shared), list[int](), len(shared)

    def instruction(operation: str, target: int, operands: Sequence[Value]) -> list[int]:
        opcode = _OPCODE[operation, tuple(not isinstance(operand, Node) for operand in operands)]
        indices = [register[each] if isinstance(each, Node) else pool.setdefault(each, len(pool)) for each in operands]
        return [opcode, target, *indices, 0, 0][:5]

    for position, node in enumerate(nodes):
        for operand in dict.fromkeys(node.operands):
            if last_use[operand] == position and register.get(operand, 0) >= len(shared) and operand not in owner:
                free.append(register[operand])
        if node in owner and last_use.get(owner[node], 0) <= position:
            register[node] = shared[owner[node]]
        elif free:
            register[node] = free.pop()
        else:
            register[node], size = size, size + 1
        yield instruction(node.operation, register[node], node.operands)
    for variable, node in results.items():
        if register[node] != shared[variable]:
            yield instruction("move", shared[variable], [node])
