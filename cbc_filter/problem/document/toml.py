"""Reads TOML as people save and type it."""

import codecs
import os
import re
import tomllib
from decimal import Decimal
from typing import Any

from cbc_filter.errors import InputError
from cbc_filter.problem import caps
from cbc_filter.problem.caps import require_at_most
from cbc_filter.problem.language.tokens import INVISIBLE, plain
from cbc_filter.problem.messages import shorten

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_PIECE = re.compile(
    r"(?P<comment>#[^\n]*)"
    r'''|(?P<string>"""(?:[^"\\]|\\[\s\S]?|"(?!""))*+(?:"{3,5})?|"(?:[^"\\\n]|\\.?)*+"?'''
    r"""|'''(?:[^']|'(?!''))*+(?:'{3,5})?|'[^'\n]*+'?)"""
    r"""|(?P<curly>[\u201c-\u201e\u2018\u2019\u00ab][^\u201c-\u201e\u2018\u2019\u00bb"\n]*+["\u201c-\u201e\u2018\u2019\u00bb]?)"""
    r"|(?P<key>[\w\u0300-\u036f]++(?=[^\S\n]*+=))"
    r"|[\w\u0300-\u036f]++|[^\S\n]++|[^\x00-\x7f]"
)


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The tables of a file in UTF-8, UTF-16 or UTF-32. Comments may be in any code page."""
    try:
        with open(path, "rb") as stream:
            data = stream.read(caps.FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the file ({error.strerror}). Check the path.") from None
    require_at_most(len(data), caps.FILE_BYTES, "the file's size in bytes", "Check that it is the right file.")
    return parse_toml(_decode(data))


def parse_toml(text: str) -> dict[str, Any]:
    require_at_most(len(text), caps.FILE_BYTES, "the text's length", "Check that it is the right text.")
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a\x00")
    if text.lstrip(INVISIBLE + " \n").startswith("{"):
        raise InputError("this is JSON, perhaps a certificate. Give a TOML file.")
    text = _PIECE.sub(_tidy, text)
    if stray := re.search(r"[\ud800-\udfff\x00]", text):
        line = text.count("\n", 0, stray.start()) + 1
        raise InputError(f"line {line} is not UTF-8 text, and its code page cannot be told. Save the file as UTF-8.")
    if re.search(rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{caps.NESTING}}}""", text):
        raise InputError(f"the nesting of keys is past the limit of {caps.NESTING}. Use plain keys.")
    try:
        return tomllib.loads(text, parse_float=_decimal)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text)) from None
    except RecursionError:
        raise InputError(f"the nesting is past the limit of {caps.NESTING}. Remove brackets.") from None
    except (ValueError, ArithmeticError):
        raise InputError(f"a number's length is past the limit of {caps.NUMBER_LENGTH}. Round it.") from None


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 8:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    if encoding is None:
        return data.decode("utf-8", "surrogateescape")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        raise InputError("the file is not text, or is cut short. Save it as UTF-8.") from None


def _tidy(piece: re.Match[str]) -> str:
    """Drop comments, and make TOML of curly quotes, Greek keys, typographic signs and unusual spaces."""
    text = piece.group()
    if piece.lastgroup == "comment":
        return ""
    if piece.lastgroup == "string":
        return text
    if piece.lastgroup == "curly":
        return f'"{text[1:-1]}"' if len(text) > 1 and text[-1] in '"\u201c\u201d\u201e\u2018\u2019\u00bb' else text
    if piece.lastgroup == "key":
        return text if text.isascii() else f'"{text}"'
    return " " if text.isspace() else plain(text)


def _decimal(text: str) -> float | str:
    """A float where its shortest decimal is the value written, and otherwise the text itself."""
    value = float(text)
    return value if Decimal(repr(value)) == Decimal(text) else text


def _explain(message: str, text: str) -> str:
    place = re.search(r" \(at line (\d+), column \d+\)$", message)
    if place is None:
        return f"not valid TOML: {shorten(message, 200)}. The file may be cut short: close every quote and bracket."
    line = text.split("\n")[int(place[1]) - 1].strip()
    bare = re.sub(r'"[^"]*"', '""', line)
    if line.startswith("```"):
        remedy = "Remove the Markdown fences."
    elif re.search("overwrite|twice", message):
        remedy = "State each key and each table once."
    elif re.search(r"=\s*[-+]?\d+,\d", bare):
        remedy = "Write decimals with a point, not a comma, and no separators, as in 1234.5."
    elif re.search(r"(?<!\d)\.\d|\d\.(?!\d)", bare):
        remedy = "Write a digit on both sides of a decimal point, as in 0.5."
    elif ";" in bare:
        remedy = "Separate the items of a list by commas, and end lines with no semicolon."
    else:
        remedy = 'Write key = value, with names and expressions in quotes, as in x = "2*v", and commas in lists.'
    return f"line {place[1]} is not valid TOML ({shorten(message[: place.start()])}): {shorten(line)}. {remedy}"
