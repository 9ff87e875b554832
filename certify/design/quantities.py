"""Read a value as people type it: a number, a number with a unit, or a range."""

from __future__ import annotations

import re
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from numbers import Rational, Real

from certify.design.expansion import MAX_BITS
from certify.design.numbers import DECIMAL, bits, decimal, plain
from certify.design.problems import quoted
from certify.design.units import coherent, factor
from certify.errors import InputError
from certify.interval import Interval
from certify.rounding import show

MAX_LENGTH = 500
MAX_MAGNITUDE = 10**100

_AMOUNT = re.compile(
    rf"(?P<sign>[-+]?) *(?P<top>{DECIMAL})(?: *[x×*·] *10\^(?P<power>[-+]?[0-9]+))?"
    rf"(?: */ *(?P<bottom>{DECIMAL}))? *(?:[*·] *)?(?P<unit>.*)"
)
_INFINITE = re.compile(r"([-+]?) *(?:inf|infinity|∞)(?: +[^\W\d].*)?", re.IGNORECASE)
_PLUS_MINUS = re.compile(r"±|\+/-|\+-")
_EXAMPLES = 'a number, a number with its unit such as "4.7 mF", or a range [low, high]'


@dataclass(frozen=True)
class _Amount:
    number: Fraction  # For an infinite end, its sign.
    unit: str = ""
    infinite: bool = False


@dataclass(frozen=True)
class _Written:
    """One amount, two ends, or a centre and a tolerance."""

    first: _Amount
    second: _Amount | None = None
    tolerance: bool = False


def read_quantity(raw: object, unit: str) -> Interval:
    """The value or range, in `unit`. A bare number is in that unit already."""
    low, high = read_ends(raw, unit)
    if low is None or high is None:
        raise InputError("expected a finite value")
    return Interval(low, high)


def read_number(raw: object, unit: str = "") -> Fraction:
    value = read_quantity(raw, unit)
    if not value.is_point:
        raise InputError("expected one number, not a range")
    return value.low


def read_ends(raw: object, unit: str) -> tuple[Fraction | None, Fraction | None]:
    """Like `read_quantity`, but [-inf, 1] and [0, inf] are allowed, with None for the open end."""
    written = _written(raw)
    first, second = written.first, written.second or written.first
    if first.infinite or second.infinite:
        if written.tolerance or not written.second:
            raise InputError("expected a finite value")
        if (first.infinite and first.number > 0) or (second.infinite and second.number < 0):
            raise InputError("the range is reversed: write the low end first")
        low, high = (None if end.infinite else _convert(end, unit) for end in (first, second))
        return low, high
    if written.tolerance:
        centre, radius = _convert(first, unit), _radius(first, second, unit)
        return check_size(centre - radius), check_size(centre + radius)
    low, high = _convert_both(first, second, unit)
    if low > high:
        ends = f"{show(low, 'nearest', 12)} is above {show(high, 'nearest', 12)} {unit}".strip()
        raise InputError(f"the range is reversed: {ends}; write the low end first")
    return low, high


def si_unit(raw: object) -> str:
    """The unprefixed SI unit of a value for which none is declared; "" for a bare number."""
    written = _written(raw)
    second = written.second
    relative = second is None or (written.tolerance and second.unit == "%")
    unit = written.first.unit or ("" if relative or not second else second.unit)
    return unit and coherent(unit)


def check_size(value: Fraction) -> Fraction:
    """Refuse a number that a solver's floats, or a certificate, could not hold."""
    if bits(value) > MAX_BITS:
        raise InputError("the number is past the limit of about 570 digits")
    if value and not Fraction(1, MAX_MAGNITUDE) <= abs(value) <= MAX_MAGNITUDE:
        raise InputError("a value other than 0 must be between 1e-100 and 1e100 in size")
    return value


def _convert(amount: _Amount, unit: str) -> Fraction:
    return check_size(amount.number * (factor(amount.unit, unit) if amount.unit else 1))


def _convert_both(first: _Amount, second: _Amount, unit: str) -> tuple[Fraction, Fraction]:
    for bare, other in ((first, second), (second, first)):
        if bare.number and not bare.unit and other.unit and factor(other.unit, unit) != 1:
            raise InputError(
                f"{show(bare.number, 'nearest', 12)} is ambiguous: it could be in {other.unit} or "
                f"{f'in {unit}' if unit else 'a plain number'}; give both numbers a unit"
            )
    return _convert(first, unit), _convert(second, unit)


def _radius(centre: _Amount, tolerance: _Amount, unit: str) -> Fraction:
    if tolerance.number < 0:
        raise InputError("a tolerance cannot be negative")
    if tolerance.unit != "%":
        return _convert_both(centre, tolerance, unit)[1]
    if centre.unit == "%":
        raise InputError("a percentage of a percentage is ambiguous: write a range [low, high]")
    return abs(_convert(centre, unit)) * tolerance.number / 100


def _written(raw: object) -> _Written:
    if isinstance(raw, Interval):
        raw = (raw.low, raw.high)
    if isinstance(raw, list | tuple):
        if len(raw) != 2:
            raise InputError(f"a range is [low, high], and this is {quoted(raw)}")
        return _Written(_amount(raw[0]), _amount(raw[1]))
    if not isinstance(raw, str):
        return _Written(_amount(raw))
    text = _tidy(raw)
    if match := re.fullmatch(r"\[([^\[\]]*)\]([^\[\]]*)", text):
        ends = match[1].split(";" if ";" in match[1] else ",")
        if len(ends) != 2:
            raise InputError(f"a range is [low, high], with decimal points, not {quoted(raw)}")
        return _Written(*_amounts(ends, match[2]))
    if len(parts := _PLUS_MINUS.split(text)) == 2:
        shared = ""
        if parts[0].startswith("(") and ")" in parts[1]:
            parts[0] = parts[0][1:]
            parts[1], _, shared = parts[1].partition(")")
        if not parts[0] and parts[1].endswith("%"):
            raise InputError("a percentage needs a value before the ±")
        return _Written(*_amounts([parts[0] or "0", parts[1]], shared), tolerance=True)
    if len(parts := re.split(r":|\.\.\.?|…| to ", text)) == 2:
        return _Written(*_amounts(parts, ""))
    return _Written(_amount(text))


def _amounts(parts: list[str], shared_unit: str) -> tuple[_Amount, _Amount]:
    first, second = (_amount(part) for part in parts)
    if unit := shared_unit.strip():
        if first.unit or second.unit:
            raise InputError("give the unit inside the brackets or after them, not both")
        first, second = (_Amount(end.number, unit, end.infinite) for end in (first, second))
    return first, second


def _tidy(text: str) -> str:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the value is longer than the limit of {MAX_LENGTH} characters")
    return " ".join(plain(text).split())


def _amount(raw: object) -> _Amount:
    if isinstance(raw, bool) or not isinstance(raw, str | Decimal | Real):
        raise InputError(f"expected {_EXAMPLES}, not {quoted(raw)}")
    if isinstance(raw, Rational):
        return _Amount(check_size(Fraction(int(raw.numerator), int(raw.denominator))))
    text = _tidy(str(raw))  # A float is the decimal that Python prints for it.
    if not text:
        raise InputError(f"the value is missing: expected {_EXAMPLES}")
    if match := _INFINITE.fullmatch(text):
        return _Amount(Fraction(-1 if match[1] == "-" else 1), infinite=True)
    if re.match(r"[-+]?nan\b", text, re.IGNORECASE):
        raise InputError("NaN is not a value")
    if re.match(r"[-+]? *[0-9.]*(?:, ?|['’]|(?<=[0-9]) (?!1 ?/))[0-9]", text):
        raise InputError(
            f"{quoted(text)} is ambiguous: write a decimal point, nothing between thousands, "
            "and a range as [low, high]"
        )
    match = _AMOUNT.fullmatch(text)
    if not match or re.match(r"(?!1 ?/)[0-9.,:^+\-]", match["unit"]):
        raise InputError(f"expected {_EXAMPLES}, not {quoted(text)}")
    number = decimal(match["sign"] + match["top"]) * decimal(f"1e{match['power'] or 0}")
    if not (bottom := decimal(match["bottom"] or "1")):
        raise InputError("division by zero")
    return _Amount(number / bottom, match["unit"])
