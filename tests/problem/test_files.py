"""Problem files as people write them, files past the limits, and fuzzing."""

import codecs
import json
import random
import re
import subprocess
import sys
import tomllib
from fractions import Fraction
from pathlib import Path

import pytest

from cbc_filter import InputError, Problem

CLEAN = """\
# Pendule inversé
states = ["theta", "omega"]

[inputs]
torque = [-2.5, 2.5]

[parameters]
k = 15

[dynamics]
theta = "omega"
omega = "k*sin(theta) - omega^2/4 + 3*torque"

[sets]
safe = ["-0.6 <= theta <= 0.6", "-8 <= omega <= 8"]
initial = ["theta^2 + omega^2 <= 0.01"]
"""


@pytest.fixture(scope="module")
def clean():
    return Problem.from_dict(tomllib.loads(CLEAN))


def load(tmp_path, content):
    path = tmp_path / "plant.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Problem.load(path)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.replace("Pendule inversé", "振り子の表").encode("shift_jis"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("^", "**"),
        CLEAN.replace("^2", "²"),
        CLEAN.replace("<=", "<"),
        CLEAN.replace("<=", "≤"),
        CLEAN.replace("-0.6 <= theta <= 0.6", "abs(theta) <= 0.6"),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("-", "\u2013"),
        CLEAN.replace(" ", "\u00a0"),
        CLEAN.replace('"', "'"),
        re.sub('"(.*?)"', "\u201c\\1\u201d", CLEAN),
        CLEAN.replace("[-2.5, 2.5]", '["-5/2", "25e-1"]').replace("15", '"1.5E+1"'),
        CLEAN.replace('["theta^2 + omega^2 <= 0.01"]', '"theta^2 + omega^2 <= 0.01"'),
        CLEAN.replace("k = 15", 'k = "3*j"\nj = 5'),
        *(CLEAN.replace("k", name) for name in ("S", "E", "I", "N", "gamma", "lambda", "λ", "pi", "exp")),
    ],
    ids=lambda _: "",
)
def test_a_variant_means_the_same(tmp_path, content, clean):
    assert load(tmp_path, content) == clean


@pytest.mark.parametrize("names", [("θ", "ω"), ("x₁", "x₂"), ("S", "I"), ("lambda", "gamma"), ("E", "N")])
def test_any_name_serves_as_a_state(tmp_path, names):
    problem = load(tmp_path, CLEAN.replace("theta", names[0]).replace("omega", names[1]))
    assert problem.states == names
    assert problem.evaluate([0, 2], [1]).tolist() == [2, 2]


def test_a_long_decimal_is_exact(tmp_path):
    problem = load(tmp_path, CLEAN.replace("2.5]", "2.50000000000000000001]"))
    assert problem.inputs["torque"][1] == Fraction("2.50000000000000000001")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[dynamics]", "[dynamcis]", 'unknown key "dynamcis". Did you mean "dynamics"'),
        ("initial =", "inital =", 'sets: unknown set "inital". Did you mean "initial"'),
        ('theta = "omega"', 'thetta = "omega"', 'dynamics: unknown state "thetta". Did you mean "theta"'),
        ('theta = "omega"\n', "", "dynamics.theta: it is missing"),
        ("3*torque", "3*troque", 'dynamics.omega: unknown name "troque".* Did you mean "torque"'),
        ("3*torque", "3torque", r"dynamics.omega: .*3\*torque"),
        ("k = 15", "k = 1,5", "line 8 .*point, not a comma"),
        ("k = 15", "k = .5", "line 8 .*both sides"),
        ("k = 15", "k = 15\nk = 16", "once"),
        ("k = 15", "k = nan", "parameters.k: nan is not a finite"),
        ("k = 15", "k = 2020-01-01", "parameters.k: cannot use a value of type date"),
        ("k = 15", "k = 15\ndt = 0.1", "parameters.dt: .*above every"),
        ("[sets]", "[sets]\ndt = 0.1", "Move it to the top"),
        ("[-2.5, 2.5]", "[-2,5, 2,5]", "inputs.torque: .*point, not a comma"),
        ("0.01", "0,01", "sets.initial: cannot read a comma"),
        ('"omega"\n', "omega\n", "line 11 .*in quotes"),
        ('0.01"]\n', "0.0", "cut short"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_key(tmp_path, old, new, message):
    with pytest.raises(InputError, match=rf"plant\.toml: .*{message}"):
        load(tmp_path, CLEAN.replace(old, new))


def test_files_that_are_no_problem_file(tmp_path):
    for content, message in [
        (CLEAN.replace("k", "é").encode("cp1252"), "line 8 is not UTF-8"),
        ('{"format": 1}', "JSON"),
        (bytes(range(256)), "not UTF-8"),
        (CLEAN.encode("utf-16")[:-1], "cut short"),
        ("", "states"),
    ]:
        with pytest.raises(InputError, match=message):
            load(tmp_path, content)
    for path in (tmp_path, tmp_path / "absent.toml"):
        with pytest.raises(InputError, match="cannot read the file"):
            Problem.load(path)


def definitions(step, count, first="theta"):
    lines = [f'd{i + 1} = "{step.replace("@", f"d{i}")}"' for i in range(count)]
    return CLEAN.replace("k*", f"d{count}*") + "\n".join(["[definitions]", f'd0 = "{first}"', *lines])


def past_the_limits():
    expressions = [
        "theta^999999",
        "9^9^9",
        "1^9^99",
        "((9^60)^60)^60",
        "(1 + 1e-90)^7000",
        "(theta^60)^60",
        "theta^(9^99/7)",
        "1e999999999",
        "exp(1e100)",
        "exp(-1e100)",
        "9" * 5000,
        "(" * 10_000 + "1" + ")" * 10_000,
        "-" * 10_000 + "1",
        "2^" * 10_000 + "1",
        "sin(" * 5_000 + "1" + ")" * 5_000,
        "theta*" * 5_000 + "1",
        "+".join(f"1/{10**40 + i}" for i in range(1000)),
        "+".join(f"(theta + omega + {i})^64" for i in range(1500)),
        "theta+" * 100_000 + "1",
    ]
    yield from (CLEAN.replace("k*", f"({text})*") for text in expressions)
    values = ["9" * 5000, "0x" + "f" * 5000, "1e" + "9" * 30, "1e-999", "[" * 10_000 + "]" * 10_000, "{a=" * 10_000]
    yield from (CLEAN.replace("15", text) for text in values)
    yield CLEAN + "#" * 1_000_000
    yield "a" + ".a" * 200_000 + " = 1"
    yield CLEAN.replace('"theta", ', "".join(f'"x{i}", ' for i in range(100)))
    yield CLEAN.replace('"-8 <= omega <= 8"', '"omega <= 8", ' * 5000)
    yield definitions("@*@", 60, "1.1")
    yield definitions("-@", 20_000)


def test_files_past_a_limit_are_refused_under_a_memory_cap(tmp_path):
    pytest.importorskip("resource")
    for number, text in enumerate(past_the_limits()):
        (tmp_path / f"{number}.toml").write_text(text, encoding="utf-8")
    script = """
import json, pathlib, resource, sys
from cbc_filter import InputError, Problem
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        Problem.load(path)
    except InputError as error:
        print(json.dumps(str(error)))
"""
    run = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True, timeout=120)
    messages = [json.loads(line) for line in run.stdout.splitlines()]
    assert len(messages) == number + 1, run.stderr
    assert [message for message in messages if "past the limit" not in message] == []


PIECES = [
    *"()[]{}|^*/+-=<>,.\"'#\n\\ 019eθ²\x00\u2212",
    *["theta", "omega", "mass", "left", "sqrt(", "abs(", "exp(", "tan(", "log(", "1e99", "1e-99", "^64", "^-1", "^0.5"],
    *["true", "[]", "{}", "inf", "[update]", "dt", "==", "*0", "*1e99", "*1e-99", "*theta", "/omega", "+1e99"],
]


def mutated(rng, text):
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        at = rng.choice([match.start() for match in re.finditer(r'\b|"', text)])
        text = text[:at] + rng.choice([*PIECES, ""]) + text[at + rng.choice([0, 0, 0, 1, 5]) :]
    return text


def outcome(text):
    """Whether the text is accepted. Anything but a whole problem or a one-line `InputError` fails the test."""
    try:
        problem = Problem.loads(text)
        assert problem.needs_plans or all(low < high for low, high in problem.box)
        assert len(problem.equations.safe) == len(problem.safe)
        assert Problem.from_dict(json.loads(json.dumps(problem.to_dict(), allow_nan=False))) == problem
    except InputError as error:
        assert str(error).isprintable()
        return False
    return True


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "count"), [("stored_problem.toml", 300), ("stored_vehicle.toml", 120)])
def test_fuzzed_files_are_read_or_refused(name, count):
    rng, text = random.Random(0), Path(__file__).with_name(name).read_text().split("\n", 2)[2]
    accepted = sum(outcome(mutated(rng, text)) for _ in range(count))
    assert count / 60 < accepted < count / 2


@pytest.mark.parametrize("name", ["stored_problem.toml", "stored_vehicle.toml"])
def test_fuzzed_tables_are_read_or_refused(name):
    rng, refused = random.Random(0), 0
    original = Problem.load(Path(__file__).with_name(name))
    for _ in range(500):
        table = document = original.to_dict()
        while isinstance(table[key := rng.choice(list(table) if isinstance(table, dict) else [0, -1])], dict | list):
            if rng.random() < 0.3:
                break
            table = table[key]
        table[key] = rng.choice([None, True, 0, -1.5, "", "theta", [], {}, [[]], [{}], {"a": []}, [1, 2], ["a", None]])
        try:
            Problem.from_dict(document)
        except InputError:
            refused += 1
    assert 300 < refused < 500
