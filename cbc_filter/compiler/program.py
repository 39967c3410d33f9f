"""A schedule of stages over shared variables, and its compiled forms."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.compiler import driver
from cbc_filter.compiler.calculus import derivatives
from cbc_filter.compiler.graph import Condition, Node, variables
from cbc_filter.compiler.machine import MachineCode
from cbc_filter.compiler.stage import Stage, variable_of


class Program:
    """Runs `schedule` on the inputs `first` and `second` until `done` is true. The last stage must write `done`.

    An output that is a flag comes out as a number, which is >= 0 for true.
    """

    def __init__(
        self,
        first: Sequence[Node],
        second: Sequence[Node],
        outputs: Sequence[Node | Condition],
        done: Condition,
        schedule: Sequence[Stage],
    ) -> None:
        self.first, self.second = first, second
        self.outputs, self.done = [variable_of(output) for output in outputs], variable_of(done)
        self.schedule = _without_dead_writes(schedule, {self.done, *self.outputs})
        self.stages = list(dict.fromkeys(self.schedule))
        written = (variable for stage in self.stages for variable in stage.writes)
        shared = dict.fromkeys([*first, *second, self.done, *self.outputs, *written])
        self.slot = {variable: number for number, variable in enumerate(shared)}
        self._sizes = len(shared), len(first), len(second)
        needed_at_start, *self._needed_after = self._needed()
        if not needed_at_start <= {*first, *second}:
            raise AssertionError("a stage reads a variable that no earlier stage writes")

    @cached_property
    def one(self) -> Callable[[Array, Array, Array], int]:
        """Call with float64 vectors `first`, `second` and `out`, which gets the outputs."""
        code = MachineCode(self.schedule, self.slot, self.done, batched=False)
        return self._bound(code, code.whole_schedule(), batched=False)

    @cached_property
    def many(self) -> Callable[[Array, Array, Array], int]:
        """`one` for matrices with a row per state. The caller checks their shapes."""
        code = MachineCode(self.schedule, self.slot, self.done, batched=True)
        plan = [
            [code.stage(stage), self.done in stage.writes, *(variable in needed for variable in self.slot)]
            for stage, needed in zip(self.schedule, self._needed_after, strict=True)
        ]
        return self._bound(code, np.array(plan, np.int64), batched=True)

    def _needed(self) -> list[set[Node]]:
        """The variables whose values still matter, before the first stage and after each."""
        needed = [set[Node]()]
        for stage in reversed(self.schedule):
            after = needed[-1].union(self.outputs if self.done in stage.writes else ())
            needed.append((after - stage.writes.keys()).union(stage.reads))
        return needed[::-1]

    def _bound(self, code: MachineCode, entry: object, batched: bool) -> Callable[[Array, Array, Array], int]:
        call = partial(driver.driver(batched), entry, *self._sizes)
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
        return Program(self.first, second, outputs, Condition(self.done), [stages[stage] for stage in self.schedule])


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
