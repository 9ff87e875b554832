"""The matrix P or R that a design may fix."""

from __future__ import annotations

from collections.abc import Callable, Collection
from fractions import Fraction
from math import lcm
from typing import Any, Literal

from flint import fmpz_mat

from certify.design.numbers import bits
from certify.design.problems import Problems
from certify.design.schema import Matrix
from certify.errors import InputError

_MAX_BITS = 20_000  # The order times the length of an entry: about the length of the determinant.


def read_lyapunov(
    raw: object, errors: Collection[str], number: Callable[[Any], Fraction], problems: Problems
) -> tuple[Literal["P", "R"], Matrix] | None:
    """The [lyapunov] table, whose entries `number` reads."""
    table = problems.table("lyapunov", raw, ("P", "R"))
    if len(table) > 1:
        problems.add("lyapunov", "give P or R, not both")
    elif table:
        key: Literal["P", "R"] = "P" if "P" in table else "R"
        with problems.at(f"lyapunov.{key}"):
            return key, _matrix(table[key], errors, number)
    return None


def _matrix(raw: Any, errors: Collection[str], number: Callable[[Any], Fraction]) -> Matrix:
    n = len(errors)
    if not (_has_length(raw, n) and all(_has_length(row, n) for row in raw)):
        raise InputError(f"expected {n} rows of {n} numbers, for the errors {', '.join(errors)}")
    matrix = tuple(tuple(number(entry) for entry in row) for row in raw)
    for i in range(n):
        for j in range(i):
            if matrix[i][j] != matrix[j][i]:
                raise InputError(f"must be symmetric, and differs in row {i + 1}, column {j + 1}")
    # The roots of det(sI + M) are real, and all negative exactly if its coefficients are positive.
    if not all(coefficient > 0 for coefficient in (-_whole(matrix)).charpoly().coeffs()):
        raise InputError("must be positive definite")
    return matrix


def _whole(matrix: Matrix) -> fmpz_mat:
    """A positive multiple of the matrix, in whole numbers."""
    scale, largest = 1, max(abs(entry) for row in matrix for entry in row)
    for row in matrix:
        scale = lcm(scale, *(entry.denominator for entry in row))
        if len(matrix) * bits(largest * scale) > _MAX_BITS:
            raise InputError("its entries have too many digits for a matrix of this size")
    return fmpz_mat([[int(entry * scale) for entry in row] for row in matrix])


def _has_length(raw: object, n: int) -> bool:
    return isinstance(raw, list) and len(raw) == n
