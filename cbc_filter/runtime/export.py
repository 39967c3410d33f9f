"""The filter as C99: the kernel's own operations, written out as straight-line code."""

import re
from collections.abc import Iterable, Iterator
from itertools import count
from string import Template
from typing import Any

from cbc_filter import __version__
from cbc_filter.certificate import Certificate
from cbc_filter.errors import InputError
from cbc_filter.runtime.filter import SafetyFilter
from cbc_filter.runtime.graph import Node, Stage, Value
from cbc_filter.runtime.program import Program
from cbc_filter.runtime.search import Code

_OPERATIONS = {
    "abs": "{0} > -{0} ? {0} : -{0}",
    "product": "{0} * {1}",
    "quotient": "{0} / {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "min": "{0} < {1} ? {0} : {1}",
    "sum": "{0} + {1}",
    "difference": "{0} - {1}",
    "where": "{0} >= 0.0 ? {1} : {2}",
}
_SOURCE = Template("""\
/* A safety filter written by cbc-filter $version. Export it again rather than edit it.
 *
 *   problem   $problem
 *   mode      $mode
 *   states    $states
 *   inputs    $inputs
 *
 * $guarantee
 *
 * C99 with no library, allocation or static state. A call runs at most $stages stages, of $operations
 * operations in all. Compile this file once. Elsewhere, define ${NAME}_HEADER_ONLY and include it.
 */
#ifndef ${NAME}_FILTER_DECLARED
#define ${NAME}_FILTER_DECLARED

#ifdef __cplusplus
extern "C" {
#endif

enum { ${NAME}_STATES = $n, ${NAME}_INPUTS = $m };

enum ${name}_status {
    ${NAME}_INVALID_STATE = -1, /* the state is not finite, and nothing was written */
$statuses
};

/* Writes the action to apply, and the barrier at the state unless `barrier` is null. Returns a ${name}_status.
 * `action` may be the same array as `nominal`. */
int ${name}_filter(const double state[$n], const double nominal[$m], double action[$m], double *barrier);

#ifdef __cplusplus
}
#endif
#endif

#ifndef ${NAME}_HEADER_ONLY

#include <float.h>

#if DBL_MANT_DIG < 53
#error "the filter's rounding allowance needs a 64-bit double"
#endif
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "the filter needs IEEE arithmetic: compile this file without -ffast-math"
#endif

$functions
int ${name}_filter(const double state[$n], const double nominal[$m], double action[$m], double *barrier)
{
    double r[$variables] = {0.0};
    int i;
    for (i = 0; i < $n; ++i) {
        if (!(state[i] >= -DBL_MAX && state[i] <= DBL_MAX)) {
            return ${NAME}_INVALID_STATE;
        }
        r[i] = state[i];
    }
    for (i = 0; i < $m; ++i) {
        r[$n + i] = nominal[i];
    }
    ${name}_search(r);
    for (i = 0; i < $m; ++i) {
        action[i] = r[$action + i];
    }
    if (barrier) {
        *barrier = r[$barrier];
    }
    return (int)r[$status];
}

#endif
""")


def export_c(certificate: Certificate, *, name: str = "cbc", **options: Any) -> str:
    """The text of one C file that defines `<name>_filter`. `options` are those of `SafetyFilter`."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name)):
        raise InputError(f"name must be a letter, then up to 39 ASCII letters, digits or underscores, got {name!r}")
    shield = SafetyFilter(certificate, **options)
    program, search, problem = shield._compiled(report=True), shield._search, certificate.problem
    if not certificate.verified:
        guarantee = "The certificate's proof was not checked: no guarantee holds."
    elif not certificate.sampled:
        guarantee = "The certificate is for continuous feedback: no guarantee holds for an action that is held."
    elif certificate.dt:
        guarantee = f"Call it every {certificate.dt!r} s, and hold its action until the next call."
    else:
        guarantee = "Call it once for each step of the plant."
    functions = [*(_stage(program, stage, name) for stage in program.stages), _search(program, name)]
    return _SOURCE.substitute(
        version=__version__,
        name=name,
        NAME=name.upper(),
        problem=_comment([problem.name]),
        mode=shield.mode,
        states=_comment(problem.states),
        inputs=_comment(problem.inputs),
        guarantee=guarantee,
        stages=len(program.schedule),
        operations=sum(len(stage.operations) for stage in program.schedule),
        n=len(problem.states),
        m=len(problem.inputs),
        statuses=",\n".join(f"    {name.upper()}_{code.name} = {code.value}" for code in Code),
        functions="\n".join("".join(f"{line}\n" for line in lines) for lines in functions),
        variables=len(program.slot),
        action=program.slot[search.action[0]],
        barrier=program.slot[search.barrier],
        status=program.slot[search.status],
    )


def _comment(names: Iterable[str]) -> str:
    """The user's names, with nothing that could end a comment or form a trigraph."""
    return ", ".join(re.sub(r"[^A-Za-z0-9_ .-]", lambda match: f"<U+{ord(match[0]):04X}>", name) for name in names)


def _stage(program: Program, stage: Stage, name: str) -> Iterator[str]:
    names = {node: f"t{k}" for k, node in enumerate([*stage.reads, *stage.operations])}

    def text(value: Value) -> str:
        return names[value] if isinstance(value, Node) else repr(float(value))

    yield f"static void {name}_{stage.name}(double *r)\n{{"
    for variable in stage.reads:
        yield f"    const double {names[variable]} = r[{program.slot[variable]}];"
    for node in stage.operations:
        yield f"    const double {names[node]} = {_OPERATIONS[node.operation].format(*map(text, node.operands))};"
    for variable, value in stage.writes.items():
        yield f"    r[{program.slot[variable]}] = {text(value)};"
    yield "}"


def _search(program: Program, name: str) -> Iterator[str]:
    """The schedule, with a run of stages that repeats as a counted loop."""
    stop = f" if (r[{program.slot[program.done]}] >= 0.0) {{ return; }}"
    calls = [f"{name}_{stage.name}(r);" + stop * (program.done in stage.writes) for stage in program.schedule]
    yield f"static void {name}_search(double *r)\n{{\n    int pass;"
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
