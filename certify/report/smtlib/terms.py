"""SMT-LIB 2 terms over the reals, built with Python's operators."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import TYPE_CHECKING, TypeAlias

from certify.interval import Interval
from certify.rounding import show

if TYPE_CHECKING:
    from sympy import Expr

Value: TypeAlias = "Term | Fraction | int"
Vector: TypeAlias = "Sequence[Value]"
Matrix: TypeAlias = "Sequence[Vector]"


@dataclass(frozen=True)
class Term:
    text: str

    def __add__(self, other: Value) -> Term:
        return total([self, other])

    def __sub__(self, other: Value) -> Term:
        return self if term(other) == _ZERO else call("-", self, other)

    def __mul__(self, other: Value) -> Term:
        return product([self, other])

    def __truediv__(self, other: Value) -> Term:
        return call("/", self, other)

    def __neg__(self) -> Term:
        return call("-", self)

    def __abs__(self) -> Term:
        return call("ite", self < 0, -self, self)

    def __lt__(self, other: Value) -> Term:
        return call("<", self, other)

    def __le__(self, other: Value) -> Term:
        return call("<=", self, other)

    def __gt__(self, other: Value) -> Term:
        return call(">", self, other)

    def __ge__(self, other: Value) -> Term:
        return call(">=", self, other)


_ZERO, _ONE = Term("0"), Term("1")


def term(value: Value) -> Term:
    """A number is written exactly: as a decimal if it has a short one, else as a quotient."""
    if isinstance(value, Term):
        return value
    if value < 0:
        return -term(-value)
    text = show(Fraction(value), "nearest", 30)
    if "e" not in text and Fraction(text) == value:
        return Term(text)
    # Unlike `str`, Decimal prints a whole number of any length.
    return Term(f"(/ {Decimal(value.numerator):f} {Decimal(value.denominator):f})")


def call(operator: str, *arguments: Value) -> Term:
    return Term(f"({operator} {' '.join(term(argument).text for argument in arguments)})")


def _fold(operator: str, neutral: Term, values: Iterable[Value]) -> Term:
    parts = [part for part in map(term, values) if part != neutral] or [neutral]
    return parts[0] if len(parts) == 1 else call(operator, *parts)


def total(values: Iterable[Value]) -> Term:
    return _fold("+", _ZERO, values)


def product(values: Iterable[Value]) -> Term:
    factors = list(map(term, values))
    return _ZERO if _ZERO in factors else _fold("*", _ONE, factors)


def either(cases: Iterable[Term]) -> Term:
    return _fold("or", Term("false"), cases)


def every(cases: Iterable[Term]) -> Term:
    return _fold("and", Term("true"), cases)


def inside(value: Value, span: Interval) -> Term:
    return call("<=", span.low, value, span.high)


def outside(value: Value, low: Value | None, high: Value | None) -> Term:
    below = [] if low is None else [term(value) < low]
    return either(below if high is None else [*below, term(value) > high])


def dot(left: Vector, right: Vector) -> Term:
    return total(map(product, zip(left, right, strict=True)))


def apply(matrix: Matrix, vector: Vector) -> list[Term]:
    return [dot(row, vector) for row in matrix]


def bilinear(matrix: Matrix, left: Vector, right: Vector) -> Term:
    return dot(left, apply(matrix, right))


def translate(expression: Expr, symbol: Callable[[str], Term]) -> Term:
    """A rational expression, with `symbol` giving the term for each name."""
    if expression.is_Rational:
        return term(Fraction(int(expression.p), int(expression.q)))
    if expression.is_Symbol:
        return symbol(expression.name)
    if expression.is_Pow:
        power = product([translate(expression.base, symbol)] * abs(int(expression.exp)))
        return power if expression.exp > 0 else _ONE / power
    parts = [translate(part, symbol) for part in expression.args]
    return total(parts) if expression.is_Add else product(parts)
