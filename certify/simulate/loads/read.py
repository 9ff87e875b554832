"""Choose the columns of a load file, and bring them into seconds and the model's unit."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from certify.design.problems import printable, quoted, unknown
from certify.design.quantities import read_number, si_unit
from certify.design.spelling import powers, spell
from certify.design.text import read_text
from certify.design.units import factor
from certify.errors import InputError, Problem
from certify.search.response import Array
from certify.simulate.loads.dates import read_clocks, read_dates
from certify.simulate.loads.numbers import MARKS, decimal_mark, read_numbers, refuse, suffix_of
from certify.simulate.loads.table import TIME, Column, Table, is_unit, kind_of
from certify.simulate.scenario import Profile

MOST_BYTES = 200_000_000

# The words by which a title tells what a column with no unit holds.
_QUANTITIES = {
    "A": re.compile("current|intensit|strom|courant"),
    "V": re.compile("voltage|spannung"),
    "W": re.compile("power|leistung|puissance"),
    "N": re.compile("force|thrust"),
    "Nm": re.compile("torque"),
}


@dataclass(frozen=True)
class LoadOptions:
    """What the file does not say of itself. Each is the command's option of the same name."""

    column: str | None = None
    unit: str | None = None
    scale: str | None = None
    time_column: str | None = None
    time_unit: str | None = None
    dates: str | None = None
    decimal: str | None = None


@dataclass(frozen=True)
class Load:
    profile: Profile  # From time 0, straight between the rows.
    column: str
    notes: Sequence[str]  # What was chosen or assumed.


def read_load(path: Path, name: str, unit: str, options: LoadOptions | None = None) -> Load:
    """The load for the input of this name and unit."""
    text = read_text(path, limit=MOST_BYTES)
    try:
        return _Reader(Table(text), options or LoadOptions()).read(name, unit)
    except InputError as error:
        raise InputError(*(replace(p, file=str(path)) for p in error.problems)) from None


class _Reader:
    def __init__(self, table: Table, options: LoadOptions) -> None:
        self.table, self.options = table, options
        self.notes: list[str] = []

    def read(self, name: str, unit: str) -> Load:
        clock = self._time_columns()
        column = self._value_column(clock, name, unit)
        lines, cells = self.table.cells([*clock, column])
        while len(lines) > 1 and _is_footer(cells[0][-1]):
            self.notes.append(f"Line {lines.pop()} has no time, and is left out as a footer.")
            for part in cells:
                part.pop()
        mark = self._mark([*clock, column], cells)
        problems: list[Problem] = []
        try:
            times = self._times(clock, cells[:-1], lines, mark)
        except InputError as error:
            problems += error.problems
        try:
            values = read_numbers(cells[-1], lines, printable(column.title), mark)
            values *= self._factor(column, suffix_of(cells[-1][0]), unit)
        except InputError as error:
            problems += error.problems
        if problems:
            raise InputError(*problems)
        return Load(_profile(times, values, lines, clock[0]), column.title, self.notes)

    def _mark(self, columns: Sequence[Column], cells: Sequence[list[str]]) -> str:
        if self.options.decimal:
            return MARKS[self.options.decimal]
        used = [
            part for column, part in zip(columns, cells, strict=True) if column.kind == "number"
        ]
        if not any("," in text or "." in text for text in map("".join, used)):
            return "."
        others = (cell for row in self.table.sample for cell in row if kind_of(cell) == "number")
        return decimal_mark(chain(*used, others), self.table.delimiter)

    def _named(self, wanted: str, option: str) -> Column:
        columns, wanted = self.table.columns, " ".join(wanted.split())
        for found in (
            [c for c in columns if c.title == wanted],
            [c for c in columns if wanted.casefold() in (c.title.casefold(), c.name.casefold())],
            [c for c in columns if wanted == str(c.index + 1)],
        ):
            if len(found) == 1:
                return found[0]
            if found:
                numbers = " or ".join(str(c.index + 1) for c in found)
                message = f"several columns are called {quoted(wanted)}: give the number, {numbers}"
                raise InputError(Problem(message, field=option))
        titles = [printable(c.title) for c in columns]
        raise InputError(Problem(unknown("column", wanted, titles), field=option))

    def _time_columns(self) -> list[Column]:
        """One column, or a date and the time of day beside it."""
        columns = [column for column in self.table.columns if column.kind != "text"]
        if self.options.time_column:
            first = self._named(self.options.time_column, "--time-column")
        else:
            timed = [c for c in columns if c.kind == "number" and TIME.search(c.name.casefold())]
            timed += [c for c in columns if c.kind == "number" and _converts(c.unit, "s")]
            dated = [c for kind in ("date", "clock") for c in columns if c.kind == kind]
            first = [*dated, *timed, *columns][0]
            if not dated and not timed and first.title != f"column {first.index + 1}":
                self.notes.append(f"The first column, {quoted(first.title)}, is taken as the time.")
        pair = {c.kind: c for c in reversed(columns)} | {first.kind: first}
        if first.kind in ("date", "clock") and {"date", "clock"} <= pair.keys():
            dates = (
                row[pair["date"].index]
                for row in self.table.sample
                if len(row) > pair["date"].index
            )
            if not any(":" in cell for cell in dates):
                return [pair["date"], pair["clock"]]
        return [first]

    def _value_column(self, clock: Sequence[Column], name: str, unit: str) -> Column:
        if self.options.column:
            column = self._named(self.options.column, "--column")
            if column in clock:
                raise InputError(Problem(f"{quoted(column.title)} is the time", field="--column"))
            return column
        others = [c for c in self.table.columns if c not in clock and c.kind == "number"]
        for found in (
            others,
            [c for c in others if c.name == name],
            [c for c in others if _converts(c.unit or _implied(c), unit)],
        ):
            if len(found) == 1:
                return found[0]
        titles = ", ".join(quoted(c.title) for c in others[:30])
        raise InputError(f"give --column: one of {titles}" if others else "no column of values")

    def _times(
        self, clock: Sequence[Column], cells: Sequence[list[str]], lines: list[int], mark: str
    ) -> Array:
        column, field = clock[0], printable(clock[0].title)
        unit = self.options.time_unit or column.unit
        if column.kind == "date":
            joined = [" ".join(parts) for parts in zip(*cells, strict=True)]
            times, note = read_dates(joined, lines, field, self.options.dates)
            self.notes += [note] * bool(note)
            return times
        if column.kind == "clock":
            return read_clocks(cells[0], lines, field, unit)
        times = read_numbers(cells[0], lines, field, mark)
        name = column.name.casefold()
        unit = suffix_of(cells[0][0]) or unit or (name if _converts(name, "s") else None)
        if unit is None:
            # Days of a spreadsheet's calendar, or a Unix clock that is not in seconds.
            if times[0] > 1e10 or (
                re.search("date|datum|stamp", name) and times[0] < 1e8 and times[0] > 2e4
            ):
                message = f"the unit of {quoted(cells[0][0])} is not clear: give --time-unit"
                raise InputError(Problem(f"{message} day, s or ms", line=lines[0], field=field))
            self.notes.append("The time has no unit, and is taken in s.")
        with _about("--time-unit" if self.options.time_unit else field, "give --time-unit"):
            return np.asarray((times - times[0]) * float(factor(unit or "s", "s")))

    def _factor(self, column: Column, suffix: str, declared: str) -> float:
        """A scale with a unit turns one quantity into another, such as a power into a current."""
        options, field = self.options, printable(column.title)
        written, scale = options.unit or suffix or column.unit, options.scale or "1"
        with _about("--scale"):
            bare = not si_unit(scale)
            size = read_number(scale) if bare else None
        if not declared and size is not None:
            self.notes.append("The input has no unit, so the numbers are taken as they stand.")
            return float(size)
        if written is None:
            implied = _implied(column)
            if size is None or (implied and not _converts(implied, declared)):
                message = f"the column has no unit, and may not be in {declared}: give --unit"
                raise InputError(Problem(message, field=field))
            self.notes.append(f"The load has no unit, and is taken in {declared}.")
            written = declared
        elif options.unit and column.unit and options.unit != column.unit:
            self.notes.append(f"--unit overrides the header's {quoted(column.unit)}.")
        if size is not None:
            advice = "give --unit, or a --scale with a unit that converts it"
            with _about("--unit" if options.unit else field, advice):
                return float(size * factor(written, declared))
        with _about("--scale"):
            ratio = Counter(dict(powers(declared)))
            ratio.subtract(dict(powers(written)))
            return float(read_number(scale, spell(item for item in ratio.items() if item[1])))


@contextmanager
def _about(field: str, advice: str = "") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        message = "; ".join(filter(None, (error.problems[0].message, advice)))
        raise InputError(Problem(message, field=field)) from None


def _implied(column: Column) -> str | None:
    name = column.name.casefold()
    return next((unit for unit, words in _QUANTITIES.items() if words.search(name)), None)


def _converts(written: str | None, declared: str) -> bool:
    try:
        return bool(written and is_unit(written) and factor(written, declared))
    except InputError:
        return False


def _is_footer(cell: str) -> bool:
    word = cell.strip().casefold()
    return not re.search(r"\d|^[#?-]|^(nan|inf|n/a|null|)$", word)


def _profile(times: Array, values: Array, lines: Sequence[int], clock: Column) -> Profile:
    """A file may have the newest row first, and a row twice."""
    steps = np.diff(times)
    kept = np.append(True, (steps != 0) | (np.diff(values) != 0))
    way = -1 if (steps <= 0).all() else 1
    if wrong := (1 + np.flatnonzero((way * steps <= 0) & kept[1:])).tolist():
        message = "the time must rise from each row to the next, and here it does not"
        refuse([Problem(message, line=lines[k], field=printable(clock.title)) for k in wrong])
    times, values = times[kept][::way], values[kept][::way]
    if len(times) < 2:
        raise InputError("a load needs at least two rows")
    return Profile(times - times[0], values)
