"""Convert between units, and follow them through an equation, with Pint and exact magnitudes."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from functools import cache, lru_cache, reduce
from operator import mul
from typing import TYPE_CHECKING, Any

from certify.design.problems import printable
from certify.design.spelling import PREFIXES, UNITS, powers, spell
from certify.errors import InputError
from certify.rounding import show

if TYPE_CHECKING:
    from sympy import Expr

_Quantity = Any  # A Pint quantity in base units, whose magnitude is the scale of a unit.

_NAMED = ("V", "A", "s", "F", "H", "ohm", "S", "W", "J", "N", "Pa", "kg", "m", "K")
_CYCLES = ("Hz", "mHz", "kHz", "MHz", "GHz")
_ANGLES = ("rad", "mrad", "urad", "deg", "rev", "rpm")


@cache
def _registry() -> Any:
    """Only the units of `spelling`: Pint's own thousand take far longer to load."""
    import pint

    lines = [f"{prefix}- = 1e{power}" for prefix, power in PREFIXES.items()]
    lines += [f"{symbol} = {definition}" for symbol, (definition, _, _) in UNITS.items()]
    return pint.UnitRegistry(lines, non_int_type=Fraction)


@lru_cache(maxsize=4096)
def _quantity(unit: str) -> _Quantity:
    registry = _registry()
    result = registry.Quantity(Fraction(1))
    for symbol, power in powers(unit):
        scale, base = registry.get_root_units(registry.UnitsContainer({symbol: 1}))
        result = result * registry.Quantity(Fraction(scale), base) ** power
    return result


def _alike(a: _Quantity, b: _Quantity) -> bool:
    return bool(a.dimensionality == b.dimensionality)


def _same(a: _Quantity, b: _Quantity) -> bool:
    return _alike(a, b) and bool(a.magnitude == b.magnitude)


def factor(written: str, declared: str) -> Fraction:
    """What a number in the written unit is multiplied by to be in the declared unit."""
    if powers(written) == powers(declared):
        return Fraction(1)
    source, target = _quantity(written), _quantity(declared)
    expected = f"expected a value in {declared}" if declared else "expected a plain number"
    symbols = [{symbol for symbol, _ in powers(unit)} for unit in (written, declared)]
    if not _alike(source, target):
        if any(used & {"degC", "degF"} for used in symbols):
            raise InputError(f"{expected}; a temperature scale with an offset is not converted")
        raise InputError(f"{expected}, and {printable(written)} has another dimension")
    cycles = [not used.isdisjoint(_CYCLES) for used in symbols]
    if cycles[0] != cycles[1] and (cycles[0] or not symbols[0].isdisjoint(_ANGLES)):
        raise InputError(f"{expected}; between Hz and a rate, a factor of 2π would be a guess")
    for one, other in (symbols, symbols[::-1]):
        if one & {"rev", "rpm"} and other.isdisjoint(_ANGLES):
            raise InputError(f"{expected}; with turns, a factor of 2π would be a guess")
    return Fraction(source.magnitude) / Fraction(target.magnitude)


def coherent(unit: str) -> str:
    """The unit of the same dimension in the SI with no prefix: "mF" gives "F"."""
    quantity = _quantity(unit)
    if quantity.magnitude == 1:
        return unit
    if unit.strip() in _CYCLES:
        return "Hz"
    if any(symbol in _ANGLES for symbol, _ in powers(unit)):
        return spell(quantity.unit_items())
    return _name(quantity / quantity.magnitude) if quantity.dimensionality else ""


def check_equation(expression: Expr, expected: str | None, units: Mapping[str, str]) -> None:
    """Refuse an expression unless it holds between the bare numbers and is in the expected unit.

    A number that stands alone is in the expected unit. None expects any unit.
    """
    if expression.is_Rational:
        return
    found = _unit_of(expression, units)
    if expected is not None and not _same(found, wanted := _quantity(expected)):
        raise InputError(
            f"{_short(expression)} is in {_name(found)}, and {_name(wanted)} is expected"
            + _advice(found, wanted)
        )


def _unit_of(expression: Expr, units: Mapping[str, str]) -> _Quantity:
    if expression.is_Symbol:
        return _quantity(units[expression.name])
    parts = [_unit_of(part, units) for part in expression.args]
    if expression.is_Add:
        for term, unit in zip(expression.args, parts, strict=True):
            if not _same(unit, parts[0]):
                raise InputError(
                    f"cannot add {_short(expression.args[0])}, in {_name(parts[0])}, "
                    f"and {_short(term)}, in {_name(unit)}" + _advice(unit, parts[0])
                )
        return parts[0]
    if expression.is_Mul:
        return reduce(mul, parts)
    if expression.is_Pow:
        if not expression.exp.is_Integer and parts[0].magnitude != 1:
            raise InputError(f"{_short(expression)} needs units with no prefix")
        power = Fraction(int(expression.exp.p), int(expression.exp.q))
        scale = Fraction(parts[0].magnitude) ** power.numerator
        return _registry().Quantity(scale, parts[0].units ** power)
    name = expression.func.__name__
    if name in ("der", "mid"):
        return parts[0] / _quantity("s") if name == "der" else parts[0]
    if parts and not _same(parts[0], _quantity("")):
        raise InputError(f"{name}() takes a plain number, and not one in {_name(parts[0])}")
    return _quantity("")


def _advice(a: _Quantity, b: _Quantity) -> str:
    if not _alike(a, b):
        return ""
    return "; declare units that need no conversion factor, with time in seconds"


def _short(expression: Expr) -> str:
    return printable(str(expression).replace("**", "^"), 60)


def _name(quantity: _Quantity) -> str:
    """A unit as an engineer would write it."""
    scale = "" if quantity.magnitude == 1 else f"{show(quantity.magnitude, 'nearest')} "
    if not quantity.dimensionality:
        return f"units of {scale.strip()}" if scale else "no unit"
    names = (name + time for time in ("", "/s", "*s", "/s^2") for name in _NAMED)
    for name in ("1/s", "1/s^2", "1/V", "A*s", *names):
        if _alike(quantity, _quantity(name)):
            return scale + name
    return scale + spell(quantity.unit_items())
