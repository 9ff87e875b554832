"""Dates and times of day, as seconds from the first."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from functools import cache

import numpy as np

from certify.design.problems import quoted
from certify.errors import InputError, Problem
from certify.search.response import Array
from certify.simulate.loads.numbers import refuse
from certify.simulate.loads.table import tidy

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_DAY = 86_400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PLAIN_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?\n)++")
_SPLIT = re.compile(r"(.*?)[T ,_]+(\d{1,2}:.*|(?<=T)\d{6}.*)")
_CLOCK = re.compile(
    r"(?P<h>\d+?):?(?P<m>[0-5]\d)(?::?(?P<s>[0-5]\d|60))?(?:[.,](?P<part>\d+))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zh>\d\d):?(?P<zm>\d\d)?)?",
    re.IGNORECASE,
)


def read_dates(
    cells: Sequence[str], lines: Sequence[int], field: str, order: str | None
) -> tuple[Array, str]:
    """The seconds, and what was assumed. An order of day and month must show in the dates."""
    if _PLAIN_ISO.fullmatch("\n".join(cells) + "\n"):
        with suppress(ValueError):
            stamps = np.array(cells, dtype="datetime64[us]")
            return (stamps - stamps[0]) / np.timedelta64(1, "s"), ""
    pairs = [x.groups() if (x := _SPLIT.fullmatch(c)) else (c, "0:00") for c in map(_tidy, cells)]
    day, clock = cache(_day), cache(_clock)
    clocks = np.array([clock(text) for _, text in pairs])
    readings = {}
    for option in [order] if order else _orders(pairs[0][0]):
        days = np.array([day(text, option) for text, _ in pairs])
        readings[option] = (days - days[np.isfinite(days).argmax()]) * _DAY + clocks
    whole = {
        option: times - times[0] for option, times in readings.items() if np.isfinite(times).all()
    }
    if not whole:
        _refuse(
            min(readings.values(), key=lambda x: np.isnan(x).sum()), cells, lines, field, "a date"
        )
    first, *others = whole.values()
    if all(np.array_equal(first, other) for other in others):
        return first, ""
    even = [option for option, times in whole.items() if _is_even(times)]
    if len(even) != 1:
        message = f"{quoted(cells[0].strip())} can be read in more than one order: give --dates "
        raise InputError(Problem(message + " or ".join(whole), line=lines[0], field=field))
    return whole[even[0]], f"Dates are read {ORDERS[even[0]]}: only so are the rows evenly spaced."


def read_clocks(cells: Sequence[str], lines: Sequence[int], field: str, unit: str | None) -> Array:
    """Times with no date, which may pass midnight. `unit` is that of the first field of "12:30"."""
    texts = list(map(_tidy, cells))
    short = re.compile(r"\d+:\d\d([.,]\d+)?")
    if all(map(short.fullmatch, texts)) and unit not in ("h", "hh:mm", "h:mm"):
        if unit not in ("min", "mm:ss", "m:ss") and not re.search("[.,]", "".join(texts)):
            message = (
                f"{quoted(texts[0])} may begin with hours or minutes: give --time-unit h or min"
            )
            raise InputError(Problem(message, line=lines[0], field=field))
        parts = np.array([text.replace(",", ".").split(":") for text in texts], dtype=float)
        return np.asarray(parts @ [60, 1])
    times = np.array(list(map(cache(_clock), texts)))
    if np.isnan(times).any():
        _refuse(times, cells, lines, field, "a time of day")
    return np.asarray(times + _DAY * np.append(0, np.cumsum(np.diff(times) < -_DAY / 2)))


def _tidy(cell: str) -> str:
    return cell.strip()[:80] if cell.isascii() and cell[:1].isdigit() else tidy(cell)[:80]


def _orders(text: str) -> list[str]:
    """Points between the parts, or the name of a month, go with the day first."""
    if re.search(r"^\d{4}", text):
        return ["ymd"]
    if re.search(r"[^\W\d]|\.", text):
        return ["dmy"]
    return ["dmy", "mdy"] if re.search(r"\d{4}", text) else list(ORDERS)


def _day(text: str, order: str) -> float:
    """The number of the day, or NaN."""
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 1 and len(text) == 8:
        numbers = [text[:4], text[4:6], text[6:]]
    named = [word[:3] for word in re.findall(r"[a-z]+", text.lower()) if word[:3] in _MONTHS]
    if named:
        numbers.insert(1, str(_MONTHS.index(named[0]) + 1))
    try:
        parts = dict(zip(order, map(int, numbers), strict=True))
        year = parts["y"] if parts["y"] > 99 else 1969 + (parts["y"] - 69) % 100
        return date(year, parts["m"], parts["d"]).toordinal()
    except (ValueError, OverflowError):
        return np.nan


def _clock(text: str) -> float:
    """The seconds since midnight, less any offset from UTC, or NaN."""
    found = _CLOCK.fullmatch(text)
    if not found or (found["part"] and not found["s"]):
        return np.nan
    hours = int(found["h"])
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].lower() == "p")
    offset = int(f"{found['sign'] or ''}1") * (60 * int(found["zh"] or 0) + int(found["zm"] or 0))
    minutes = 60 * hours + int(found["m"]) - offset
    return 60 * minutes + float(f"{found['s'] or 0}.{found['part'] or 0}")


def _is_even(times: Array) -> bool:
    steps = np.abs(np.diff(times))
    return len(steps) > 1 and bool(steps.max() <= 10 * np.median(steps))


def _refuse(
    times: Array, cells: Sequence[str], lines: Sequence[int], field: str, what: str
) -> None:
    refuse(
        [
            Problem(f"expected {what}, not {quoted(cells[k].strip())}", line=lines[k], field=field)
            for k in np.flatnonzero(np.isnan(times)).tolist()
        ]
    )
