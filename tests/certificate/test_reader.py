"""Damaged, oversized and work-inflating certificates get an `InputError` or a `ProofError`, and get it quickly."""

import json
import random
import time
from functools import cache
from importlib.resources import files
from itertools import islice, product

import pytest

from cbc_filter import Certificate, InputError, ProofError
from cbc_filter.certificate import limits

ODD_VALUES = [
    *(None, True, 0, -1, 65, 10**30, 0.5, float("nan"), "", "0", "-1", "1/0", "1e5", " 1", "\u0661", "\ud800", "not"),
    *("9" * 400, "1/" + "9" * 400, "9" * 9000, [], {}, [[]], [[], []], ["0", "0"], [0, 0], [64, 0], {"squares": []}),
]


@cache
def shipped():
    return (files("cbc_envs") / "certificates" / "lti.json").read_text()


def places(value, path=()):
    """The path of each value, passing over the bulk of long lists."""
    yield path
    if isinstance(value, dict | list):
        keys = list(value) if isinstance(value, dict) else range(len(value))
        for key in keys[:3] if isinstance(value, list) or path == ("proofs",) else keys:
            yield from places(value[key], (*path, key))


def refused(document, match=None, errors=(InputError, ProofError)):
    text, start = document if isinstance(document, str) else json.dumps(document), time.process_time()
    with pytest.raises(errors, match=match) as caught:
        Certificate.from_json(text)
    assert time.process_time() - start < 10
    assert len(str(caught.value)) < 1000


def test_the_shipped_file_is_read_and_written_back_unchanged():
    assert json.loads(Certificate.from_json(shipped()).to_json()) == json.loads(shipped())


def test_every_truncation_is_refused():
    text = shipped().rstrip()
    for end in [*range(0, 700, 7), *random.Random(0).sample(range(len(text)), 40), len(text) - 1]:
        refused(text[:end], "truncated", InputError)


@pytest.mark.parametrize("seed", range(4))
def test_a_wrong_value_anywhere_gives_one_of_the_two_errors(seed):
    """Only the first proof is kept, so that no document is a valid certificate and each is read quickly."""
    rng, whole = random.Random(seed), json.loads(shipped())
    text = json.dumps(whole | {"proofs": dict(islice(whole["proofs"].items(), 1))})
    paths = list(places(json.loads(text)))[1:]
    for _ in range(100):
        parent = document = json.loads(text)
        part = rng.choice([key for key in document if key != "info"])
        *path, last = rng.choice([each for each in paths if each[0] == part])
        for key in path:
            parent = parent[key]
        if rng.random() < 0.15:
            del parent[last]
        else:
            parent[last] = rng.choice(ODD_VALUES)
        refused(document)


def test_a_changed_digit_of_a_proof_is_noticed():
    rng = random.Random(0)
    for _ in range(4):
        document = json.loads(shipped())
        row = rng.choice(rng.choice(rng.choice(list(document["proofs"].values()))["squares"])["gram"])
        row[0] = "1" + row[0]
        refused(document, errors=ProofError)


@pytest.mark.parametrize(
    ("make", "match"),
    [
        (lambda: " " * (limits.FILE_BYTES + 1), "larger"),
        (lambda: "[" * 100_000, "nested"),
        (lambda: "[" + "[]," * limits.LISTS + "[]]", "lists"),
        (lambda: "[" + "0," * (limits.VALUES + 1) + "0]", "values"),
        (lambda: '"" ' * (limits.VALUES + 1), "values"),
        (lambda: '"' + "\\" * 1_000_001, "not JSON"),
        (lambda: '{"version": ' + "9" * 100_000 + "}", "not JSON"),
        (lambda: '{"barrier": 1, "barrier": 2}', "twice"),
    ],
)
def test_oversized_text_is_refused(make, match):
    refused(make(), match, InputError)


def fractions(count, digits=12):
    """Short fractions whose common denominator is very long."""
    return [f"1/{10**digits + k}" for k in range(count)]


def dense(count, degree, coefficient="1"):
    return [[list(m), coefficient] for m in product(range(degree + 1), repeat=count) if sum(m) <= degree]


def square(basis, entries, factors=()):
    rows = [["2", *islice(entries, len(basis) - 1 - i)] for i in range(len(basis))]
    return {"factors": list(factors), "basis": basis, "gram": rows}


def blank(n, m=1, **problem):
    """A well-formed document for n integrators with dense axes, and no proofs."""
    names, zero = [f"x{i}" for i in range(n)], [0] * n
    axes = [["1" if i == j else "1/128" for j in range(n)] for i in range(n)]
    sets = {"safe": "x0 <= 1", "initial": "x0 <= 0"} | problem.pop("sets", {})
    inputs, rates = {f"u{k}": [-1, 1] for k in range(m)}, dict.fromkeys(names, "0")
    return json.loads(shipped()) | {
        "problem": {"states": names, "inputs": inputs, "dynamics": rates, "sets": sets} | problem,
        "model": {"box": [["-1", "1"]] * n, "field": [[]] * n, "channels": [], "remainder": ["0"] * n},
        "frame": {"origin": ["1/8"] * n, "axes": axes, "reach": "2"},
        "barrier": [[zero, "1"]],
        "controller": [[]] * m,
        "hold_axes": [[str(int(i == j)) for j in range(m)] for i in range(m)],
        "rounding": "1",
        **{"drift": [], "interior": [], "bounds": {}, "proofs": {}},
    }


def with_proof(document, squares, multiplier=None, name="box 0"):
    positive = square([[0] * len(document["problem"]["states"])], iter(()))
    return document | {"proofs": {name: {"squares": [positive, *squares], "multiplier": multiplier}}}


def coprime_coefficients():
    terms = dense(3, 50)
    return blank(3) | {"barrier": [[m, c] for (m, _), c in zip(terms, fractions(len(terms)), strict=True)]}


def coprime_gram():
    return with_proof(blank(2), [square([m for m, _ in dense(2, 22)], iter(fractions(40_000)))])


def coprime_squares():
    return with_proof(blank(2), [{"factors": [], "basis": [[0, 0]], "gram": [[c]]} for c in fractions(20_000, 50)])


def long_gram():
    entries = iter([f"1/{10**3900}", *["1"] * 125_000])
    return with_proof(blank(2), [square([m for m, _ in dense(2, 30)], entries)])


def many_products():
    product_of_four = square([[0, 0, 0]], iter(()), ["barrier"] * 4)
    return with_proof(blank(3) | {"barrier": dense(3, 16)}, [product_of_four] * 1000)


def long_multiplier():
    return with_proof(blank(6) | {"barrier": dense(6, 4)}, [], [[[60, 0, 0, 0, 0, 0], "1"]], "barrier at 0")


def steep_safe_set():
    return blank(20, sets={"safe": "x0^64 <= 1"})


def many_initial_inequalities():
    return blank(6, sets={"initial": [f"x0^16 <= {k + 1}" for k in range(900)]})


def long_axes():
    document, entries = blank(40), iter(fractions(1600, 300))
    document["frame"]["axes"] = [list(islice(entries, 40)) for _ in range(40)]
    return document


def long_box():
    document = blank(3, dynamics={"x0": "(x0 + x1 + x2)^50", "x1": "0", "x2": "0"})
    document["model"]["box"] = [["-1", f"{3**5000 + 1}/{3**5000}"]] * 3
    return document


def long_point():
    return blank(3) | {"barrier": dense(3, 40), "interior": [f"1/{base**3000}" for base in (3, 5, 7)]}


def deep_composition():
    document = blank(4, update={f"x{i}": "0" for i in range(4)})
    del document["problem"]["dynamics"]
    document["model"] |= {"field": [[[[*m, 0], c] for m, c in dense(4, 2, f"1/{3**600}")]] * 4, "remainder": ["1"] * 4}
    return document | {"barrier": dense(4, 20), "bounds": {"landing": []}}


def many_obligations():
    document = blank(6, 40, dt=0.1, noise={f"x{i}": 0.1 for i in range(6)})
    return document | {"controller": [[*dense(6, 1), [[12, 0, 0, 0, 0, 0], "1"]]] * 40}


def padded_problem():
    return blank(2, sets={"region": [0] * 1_000_000})


@pytest.mark.parametrize(
    "make",
    [
        *(coprime_coefficients, coprime_gram, coprime_squares, long_gram, many_products, long_multiplier),
        *(steep_safe_set, many_initial_inequalities, long_axes, long_box, long_point, deep_composition),
        *(many_obligations, padded_problem),
    ],
)
def test_a_small_file_cannot_ask_for_much_work(make):
    refused(make(), "limit", InputError)


def test_the_blank_document_is_itself_within_the_limits():
    refused(blank(20), "no proof", ProofError)
