"""Arithmetic that writes itself down as definitions. Constants fold, zeros vanish, and a repeat is written once."""

import re
from typing import Any, TypeAlias

import numpy as np

from cbc_filter.robots.naming import Namer

DIGITS = 12
_CANCELLED = 1e-11  # a sum that is this small beside its terms is zero

Product: TypeAlias = tuple[str, ...]  # of up to two names


class Value:
    """A sum of weighted products. It takes part in NumPy's arithmetic as an element of an object array."""

    def __init__(self, sheet: "Sheet", terms: dict[Product, float]) -> None:
        self.sheet, self.terms = sheet, terms

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        terms = dict(self.terms)
        for product, weight in _terms(other).items():
            terms[product] = terms.get(product, 0.0) + weight
            if abs(terms[product]) <= _CANCELLED * abs(weight):
                del terms[product]
        return Value(self.sheet, terms) if terms.keys() - {()} else terms.get((), 0.0)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if not isinstance(other, Value):
            return Value(self.sheet, {key: weight * other for key, weight in self.terms.items()}) if other else 0.0
        (first, a), (second, b) = self.sheet.single(self), self.sheet.single(other)
        return Value(self.sheet, {tuple(sorted((first, second))): a * b})

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other


def _terms(value: Any) -> dict[Product, float]:
    return value.terms if isinstance(value, Value) else {(): float(value)} if value else {}


def number(value: float) -> str:
    return f"{value + 0.0:.{DIGITS}g}"


def text(value: Any) -> str:
    """A `Value` or a number in the syntax of a problem file."""
    parts = []
    for product, weight in sorted(_terms(value).items(), key=lambda term: (not term[0], term[0])):
        factors = [f"{product[0]}^2"] if len(product) == 2 and product[0] == product[1] else list(product)
        size = number(abs(weight))
        parts += ["-" if weight < 0 else "+", "*".join(factors if size == "1" and factors else [size, *factors])]
    return (parts[0].strip("+") + " ".join(parts[1:])) if parts else "0"


class Sheet:
    """The definitions written so far, each after those that it uses."""

    def __init__(self, namer: Namer) -> None:
        self._namer = namer
        self._names: dict[str, str] = {}  # by their text
        self._aliases: dict[str, str] = {}

    def variable(self, name: str) -> Value:
        return Value(self, {(name,): 1.0})

    def define(self, formula: str, wish: str) -> Value:
        if formula not in self._names:
            self._names[formula] = self._namer(wish)
        return self.variable(self._names[formula])

    def alias(self, name: str, value: Any) -> None:
        """Define exactly `name`, which the caller has reserved."""
        self._aliases[name] = text(value)

    def single(self, value: Value, wish: str = "") -> tuple[str, float]:
        """(name, weight) with the same value, after writing `value` down if it is more than that."""
        (product, weight), *others = value.terms.items()
        if len(product) == 1 and not others:
            return product[0], weight
        if opposite := self._names.get(text(-value)):
            return opposite, -1.0
        [(name,)] = self.define(text(value), wish or f"part{len(self._names)}").terms
        return name, 1.0

    def keep(self, value: Any, wish: str) -> Any:
        """Write down a value, or each entry of a vector or matrix, so that later uses share it."""
        if isinstance(value, np.ndarray):
            kept = np.empty(value.shape, object)
            for index in np.ndindex(value.shape):
                kept[index] = self.keep(value[index], f"{wish}_{''.join('xyz'[axis] for axis in index)}")
            return kept
        if not isinstance(value, Value):
            return float(value)
        name, weight = self.single(value, wish)
        return Value(self, {(name,): weight})

    def definitions(self, users: list[str]) -> dict[str, str]:
        """The definitions on which the texts `users` depend."""
        formulas = {name: formula for formula, name in self._names.items()} | self._aliases
        needed = set(_words(" ".join(users)))
        for name, formula in reversed(formulas.items()):
            if name in needed:
                needed.update(_words(formula))
        return {name: formula for name, formula in formulas.items() if name in needed}


def _words(formula: str) -> list[str]:
    return re.findall(r"[\w\u0300-\u036f]+", formula)
