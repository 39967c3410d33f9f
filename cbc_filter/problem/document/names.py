"""The names that a problem declares, and the expressions written with them."""

from collections.abc import Iterable
from fractions import Fraction
from graphlib import CycleError, TopologicalSorter
from typing import Any

import sympy

from cbc_filter.errors import InputError
from cbc_filter.problem import caps
from cbc_filter.problem.caps import require_at_most
from cbc_filter.problem.equations import Step
from cbc_filter.problem.language.parser import Parser, Requirement, Scope
from cbc_filter.problem.language.tokens import is_name, name_key, plain
from cbc_filter.problem.messages import located, quote, shorten


class Names:
    """With `shared`, a definition becomes a step and its name a symbol. Without, it is written out where it is used."""

    def __init__(self, shared: bool) -> None:
        self.scope = Scope()
        self.homes: dict[str, str] = {}  # the table that declares each name, by `name_key`
        self.steps: list[Step] = []
        self.requirements: dict[Requirement, str] = {}  # with the key that states each
        self._shared = shared
        self._variables: dict[sympy.Symbol, frozenset[str]] = {}  # on which each symbol depends
        self._nodes = self._work = 0

    def declare(self, text: Any, home: str) -> str:
        name = plain(text).strip() if isinstance(text, str) else str(text)
        if not is_name(name):
            raise InputError(
                f"{home}: {quote(name)} cannot be a name. Give each name its own quotes, start it with a letter, "
                f"and use up to {caps.NAME_LENGTH} letters, digits and underscores."
            )
        if (key := name_key(name)) in self.homes:
            raise InputError(f"{home}: {quote(name)} is already declared in {self.homes[key]}. Rename one of the two.")
        self.homes[key] = home
        require_at_most(len(self.homes), caps.NAMES, "the number of names", "Use a smaller model.")
        return name

    def variable(self, text: Any, home: str) -> str:
        name = self.declare(text, home)
        self.scope.values[name_key(name)] = symbol = sympy.Symbol(name)
        self._variables[symbol] = frozenset([name])
        return name

    def define(self, entries: Iterable[tuple[str, str, Any]]) -> None:
        """Give each (name, place, text) its value, in whatever order they come."""
        parsers = {}
        for name, place, text in entries:
            with located(place):
                parsers[name_key(name)] = name, place, self.parser(text)
        uses = {key: [used for used in parser.names() if used in parsers] for key, (*_, parser) in parsers.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            raise InputError(
                f"{parsers[cycle[0]][1]}: it is defined by itself ({shorten(' -> '.join(cycle))}). Break the circle."
            ) from None
        for key in order:
            name, place, parser = parsers[key]
            with located(place):
                value = parser.expression()
                self.scope.values[key] = self._step(name, value) if self._shared and value.args else value
            self.note(parser, place)

    def _step(self, name: str, value: sympy.Expr) -> sympy.Symbol:
        self.count(value)
        self.steps.append((symbol := sympy.Symbol(name), value))
        self._variables[symbol] = self.variables(value)
        return symbol

    def parser(self, value: Any) -> Parser:
        if isinstance(value, list | dict):
            raise InputError("expected one number or expression. Remove the brackets, and write decimals with a point.")
        return Parser(str(value), self.scope)

    def note(self, parser: Parser, place: str) -> None:
        self.requirements |= dict.fromkeys(parser.requirements, place)

    def expression(self, value: Any, place: str) -> sympy.Expr:
        parser = self.parser(value)
        self.count(expression := parser.expression())
        self.note(parser, place)
        return expression

    def constant(self, value: Any) -> Fraction:
        number = self.parser(value).expression()
        if not number.is_Rational:
            raise InputError(f"{quote(str(value))} is not constant. Use only numbers and fixed parameters here.")
        return Fraction(number.p, number.q)

    def count(self, expression: sympy.Expr) -> None:
        size = self.scope.gauge(expression)
        self._nodes, self._work = self._nodes + size.nodes, self._work + size.work
        require_at_most(self._work, caps.WORK, "the work of multiplying the problem out", "Simplify it.")
        require_at_most(self._nodes, caps.NODES, "the problem's size", "Simplify it.")

    def variables(self, expression: sympy.Expr) -> frozenset[str]:
        return frozenset().union(*(self._variables[symbol] for symbol in self.scope.gauge(expression).symbols))

    def require_only(self, expression: sympy.Expr, text: str, variables: Iterable[str], kind: str) -> None:
        if foreign := sorted(self.variables(expression) - set(variables)):
            raise InputError(f"{quote(text)} uses {foreign[0]}. Use only {kind} and fixed parameters here.")
