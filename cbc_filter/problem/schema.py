"""Gives the tables of a problem file their meaning, and refuses what is malformed. Nothing here is numeric."""

from collections.abc import Iterable
from fractions import Fraction
from functools import cache
from graphlib import CycleError, TopologicalSorter
from types import MappingProxyType
from typing import Any, TypeAlias

import sympy

from cbc_filter.errors import InputError
from cbc_filter.problem import limits
from cbc_filter.problem.inequalities import Inequality, inequalities
from cbc_filter.problem.limits import require_at_most
from cbc_filter.problem.messages import located, quote, shorten, suggest
from cbc_filter.problem.parser import Parser, Requirement, Scope
from cbc_filter.problem.tokens import is_name, name_key, plain

Interval: TypeAlias = tuple[Fraction, Fraction]

_TABLES = ("inputs", "disturbances", "parameters", "definitions", "noise", "dynamics", "update", "sets")
_TOP_KEYS = ("name", "states", "dt")
_SETS = ("safe", "initial", "region", "input")


def interpret(document: Any) -> dict[str, Any]:
    """The fields of the `Problem` that `document`, made of plain data, states."""
    if not isinstance(document, dict):
        raise InputError("a problem must be a table of keys and values. Start from an example file.")
    return _Reader(document).fields()


class _Reader:
    def __init__(self, document: dict[str, Any]) -> None:
        self.document = document
        self.scope = Scope()
        self.homes: dict[str, str] = {}
        self.requirements: dict[Requirement, str] = {}
        self.nodes = self.work = 0
        _refuse_unknown(document, (*_TOP_KEYS, *_TABLES), "key")
        self.tables = {key: document.get(key, {}) for key in _TABLES}
        for key, table in self.tables.items():
            if not isinstance(table, dict):
                raise InputError(f"{key}: expected a table. Write [{key}] on a line, then one name = value a line.")

    def fields(self) -> dict[str, Any]:
        name = self.document.get("name", "problem")
        if not isinstance(name, str) or not name.isprintable() or len(name) > 255:
            raise InputError("name: expected one short line of text. Put it in quotes, or leave it out.")
        states = self.states()
        ranges = {
            table: {
                self.variable(key, table): value
                for key, value in self.tables[table].items()
                if table != "parameters" or isinstance(value, list)
            }
            for table in ("inputs", "disturbances", "parameters")
        }
        self.define()
        inputs = self.intervals(ranges["inputs"], "inputs")
        if not inputs:
            raise InputError("inputs: none are stated. Add [inputs] with a line such as u = [-1, 1].")
        uncertain = self.intervals(ranges["disturbances"], "disturbances")
        uncertain |= self.intervals(ranges["parameters"], "parameters")
        for what, names in (("inputs", inputs), ("disturbances", uncertain)):
            require_at_most(len(names), limits.VARIABLES, f"the number of {what}", "Use a smaller model.")
        with located("sets"):
            _refuse_unknown(self.tables["sets"], _SETS, "set")
        return {
            "name": name,
            "states": states,
            "inputs": MappingProxyType(inputs),
            "disturbances": MappingProxyType(uncertain),
            "noise": self.noise(states),
            "dynamics": self.dynamics(states, inputs),
            "discrete": "update" in self.document,
            "dt": self.period(),
            "safe": self.inequalities("safe", states),
            "initial": self.inequalities("initial", states),
            "region": self.inequalities("region", states),
            "input_set": self.inequalities("input", inputs),
            "_names": self.scope.values,
            "_requirements": self.requirements,
        }

    def declare(self, text: Any, home: str) -> str:
        name = plain(text).strip() if isinstance(text, str) else str(text)
        if not is_name(name):
            raise InputError(
                f"{home}: {quote(name)} cannot be a name. Give each name its own quotes, start it with a letter, "
                f"and use up to {limits.NAME_LENGTH} letters, digits and underscores."
            )
        if (key := name_key(name)) in self.homes:
            raise InputError(f"{home}: {quote(name)} is already declared in {self.homes[key]}. Rename one of the two.")
        self.homes[key] = home
        require_at_most(len(self.homes), limits.NAMES, "the number of names", "Use a smaller model.")
        return name

    def variable(self, text: Any, home: str) -> str:
        name = self.declare(text, home)
        self.scope.values[name_key(name)] = sympy.Symbol(name)
        return name

    def states(self) -> tuple[str, ...]:
        names = _listed(self.document.get("states", []))
        if not names:
            raise InputError('states: none are stated. Put states = ["x", "v"] at the top, above every [table].')
        require_at_most(len(names), limits.VARIABLES, "the number of states", "Use a smaller model.")
        return tuple(self.variable(name, "states") for name in names)

    def define(self) -> None:
        """Give every fixed parameter and definition its value, in whatever order they were written."""
        parsers = {}
        for table in ("parameters", "definitions"):
            for text, value in self.tables[table].items():
                if table == "definitions" or not isinstance(value, list):
                    name = self.declare(text, table)
                    with located(place := f"{table}.{name}"):
                        parsers[name_key(name)] = place, self.parser(value)
        if "dt" in self.document and "dt" not in self.homes:
            with located("dt"):
                parsers["dt"] = "dt", self.parser(self.document["dt"])
        uses = {key: [used for used in parser.names() if used in parsers] for key, (_, parser) in parsers.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            raise InputError(
                f"{parsers[cycle[0]][0]}: it is defined by itself ({shorten(' -> '.join(cycle))}). Break the circle."
            ) from None
        for key in order:
            place, parser = parsers[key]
            with located(place):
                self.scope.values[key] = parser.expression()
            self.requirements |= dict.fromkeys(parser.requirements, place)

    def parser(self, value: Any) -> Parser:
        if isinstance(value, list | dict):
            raise InputError("expected one number or expression. Remove the brackets, and write decimals with a point.")
        return Parser(str(value), self.scope)

    def constant(self, value: Any) -> Fraction:
        number = self.parser(value).expression()
        if not number.is_Rational:
            raise InputError(f"{quote(str(value))} is not constant. Use only numbers and fixed parameters here.")
        return Fraction(number.p, number.q)

    def count(self, expression: sympy.Expr) -> None:
        size = self.scope.gauge(expression)
        self.nodes, self.work = self.nodes + size.nodes, self.work + size.work
        require_at_most(self.work, limits.WORK, "the work of multiplying the problem out", "Simplify it.")
        require_at_most(self.nodes, limits.NODES, "the problem's size, with definitions written out,", "Simplify it.")

    def intervals(self, table: dict[str, Any], home: str) -> dict[str, Interval]:
        found = {}
        for name, pair in table.items():
            with located(f"{home}.{name}"):
                if not isinstance(pair, list) or len(pair) != 2:
                    remedy = "Write decimals with a point, not a comma" if len(_listed(pair)) > 2 else "Give both"
                    hint = " dt belongs at the top of the file, above every [table]." if name == "dt" else ""
                    raise InputError(f"expected two limits, [low, high]. {remedy}, as in [-2.5, 2.5].{hint}")
                low, high = map(self.constant, pair)
                if low > high:
                    raise InputError(f"the limits are reversed. Write [{shorten(f'{pair[1]}, {pair[0]}')}].")
                if low == high and home == "inputs":
                    raise InputError("the limits are equal. Widen them, or move the constant to [parameters].")
                found[name] = low, high
        return found

    def period(self) -> Fraction | None:
        if "dt" not in self.document:
            if self.homes.get("dt") == "parameters" and "update" not in self.document and not self.mentions("dt"):
                raise InputError("parameters.dt: it is never used. For a period, put dt above every [table].")
            return None
        with located("dt"):
            if (dt := self.constant(self.document["dt"])) <= 0:
                raise InputError("the period must be positive. Give it in seconds, or leave it out.")
        return dt

    def mentions(self, key: str) -> bool:
        texts = (value for table in self.tables.values() for value in table.values() if isinstance(value, str))
        return any(key in text for text in texts)

    def by_state(self, table: str, states: tuple[str, ...]) -> dict[str, Any]:
        spelling = {name_key(state): state for state in states}
        entries = {name_key(plain(key).strip()): value for key, value in self.tables[table].items()}
        with located(table):
            if len(entries) < len(self.tables[table]):
                raise InputError("a state is given twice. Remove one of the lines.")
            _refuse_unknown(entries, spelling, "state")
        return {spelling[key]: value for key, value in entries.items()}

    def noise(self, states: tuple[str, ...]) -> tuple[Fraction, ...]:
        bounds = dict.fromkeys(states, Fraction(0))
        for state, value in self.by_state("noise", states).items():
            with located(f"noise.{state}"):
                bounds[state] = self.constant(value)
                if bounds[state] < 0:
                    raise InputError("the bound is negative. Give the largest size of the measurement's error.")
        return tuple(bounds.values())

    def dynamics(self, states: tuple[str, ...], inputs: Iterable[str]) -> tuple[sympy.Expr, ...]:
        if ("dynamics" in self.document) == ("update" in self.document):
            raise InputError("give exactly one of [dynamics], for derivatives, and [update], for the next state.")
        table = "update" if "update" in self.document else "dynamics"
        entries, found = self.by_state(table, states), []
        for state in states:
            with located(place := f"{table}.{state}"):
                if state not in entries:
                    raise InputError(f'it is missing. Add a line {state} = "..." under [{table}].')
                parser = self.parser(entries[state])
                found.append(parser.expression())
                self.count(found[-1])
                self.requirements |= dict.fromkeys(parser.requirements, place)
                _require_affine(found[-1], inputs, "Make the nonlinear term the input, or make the input a state.")
        return tuple(found)

    def inequalities(self, key: str, variables: Iterable[str]) -> tuple[Inequality, ...]:
        found: list[Inequality] = []
        with located(place := f"sets.{key}"):
            for line in _listed(self.tables["sets"].get(key, [])):
                parser = self.parser(line)
                for comparison in parser.comparisons():
                    if comparison.relation == "==" and key != "initial":
                        raise InputError(f"{quote(comparison.text)} leaves the set no interior. Use <= or >=.")
                    for inequality in inequalities(comparison, self.scope.gauge):
                        self.count(inequality.expression)
                        self.require_only(inequality, variables, "inputs" if key == "input" else "states")
                        found.append(inequality)
                    require_at_most(len(found), limits.INEQUALITIES, "the number of inequalities", "Use fewer.")
                self.requirements |= dict.fromkeys(parser.requirements, place)
            if not found and key in ("safe", "initial"):
                raise InputError(f'it is missing, or bounds no state. Under [sets], add {key} = ["-1 <= x <= 1"].')
        return tuple(found)

    def require_only(self, inequality: Inequality, variables: Iterable[str], kind: str) -> None:
        size = self.scope.gauge(inequality.expression)
        if foreign := sorted({symbol.name for symbol in size.symbols} - set(variables)):
            raise InputError(f"{quote(inequality.text)} uses {foreign[0]}. Use only {kind} and fixed parameters here.")
        if kind == "inputs" and size.degree > 1:
            raise InputError(f"{quote(inequality.text)} is not linear. Use a polytope that lies inside that set.")


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _refuse_unknown(keys: Iterable[str], known: Iterable[str], what: str) -> None:
    for key in keys:
        if key in known:
            continue
        if key in _TOP_KEYS:
            remedy = "Move it to the top of the file, above every [table]."
        else:
            remedy = "Move it under [sets]." if key in _SETS[:3] else suggest(key, known)
        raise InputError(f"unknown {what} {quote(key)}. {remedy}")


def _require_affine(expression: sympy.Expr, inputs: Iterable[str], remedy: str) -> None:
    symbols = set(map(sympy.Symbol, inputs))

    @cache
    def depends(part: sympy.Expr) -> bool:
        count = sum(depends(argument) for argument in part.args)
        if count > (1 if part.is_Mul else 0) and not part.is_Add:
            raise InputError(f"it is not affine in the inputs, because of {shorten(str(part))}. {remedy}")
        return count > 0 or part in symbols

    depends(expression)
