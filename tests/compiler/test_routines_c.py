"""Routines written as C, against their machine code: the bits must be the same."""

import ctypes
import itertools
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from llvmlite import ir

from cbc_filter.compiler.graph import Node, Operation
from cbc_filter.compiler.machine import _engine
from cbc_filter.compiler.routines import CSource, Formula, Many, layout
from cbc_filter.compiler.routines.c import function
from cbc_filter.compiler.routines.linker import link
from cbc_filter.compiler.routines.memory import DOUBLE, INTEGER, POINTER, Memory, Unsupported, View
from tests.compiler.test_routines import SIZES, Cell, exercise
from tests.runtime.test_export import STRICT

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

FLOATS = [0.0, -0.0, 1.0, -1.5, 0.1, 2.5, 5e-324, 1 + 2**-30, -1e300, np.inf, -np.inf, np.nan]
INTEGERS = [0, 1, -1, 7, -13, 63, 2**40 + 3, 2**63 - 1, -(2**63)]


def both(folder, module, name, memory, *numbers, flags=STRICT):
    """(what the C leaves in a copy of `memory`, what the machine code does), each with what it returns."""
    code, more = CSource(module, "t"), ", n" * len(numbers)
    entry = f"int64_t run(t_word *p{more.replace('n', 'int64_t n')}) {{ return {code.names[name]}(p{more}); }}\n"
    (folder / "t.c").write_text(f"#include <stdint.h>\n{code.word}\n{code.text}{entry}")
    subprocess.run([*flags, "-O2", "-shared", "-fPIC", "t.c", "-o", "t.so", "-lm"], cwd=folder, check=True)
    engine, kind = (
        _engine(str(module), True),
        ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, *[ctypes.c_int64] * len(numbers)),
    )
    runs = kind(("run", ctypes.CDLL(str(folder / "t.so")))), kind(engine.get_function_address(name))
    return [(copy := memory.copy(), run(copy.ctypes.data, *numbers)) for run in runs]


def start():
    entry = ir.Function(ir.Module(), ir.FunctionType(INTEGER, [POINTER]), "entry")
    return entry.module, Memory(entry), entry.args[0]


@pytest.mark.parametrize("part", [function.PART, 3])
def test_loops_records_and_vectors_also_when_blocks_are_cut(tmp_path, monkeypatch, part):
    monkeypatch.setattr(function, "PART", part)
    rng, cells = np.random.default_rng(0), np.zeros(12, layout(Cell, SIZES))
    cells["count"], cells["vector"], cells["matrix"] = (
        range(1, 13),
        rng.normal(size=(12, 5)),
        rng.normal(size=(12, 5, 5)),
    )
    module = link({exercise: (SIZES, Many(cells.dtype), int)})
    (ours, count), (theirs, expected) = both(tmp_path, module, "exercise", cells, 12)
    assert count == expected > 0 and ours.tobytes() == theirs.tobytes() != cells.tobytes()
    assert ("_part9" in (tmp_path / "t.c").read_text()) == (part == 3)


def tangle(x):
    values, rng = list(x), np.random.default_rng(0)
    for k in range(400):
        a, b, c = (values[j] for j in rng.integers(len(values), size=3))
        last = (Operation.SIN, Operation.COS, Operation.ATAN, Operation.TANH)[k % 4]
        values.append(Node(last, a * b + c * values[-1]) + Node(Operation.LOG, Node(Operation.EXP, b / 1000)))
    return (values[-len(x) :],)


def tangled(sizes, values):
    sizes.formula(values[0], values[0])
    values[1] = values[1] * values[0] + sizes.table[sizes.order[int(values[1, 0])]]
    for k in range(2, int(values[2, 0]) + 20):  # GCC 12's vectoriser fuses these, whatever it is told of contraction
        a = values[k]
        a[0], a[1] = a[2] * a[4] - a[6], a[3] * a[5] + a[7]


def test_a_long_formula_and_large_tables_with_no_contraction_in_the_compilers_own_dialect(tmp_path):
    rng = np.random.default_rng(0)
    sizes = SimpleNamespace(formula=Formula(tangle, (8,)), table=rng.normal(size=10_000), order=np.arange(10_000)[::-1])
    values, module = rng.uniform(1, 9, (30, 8)), link({tangled: (sizes, Many(np.dtype(float), (8,)))})
    fused = ["-mfma"] * ("__FMA__" in subprocess.getoutput("cc -march=native -dM -E - </dev/null"))
    (ours, _), (theirs, _) = both(tmp_path, module, "tangled", values, flags=["cc", "-Wall", "-Werror", *fused])
    assert np.isfinite(ours).all() and (ours == theirs).all() and (ours != values)[:20, :2].all()
    assert b"IEEE" in subprocess.run(["cc", "-ffast-math", "-E", "t.c"], cwd=tmp_path, capture_output=True).stderr


def intrinsic(build, name, *operands):
    kind = operands[0].type
    full = f"llvm.{name}.{'v2' * (kind != DOUBLE)}f64"
    signature = ir.FunctionType(kind, [kind] * len(operands))
    return build.call(build.module.globals.get(full) or ir.Function(build.module, signature, full), operands)


def of_floats(build, a, b):
    yield from (intrinsic(build, name, a) for name in ("sqrt", "fabs", "rint", "floor", "ceil", "trunc"))
    yield intrinsic(build, "fma", a, b, build.fneg(build.fmul(a, b)))
    yield intrinsic(build, "copysign", a, b)
    for name in ("maxnum", "minnum"):  # of zeros, either may be the answer
        yield build.fadd(intrinsic(build, name, a, b), a.type(None))
    for compare in (build.fcmp_ordered, build.fcmp_unordered):
        for how in ("<", "<=", ">", ">=", "==", "!=", "ord", "uno"):
            yield build.select(compare(how, a, b), a.type(1.0), a.type(2.0))
    yield from (build.fmul(a, a.type(constant)) for constant in FLOATS)


def of_integers(build, a, b):
    shift, divisor = build.and_(b, INTEGER(63)), build.or_(build.and_(b, INTEGER(255)), INTEGER(1))
    yield from (how(a, b) for how in (build.add, build.sub, build.mul, build.and_, build.or_, build.xor))
    yield from (how(a, shift) for how in (build.shl, build.lshr, build.ashr))
    yield from (how(a, divisor) for how in (build.sdiv, build.srem))
    flags = build.trunc(a, ir.IntType(1)), build.trunc(b, ir.IntType(1))
    for compare, pair in itertools.product((build.icmp_signed, build.icmp_unsigned), ((a, b), flags)):
        yield from (build.sext(compare(how, *pair), INTEGER) for how in ("<", "<=", ">", ">=", "==", "!="))
    yield build.zext(build.not_(flags[0]), INTEGER)
    yield build.bitcast(build.sitofp(a, DOUBLE), INTEGER)
    yield build.fptosi(build.fdiv(build.sitofp(a, DOUBLE), DOUBLE(3.0)), INTEGER)
    yield build.bitcast(build.fneg(build.bitcast(a, DOUBLE)), INTEGER)
    yield from (build.xor(a, INTEGER(constant)) for constant in INTEGERS)


@pytest.mark.parametrize(
    ("operations", "numbers", "shape"),
    [(of_floats, FLOATS, ()), (of_floats, FLOATS, (2,)), (of_integers, INTEGERS, ())],
)
def test_each_operation_on_awkward_numbers(tmp_path, operations, numbers, shape):
    pairs = np.array(list(itertools.product(numbers, repeat=2)))
    pairs = pairs.reshape(-1, *shape, 2).swapaxes(1, -1)
    rows = np.zeros((len(pairs), 64, *shape), pairs.dtype)
    rows[:, :2] = pairs
    module, outer, address = start()
    inner = ir.Function(module, ir.FunctionType(ir.VoidType(), [POINTER]), "inner")
    inner.linkage, memory, row = "internal", Memory(inner), View(inner.args[0], rows.dtype, rows.shape[1:])
    for k, value in enumerate(operations(memory.build, *(memory.load(memory.entry(row, j)) for j in (0, 1))), 2):
        memory.store(memory.entry(row, k), value)
    memory.build.ret_void()
    for k in range(len(rows)):
        outer.build.call(inner, [outer.entry(View(address, rows.dtype, rows.shape), k).address])
    outer.build.ret(INTEGER(0))
    (ours, _), (theirs, _) = both(tmp_path, module, "entry", rows)
    known = theirs == theirs  # a NaN's sign means nothing
    assert ours[:, 2:].any() and (known == (ours == ours)).all() and ours[known].tobytes() == theirs[known].tobytes()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda build, x: build.frem(x, x), "instruction of entry as C: .*frem"),
        (lambda build, x: intrinsic(build, "pow", x, x), "instruction of entry as C: .*llvm.pow"),
        (lambda build, x: build.fptrunc(x, ir.FloatType()), "instruction of entry as C: .*fptrunc"),
        (lambda build, x: build.phi(DOUBLE), "instruction of entry as C: .*phi"),
    ],
)
def test_an_unknown_instruction_is_named(make, message):
    module, memory, address = start()
    make(memory.build, memory.build.load(address))
    memory.build.ret(INTEGER(0))
    with pytest.raises(Unsupported, match=message):
        CSource(module, "t")
