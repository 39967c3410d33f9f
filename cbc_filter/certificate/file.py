"""The certificate's JSON form, which docs/certificate-format.md describes. Reading checks types and sizes only."""

import json
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from flint import fmpq, fmpz

from cbc_filter.algebra.exact import Monomial, Poly, ring, terms
from cbc_filter.certificate import limits
from cbc_filter.certificate.claim import Claim, Frame, Matrix, Model, Vector
from cbc_filter.certificate.proof import Proof, Square
from cbc_filter.errors import InputError
from cbc_filter.problem import Problem, caps

FORMAT = "cbc-filter certificate"
VERSION = 1
T = TypeVar("T")
_NUMBER = re.compile(r"(-?[0-9]+)(?:/([1-9][0-9]*))?")
_SHORT = 600  # digits that Python's int reads quickly, and under any setting of its limit
_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)


def encode(problem: Problem, claim: Claim, proofs: Mapping[str, Proof], info: Mapping[str, Any]) -> str:
    model, frame = claim.model, claim.frame
    document = {
        "format": FORMAT,
        "version": VERSION,
        "problem": problem.to_dict(),
        "info": dict(info),
        "model": {"box": model.box, "field": model.field, "channels": model.channels, "remainder": model.remainder},
        "frame": {"origin": frame.origin, "axes": frame.axes, "reach": frame.reach},
        "barrier": claim.barrier,
        "controller": claim.controller,
        "drift": claim.drift,
        "rounding": claim.rounding,
        "hold_axes": claim.hold_axes,
        "interior": claim.interior,
        "bounds": dict(claim.bounds),
    }
    lines = [f"{json.dumps(key)}: {_dump(value)}" for key, value in document.items()]
    entries = ",\n".join(f"  {json.dumps(name)}: {_dump(proof)}" for name, proof in proofs.items())
    return "{\n" + ",\n".join([*lines, '"proofs": {\n' + entries + "\n}"]) + "\n}\n"


def _dump(value: Any) -> str:
    return json.dumps(value, default=_plain, separators=(",", ":"))


def _plain(value: Any) -> Any:
    if isinstance(value, fmpq):
        return str(value)
    if isinstance(value, Proof):
        return {"squares": value.squares, "multiplier": value.multiplier}
    if isinstance(value, Square):
        return {"factors": value.factors, "basis": value.basis, "gram": value.gram}
    return list(terms(value).items())


def decode(text: str) -> tuple[Problem, Claim, dict[str, Proof], dict[str, Any]]:
    """Raises `InputError`, naming the place, for anything but a well-formed certificate."""
    document = _parse(text)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError("this JSON is not a cbc-filter certificate. Make one with `cbc-filter synthesize`.")
    root = _Node(document, "", limits.Budget())
    version = root["version"].of(int)
    if version != VERSION:
        if version > VERSION:
            raise InputError(
                f"the certificate has the newer format version {version}, and this release reads up to {VERSION}. "
                "Upgrade cbc-filter."
            )
        raise root["version"].wrong("a format version that exists")
    if len(json.dumps(root["problem"].of(dict), ensure_ascii=False)) > 2 * caps.FILE_BYTES:
        raise root["problem"].wrong("within the limit on the size of a problem")
    problem = Problem.from_dict(root["problem"].value)
    n, m = len(problem.states), len(problem.inputs)
    model, frame = root["model"], root["frame"]
    claim = Claim(
        model=Model(
            box=model["box"].each(_Node.interval),
            field=model["field"].polys(n + m),
            channels=model["channels"].each(lambda channel: channel.polys(n + m)),
            remainder=model["remainder"].vector(),
        ),
        frame=Frame(frame["origin"].vector(), frame["axes"].matrix(), frame["reach"].number()),
        barrier=root["barrier"].poly(n),
        controller=root["controller"].polys(n),
        drift=root["drift"].polys(n),
        rounding=root["rounding"].number(),
        hold_axes=root["hold_axes"].matrix(),
        interior=root["interior"].vector(),
        bounds={name: root["bounds"][name].poly(n) for name in root["bounds"].of(dict)},
    )
    proofs = {name: root["proofs"][name].proof(n) for name in root["proofs"].of(dict)}
    return problem, claim, proofs, root["info"].of(dict)


def _parse(text: str) -> Any:
    if len(text) > limits.FILE_BYTES:
        raise InputError(f"the certificate is larger than the limit of {limits.FILE_BYTES // 2**20} MiB")
    if max(text.count(","), text.count('"') // 2) > limits.VALUES:
        raise InputError(f"the certificate has more than the limit of {limits.VALUES} values")
    codes = np.frombuffer(_STRING.sub("", text).encode(errors="replace"), np.uint8) | 0x20  # folds [ ] onto { }
    brackets = codes[(codes == ord("{")) | (codes == ord("}"))]
    steps = np.where(brackets[: 2 * limits.LISTS] == ord("{"), np.int8(1), np.int8(-1))
    depth = np.cumsum(steps, dtype=np.int32)
    if depth.max(initial=0) > limits.NESTING:
        raise InputError(f"the certificate is nested deeper than the limit of {limits.NESTING} levels")
    if len(brackets) > 2 * limits.LISTS:
        raise InputError(f"the certificate has more than the limit of {limits.LISTS} lists and objects")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except ValueError as error:
        if not text.strip() or (text.lstrip().startswith("{") and depth[-1] > 0):
            raise InputError("the certificate is truncated. Copy it again, or synthesize it again.") from error
        raise InputError(f"a certificate is a JSON file, and this is not JSON: {error}") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"the certificate is damaged: the key {key[:80]!r} appears twice")
        table[key] = value
    return table


def _fraction(match: re.Match[str]) -> fmpq:
    top, bottom = match.groups("1")
    return fmpq(int(top), int(bottom)) if match.end() < _SHORT else fmpq(fmpz(top), fmpz(bottom))


class _Node:
    """A JSON value that knows where it stands."""

    def __init__(self, value: Any, path: str, budget: limits.Budget) -> None:
        self.value, self.path, self.budget = value, path, budget

    def wrong(self, expected: str) -> InputError:
        place = self.path.lstrip(".")[:200]
        return InputError(f"the certificate is damaged: {place!r} must be {expected}. Synthesize it again.")

    def of(self, kind: type) -> Any:
        if type(self.value) is not kind:
            raise self.wrong({dict: "an object", list: "a list", str: "text", int: "a whole number"}[kind])
        return self.value

    def __getitem__(self, key: str) -> "_Node":
        child = _Node(self.of(dict).get(key), f"{self.path}.{key[:200]}", self.budget)
        if key not in self.value:
            raise child.wrong("present")
        return child

    def each(self, read: Callable[["_Node"], T], most: int = limits.TERMS) -> tuple[T, ...]:
        if len(self.of(list)) > most:
            raise self.wrong(f"within the limit of {most} entries")
        return tuple(read(_Node(value, f"{self.path}[{i}]", self.budget)) for i, value in enumerate(self.value))

    def pair(self) -> tuple["_Node", "_Node"]:
        if len(self.of(list)) != 2:
            raise self.wrong("a pair")
        first, second = self.each(lambda node: node)
        return first, second

    def number(self) -> fmpq:
        if len(self.of(str)) > limits.NUMBER_CHARACTERS:
            raise self.wrong(f"within the limit of {limits.NUMBER_CHARACTERS} characters")
        if not (match := _NUMBER.fullmatch(self.value)):
            raise self.wrong('a fraction such as "-3/8"')
        return _fraction(match)

    def interval(self) -> tuple[fmpq, fmpq]:
        low, high = self.pair()
        return low.number(), high.number()

    def vector(self) -> Vector:
        """Most of a file is vectors, so a good one is read without a node for each entry."""
        if len(self.of(list)) <= limits.GRAM_ROWS:
            texts = (text for text in self.value if type(text) is str and len(text) <= limits.NUMBER_CHARACTERS)
            numbers = tuple(_fraction(match) for match in map(_NUMBER.fullmatch, texts) if match)
            if len(numbers) == len(self.value):
                return numbers
        return self.each(_Node.number, limits.GRAM_ROWS)

    def matrix(self) -> Matrix:
        return self.each(_Node.vector, limits.GRAM_ROWS)

    def monomial(self, count: int) -> Monomial:
        powers = self.of(list)
        if len(powers) != count or any(type(p) is not int or p < 0 for p in powers) or sum(powers) > limits.DEGREE:
            raise self.wrong(f"{count} exponents within the limit of degree {limits.DEGREE}")
        return tuple(powers)

    def poly(self, count: int) -> Poly:
        pairs = self.each(_Node.pair)
        table = {powers.monomial(count): coefficient.number() for powers, coefficient in pairs}
        if len(table) != len(pairs):
            raise self.wrong("a polynomial that lists each monomial once")
        bits = limits.bits(table.values())  # all are stored over one denominator, and rescaled whenever it grows
        self.budget.spend(repr(self.path[1:200]), bits, len(table) * min(len(table), bits) / 8, len(table))
        return ring(count).from_dict(table)

    def polys(self, count: int) -> tuple[Poly, ...]:
        return self.each(lambda node: node.poly(count))

    def square(self, count: int) -> Square:
        basis = self["basis"].each(lambda node: node.monomial(count), limits.GRAM_ROWS)
        gram = self["gram"].matrix()
        if not basis or [len(row) for row in gram] != list(range(len(basis), 0, -1)):
            raise self["gram"].wrong("the upper triangle of a matrix with one row per monomial of its basis")
        return Square(self["factors"].each(lambda node: node.of(str), limits.FACTORS), basis, gram)

    def proof(self, count: int) -> Proof:
        multiplier = self["multiplier"]
        squares = self["squares"].each(lambda node: node.square(count))
        return Proof(squares, None if multiplier.value is None else multiplier.poly(count))
