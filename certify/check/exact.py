"""Exact matrices and outward-rounded balls, on python-flint."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from fractions import Fraction
from itertools import product
from typing import Any

from flint import arb, arb_mat, ctx, fmpq, fmpq_mat

from certify.interval import Interval

Rows = Sequence[Sequence[Fraction]]

_LARGEST_EXPONENT = 4000
_MOST_RANGES = 12


class Refused(Exception):
    """A rule does not accept its witness. The text says why, to the user."""


def precise(bits: int = 128) -> AbstractContextManager[None]:
    """The working precision of balls. It bears on how narrow they are, never on soundness."""
    context: AbstractContextManager[None] = ctx.workprec(bits)
    return context


def rational(value: Fraction | int) -> fmpq:
    return fmpq(value.numerator, value.denominator)


def fraction(value: fmpq) -> Fraction:
    return Fraction(int(value.p), int(value.q))


def matrix(rows: Rows) -> fmpq_mat:
    return fmpq_mat([[rational(entry) for entry in row] for row in rows])


def identity(size: int) -> fmpq_mat:
    return fmpq_mat([[int(i == j) for j in range(size)] for i in range(size)])


def ball(value: Fraction | int) -> arb:
    return arb(rational(value))


def upper(value: arb) -> Fraction:
    """A rational that is no less than any point of the ball."""
    if not value.is_finite():
        raise Refused("a bound is not finite")
    mantissa, exponent = map(int, value.upper().man_exp())
    if exponent > _LARGEST_EXPONENT:
        raise Refused("a bound is too large to state")
    if exponent < -_LARGEST_EXPONENT:  # Keep e^(−λT) from becoming a fraction of endless length.
        mantissa, exponent = -(-mantissa >> (-_LARGEST_EXPONENT - exponent)), -_LARGEST_EXPONENT
    return mantissa * Fraction(2) ** exponent


def lower(value: arb) -> Fraction:
    return -upper(-value)


def enclosure(value: arb) -> Interval:
    return Interval(lower(value), upper(value))


def root(value: Fraction) -> Interval:
    """An enclosure of the square root."""
    return enclosure(ball(value).sqrt())


def corners(box: Sequence[Interval]) -> list[tuple[Fraction, ...]]:
    if sum(not side.is_point for side in box) > _MOST_RANGES:
        raise Refused(f"more than {_MOST_RANGES} entries of one inequality are ranges")
    return list(product(*(side.ends for side in box)))


def is_positive(symmetric: fmpq_mat, *, strictly: bool = True) -> bool:
    """Decide positive definiteness, or semidefiniteness, by elimination."""
    if symmetric != symmetric.transpose():
        return False
    # Fractions grow long in a large matrix, where balls mostly settle it far sooner.
    if symmetric.nrows() > 8 and _eliminates(arb_mat(symmetric).tolist(), strictly=True):
        return True
    return _eliminates(symmetric.tolist(), strictly)


def _eliminates(rows: list[list[Any]], strictly: bool) -> bool:
    """Whether each pivot is certainly positive or, if not `strictly`, is zero with a zero row."""
    while rows:
        (pivot, *head), *rest = rows
        if pivot > 0:
            ratios = [entry / pivot for entry in head]
            rows = [
                [x - first * r for x, r in zip(row, ratios, strict=True)] for first, *row in rest
            ]
        elif strictly or pivot != 0 or any(head):
            return False
        else:
            rows = [row[1:] for row in rest]
    return True
