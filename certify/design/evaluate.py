"""Enclose a rational expression over a box of parameter values, exactly."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from functools import reduce
from operator import add, mul
from typing import TYPE_CHECKING

from certify.errors import InputError
from certify.interval import Interval

if TYPE_CHECKING:
    from sympy import Expr


def enclose(expression: Expr, values: Mapping[str, Interval]) -> Interval:
    """An interval that holds the expression's value at every point of the box."""
    if expression.is_Rational:
        return Interval.of(Fraction(int(expression.p), int(expression.q)))
    if expression.is_Symbol:
        return values[expression.name]
    if expression.is_Add or expression.is_Mul:
        parts = (enclose(part, values) for part in expression.args)
        result: Interval = reduce(add if expression.is_Add else mul, parts)
        return result
    if expression.is_Pow and expression.exp.is_Integer:
        try:
            return enclose(expression.base, values) ** int(expression.exp)
        except ZeroDivisionError:
            raise InputError(f"the equations divide by {expression.base}, which can be 0") from None
    raise InputError(f"{expression} is not a rational function of the parameters")
