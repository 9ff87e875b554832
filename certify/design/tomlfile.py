"""A TOML file with exact numbers and the line of every key."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

from certify.design.problems import printable
from certify.design.text import MAX_FILE_BYTES, Read, read_bytes, read_text
from certify.errors import InputError, Problem

MAX_NESTING = 16
_MAX_REREAD = 200_000  # Characters that are parsed again in search of more syntax errors.

_TOKEN = re.compile(
    r'''(?P<comment>\#[^\n]*)
    |(?P<string>"""(?:[^"\\]|\\.|"{1,2}(?!"))*+(?:"{3,5})? | \'\'\'(?:[^']|'{1,2}(?!'))*+(?:'{3,5})?
        | "(?:[^"\\\n]|\\[^\n])*+"? | '[^'\n]*+'?)
    |(?P<curly>[“„”][^"“„”\n]{0,1000}+["“”] | ‘[^‘’\n]{0,1000}+’)
    |(?P<word>[A-Za-z0-9_+-]+)
    |(?P<space>[ \t]+)
    |(?P<mark>.)''',
    re.VERBOSE | re.DOTALL,
)
# What word processors and web pages put in place of TOML's own characters.
_TYPOGRAPHY = {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u3000": " "}
_INVISIBLE = "\u200b\ufeff"
_FENCE = re.compile(r"\A```[a-z]*(?=\n)|(?<=\n)```\n*\Z")  # Copied along with an example.
_POSITION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")
_ASSIGNMENT = re.compile(r"\s*([^=#\[]*?)\s*=\s*([^#]*)")


@dataclass(frozen=True)
class TomlFile:
    """`data` is what `tomllib` gives, with each float as an exact `Decimal`."""

    path: Path
    text: str  # Decoded, and valid TOML.
    data: dict[str, Any]
    lines: Mapping[str, int]  # By dotted key.
    read: Read | None = None

    def line(self, field: str) -> int:
        """The line of a dotted key or, for one that is absent, of the nearest table round it."""
        while field and field not in self.lines:
            field = field.rpartition(".")[0]
        return self.lines.get(field, 1)

    def beside(self, name: str) -> Path:
        """The path of a file that this one names. Windows separators are understood."""
        return self.path.parent / name.replace("\\", "/")

    def read_bytes(self, path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
        """Another file, from the place where this one was read: the disk or a git commit."""
        return read_bytes(path, self.read, limit)


class BrokenTomlError(InputError):
    """Syntax errors. `mended` is the file with the bad values emptied, to find more problems in."""

    mended: TomlFile | None = None


def read_toml(path: Path, read: Read | None = None) -> TomlFile:
    text = _TOKEN.sub(_plain, _FENCE.sub("", read_text(path, read)))
    problems: list[Problem] = []
    file = None
    while file is None:
        lines = _key_lines(text, path)
        try:
            file = TomlFile(path, text, tomllib.loads(text, parse_float=_decimal), lines, read)
        except tomllib.TOMLDecodeError as error:
            rows = text.rstrip("\n").split("\n")
            problem = _syntax_problem(str(error), rows, lines, path)
            if any(earlier.line == problem.line for earlier in problems):
                break
            problems.append(problem)
            if len(problems) * len(text) > _MAX_REREAD:
                break
            text = _mend(rows, (problem.line or 1) - 1, "given twice" in problem.message)
    if file and not problems:
        return file
    broken = BrokenTomlError(*problems)
    broken.mended = file
    raise broken


def _mend(rows: list[str], index: int, drop: bool) -> str:
    """The text with the value on one row emptied, or with that row dropped."""
    if assignment := _ASSIGNMENT.match(rows[index][:200]):
        rows[index] = "" if drop else f'{assignment[1]} = ""'
    return "\n".join(rows)


def _decimal(text: str) -> Decimal | str:
    try:
        return Decimal(text)
    except InvalidOperation:  # An enormous exponent: the reader of the field refuses it.
        return text


def _plain(token: re.Match[str]) -> str:
    """Outside strings and comments, typographic characters become the plain ones."""
    text = token[0]
    if token.lastgroup == "curly":
        return f'"{text[1:-1]}"'
    if token.lastgroup == "mark":
        return "" if text in _INVISIBLE else _TYPOGRAPHY.get(text, text)
    return text


def _key_lines(text: str, path: Path) -> dict[str, int]:
    """Find the line of each key, and refuse nesting that would overwhelm the parser."""
    lines: dict[str, int] = {}
    table: list[str] = []  # The current [table].
    key: list[str] = []  # The key that is being read, or whose value is.
    around: list[tuple[str, list[str]]] = []  # Each open bracket, with the key that it belongs to.
    line, in_key = 1, True

    def note(parts: list[str]) -> None:
        for end in range(1, len(parts) + 1):
            lines.setdefault(".".join(parts[:end]), line)

    for match in _TOKEN.finditer(text):
        kind, token = match.lastgroup, match[0]
        if kind in ("word", "string") and in_key:
            key = [*key, token.strip("\"'")[:200]]
        elif token == "=" and in_key:
            note(key)
            in_key = False
        elif token == "[" and in_key and not around:
            table = key = []
        elif token == "]" and in_key and not around:
            table = key
            note(table)
        elif token in ("[", "{"):
            around.append((token, key))
            in_key = token == "{"
        elif token in ("]", "}") and around:
            key, in_key = around.pop()[1], False
        elif token == "," and around:
            key, in_key = around[-1][1], around[-1][0] == "{"
        elif token == "\n" and not around:
            key, in_key = table, True
        if len(around) > MAX_NESTING or len(key) > MAX_NESTING:
            message = f"not valid TOML, or nested deeper than the limit of {MAX_NESTING}"
            raise InputError(Problem(message, str(path), line))
        if kind == "word" and len(token) > 1000:
            raise InputError(Problem("a key or number is too long", str(path), line))
        line += token.count("\n")
    return lines


def _syntax_problem(message: str, rows: list[str], lines: Mapping[str, int], path: Path) -> Problem:
    position = _POSITION.search(message)
    line = min(int(position[1]), len(rows)) if position and position[1] else len(rows)
    cause = printable(_POSITION.sub("", message))
    if cause == "Unclosed array":  # Noticed on a later line than the one that opens it.
        line = max((start for start in lines.values() if start <= line), default=line)
        cause = "a comma or a closing ] is missing in this list"
    field = next((printable(key) for key in reversed(list(lines)) if lines[key] == line), None)
    if assignment := _ASSIGNMENT.match(rows[line - 1][:200]):
        cause = _hint(cause, assignment[1], assignment[2].strip()) or cause
    shown = printable(rows[line - 1].expandtabs(1))
    return Problem(f"not valid TOML: {cause}\n    {shown}", str(path), line, field)


def _hint(cause: str, key: str, value: str) -> str | None:
    if cause.startswith("Cannot overwrite"):
        return f"{printable(key)} is given twice"
    if cause == r"Illegal character '\n'":
        return "the closing quote is missing"
    if not value:
        return "the value is missing"
    if re.fullmatch(r"[-+]?[0-9]+(,[0-9]+)+", value):
        return "write a decimal point, and no comma between thousands"
    if cause.startswith(("Unescaped", "Invalid hex")):
        return "a backslash in double quotes is an escape; use single quotes round the text"
    if not re.search(r"""["'\[{]""", value) and re.fullmatch(r"[\w.-]+", key, re.ASCII):
        return f'text, and a number with a unit, go in quotes: {key} = "{printable(value)}"'
    return None
