"""A schedule of stages over shared variables, and its compiled forms."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.runtime import kernel
from cbc_filter.runtime.graph import Node, Stage, derivatives, variables
from cbc_filter.runtime.native import Native


class Program:
    """Runs `schedule` on the inputs `first` and `second` until `done` is true. The last stage must write `done`."""

    def __init__(
        self, first: list[Node], second: list[Node], outputs: list[Node], done: Node, schedule: Sequence[Stage]
    ) -> None:
        self.first, self.second, self.outputs, self.done = first, second, outputs, done
        self.schedule = _without_dead_writes(schedule, {done, *outputs})
        self.stages = list(dict.fromkeys(self.schedule))
        shared = dict.fromkeys([*first, *second, done, *outputs, *(v for stage in self.stages for v in stage.writes)])
        self.slot = {variable: number for number, variable in enumerate(shared)}
        self._sizes = len(shared), len(first), len(second)
        self._needed_after, needed = list[set[Node]](), set[Node]()
        for stage in reversed(self.schedule):
            self._needed_after.insert(0, needed)
            needed = (needed.union(outputs if done in stage.writes else ()) - stage.writes.keys()).union(stage.reads)
        if not needed <= {*first, *second}:
            raise AssertionError("a stage reads a variable that no earlier stage writes")

    @cached_property
    def one(self) -> Callable[[Array, Array, Array], int]:
        """Call with float64 vectors `first`, `second` and `out`, which gets the outputs."""
        code = Native(self.schedule, self.slot, self.done, batched=False)
        return self._bound(code, code.address("run"), batched=False)

    @cached_property
    def many(self) -> Callable[[Array, Array, Array], int]:
        """`one` for matrices with a row per state. The caller checks their shapes."""
        code = Native(self.schedule, self.slot, self.done, batched=True)
        plan = [
            [
                code.address(f"stage{self.stages.index(stage)}"),
                self.done in stage.writes,
                *(v in needed for v in self.slot),
            ]
            for stage, needed in zip(self.schedule, self._needed_after, strict=True)
        ]
        return self._bound(code, np.array(plan, np.int64), batched=True)

    def _bound(self, code: Native, entry: object, batched: bool) -> Callable[[Array, Array, Array], int]:
        call = partial(kernel.compiled(batched), entry, *self._sizes)
        vars(call)["code"] = code  # the addresses must stay valid for as long as the call exists
        return call

    def differentiated(self) -> "Program":
        """The program for the outputs' rates of change. The rates of all inputs follow the inputs in `second`."""
        rate = dict(zip(self.slot, variables(len(self.slot)), strict=True))
        stages = {}
        for stage in self.stages:
            targets, values = list(stage.writes), list(stage.writes.values())
            rates = [rate[target] for target in targets], derivatives(values, rate)
            stages[stage] = Stage.of(stage.name, (targets, values), rates)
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
