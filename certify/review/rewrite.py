"""Put values back into a design file, changing their digits and no other byte."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

from certify.design import fingerprint, load_design
from certify.design.quantities import read_number
from certify.design.schema import Design
from certify.design.text import decode, read_bytes
from certify.errors import InputError, Problem
from certify.files import write_atomically
from certify.rounding import exact_text

_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_LINE = re.compile(r"[^\r\n]*(?:\r\r\n|\r\n|\r|\n|\Z)")
_NUMBER = re.compile(r"(?<![\w.^])[-+−–]?(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?")
_STRING = re.compile(r"""("[^"]*"|'[^']*'|[“„][^“”]*[“”])""")
_TABLE = re.compile(r"\W*\[\s*parameters\s*\]")
_SPAN = 4  # A value may run on for so many lines after its key's.


def write_back(path: Path, tuned: Design, values: Mapping[str, Fraction]) -> None:
    """The file is replaced only if it then reads as exactly the tuned design."""
    data = read_bytes(path)
    signs = decode(data, path).count("=")
    wide = (name for name in _WIDE if data.decode(name, "ignore").count("=") == signs)
    encoding = next(wide, "utf-8")  # Bytes of Windows-1252 pass through as surrogates.

    def encoded(text: str) -> bytes:
        return text.encode(encoding, "surrogateescape")

    def read(text: str, later: Mapping[str, Fraction]) -> Design:
        return load_design(path, later, lambda p: encoded(text) if p == path else p.read_bytes())

    text, later, wanted = data.decode(encoding, "surrogateescape"), dict(values), fingerprint(tuned)
    for key, value in values.items():
        before = read(text, {})
        del later[key]
        for edited in _edits(text, before, key, value, lambda t: read(t, {})):
            with suppress(InputError):
                if fingerprint(read(edited, later)) == wanted:
                    text = edited
                    break
        else:
            message = (
                f"the file is left as it was, as {exact_text(value)} could not be put in: it has "
                "changed since it was read, or gives this value together with others"
            )
            raise InputError(Problem(message, str(path), before.source.lines.get(key), key))
    write_atomically(path, encoded(text))


def _edits(
    text: str, design: Design, key: str, value: Fraction, read: Callable[[str], Design]
) -> Iterator[str]:
    """Texts that may give the key this value, the least changed first."""
    yield text
    lines, unit = _LINE.findall(text), design.units[key]
    whole = f'"{exact_text(value)} {unit}"' if unit else exact_text(value)
    first = design.source.lines.get(key, 1) - 1
    start, end = (len("".join(lines[:count])) for count in (first, first + _SPAN))
    for number in _NUMBER.finditer(text, start, end):
        before, after = text[: number.start()], text[number.end() :]
        with suppress(InputError, ZeroDivisionError):
            old, written = design.values[key].low, read_number(number[0].replace("_", ""))
            if not old:  # Zero does not show the size of its unit.
                old, written = read(before + exact_text(value) + after).values[key].low, value
            if "/" not in (digits := exact_text(value * written / old)):
                yield before + digits + after
    for string in _STRING.finditer(text, start, end):
        yield text[: string.start()] + whole + text[string.end() :]
    for i, line in enumerate(lines):
        if key in design.defaulted and _TABLE.match(line):
            ending = line[len(line.rstrip("\r\n")) :]
            yield "".join([*lines[: i + 1], f"{key} = {whole}{ending}", *lines[i + 1 :]])
