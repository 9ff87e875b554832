"""Sum-of-squares programs on [−1, 1]ᵐ, and the proofs that `check.loop.squares` reads."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations_with_replacement
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import coo_array

from certify.check.exact import fraction, rational
from certify.check.loop.space import Polynomial, Space, least
from certify.check.loop.squares import (
    MOST_CORNERS,
    MOST_POWER,
    Claim,
    conditions,
    corners,
    is_affine,
)
from certify.check.witness import Witness
from certify.search.loop.clock import Clock
from certify.search.loop.plant import Powers, floats
from certify.search.sdp import solve, texts

# Σ polynomials·unknowns, where the unknowns are a cvxpy vector or known numbers.
Form = Sequence[tuple[Sequence[Polynomial], Any]]

MOST_BASIS = 56  # An interior-point step costs about the sixth power of this.
_FAINT = 2e-4  # A variable with less than this share of a polynomial is left to the residual.
_BITS = 40


class TooLarge(Exception):
    """Not even the smallest basis that could work fits."""


def monomials(size: int, variables: Sequence[int], degree: int) -> list[Powers]:
    """The powers of every monomial of at most this degree in these variables."""
    choices = (c for d in range(degree + 1) for c in combinations_with_replacement(variables, d))
    return [tuple(map(choice.count, range(size))) for choice in choices]


def magnitude(polynomial: Polynomial) -> Fraction:
    return fraction(max(map(abs, polynomial.coeffs()))) if len(polynomial) else Fraction(1)


def splittable(
    space: Space, polynomials: Sequence[Polynomial], given: Sequence[Polynomial], first: int
) -> list[int]:
    """The weightiest variables, from `first` on, at whose ends alone the polynomials need be tried."""
    shares = _shares(map(floats, polynomials))
    usable = [i for i in shares if i >= first and is_affine(i, polynomials, given)]
    return sorted(usable, key=lambda i: -shares[i])[:MOST_CORNERS]


def _shares(polynomials: Iterable[dict[Powers, float]]) -> dict[int, float]:
    """For each variable that matters, its greatest share of a polynomial."""
    shares: dict[int, float] = defaultdict(float)
    for terms in filter(None, polynomials):
        sizes = np.abs(list(terms.values()))
        for index, share in enumerate(sizes @ (np.array(list(terms)) > 0) / sizes.sum()):
            shares[index] = max(shares[index], share)
    return {index: share for index, share in shares.items() if share > _FAINT}


@dataclass(frozen=True)
class _Square:
    on: int
    basis: list[Powers]
    gram: Any
    scale: float


class Program:
    """The first `states` variables of the space are states."""

    def __init__(self, space: Space, states: int) -> None:
        self.space, self.states = space, states
        self.constraints: list[Any] = []
        self.split: list[int] = []  # With `squares`, of the last requirement.
        self.squares: list[list[_Square]] = []

    def require(self, form: Form, given: Sequence[Polynomial] = (), boxed: bool = True) -> None:
        """The form is 0 or more where the given polynomials are. Unless `boxed`, for all states."""
        every = [polynomial for polynomials, _ in form for polynomial in polynomials]
        self.split = splittable(self.space, every, given, self.states)
        self.squares = [
            self._match([([floats(p.subs(corner)) for p in ps], x) for ps, x in form], given, boxed)
            for corner in corners(self.split)
        ]

    def _match(
        self,
        form: Sequence[tuple[list[dict[Powers, float]], Any]],
        given: Sequence[Polynomial],
        boxed: bool,
    ) -> list[_Square]:
        """Equate coefficients. Terms that no square reaches are paid for by their size."""
        every = [terms for polynomials, _ in form for terms in polynomials]
        weights = [floats(weight) for weight in conditions(self.space, given)]
        active = sorted(_shares([*every, *weights[1 : 1 + len(given)]]))
        bases = self._bases([*every, *weights[1 : 1 + len(given)]], active)
        on_box = [1 + len(given) + i for i in active if boxed or i >= self.states]

        rows: dict[Powers, int] = defaultdict(lambda: len(rows))
        rows[(0,) * self.space.size]  # The constant term is row 0.
        squares, parts = [], []
        for on in (*range(1 + len(given)), *on_box):
            scale = max(map(abs, weights[on].values()), default=1.0)
            weight = {m: c / scale for m, c in weights[on].items() if abs(c) > 1e-12 * scale}
            if basis := bases(weight):
                size = len(basis)
                gram = (
                    cp.Variable((size, size), PSD=True)
                    if size > 1
                    else cp.Variable((1, 1), nonneg=True)
                )
                products = [tuple(map(add, a, b)) for a in basis for b in basis]
                columns = [{tuple(map(add, p, m)): -c for m, c in weight.items()} for p in products]
                parts.append((_entries(columns, rows), len(columns), cp.vec(gram, order="C")))
                squares.append(_Square(on, basis, gram, scale))
                if not on:
                    reached = len(rows)
        parts += [(_entries(columns, rows), len(columns), unknowns) for columns, unknowns in form]
        residual = sum(
            coo_array(entries, shape=(len(rows), width)).tocsr() @ unknowns
            for entries, width, unknowns in parts
        )
        paid = cp.norm1(residual[reached:]) if len(rows) > reached else 0
        self.constraints.append(residual[0] >= paid)
        if reached > 1:
            self.constraints.append(residual[1:reached] == 0)
        return squares

    def _bases(self, polynomials: list[dict[Powers, float]], active: list[int]) -> Any:
        """For each weight g, the monomials m for which g·m² stays within the degrees that occur."""
        others = [i for i in active if i >= self.states]
        groups = [active, [i for i in active if i < self.states], others, *([i] for i in others)]

        def halves(terms: Iterable[Powers]) -> list[int]:
            used = [m for m in terms if sum(m) == sum(m[i] for i in active)]
            return [(max((sum(m[i] for i in g) for m in used), default=0) + 1) // 2 for g in groups]

        def within(caps: Sequence[int]) -> list[Powers]:
            pairs = list(zip(groups, caps, strict=True))
            candidates = monomials(self.space.size, active, caps[0])
            return [m for m in candidates if all(sum(m[i] for i in g) <= cap for g, cap in pairs)]

        caps = halves(m for terms in polynomials for m in _weighty(terms))
        caps[0] = min(caps[0], MOST_POWER)
        while math.comb(len(active) + caps[0], caps[0]) > 5000 or len(within(caps)) > MOST_BASIS:
            caps[0] -= 1
        if active and not caps[0]:
            raise TooLarge
        return lambda weight: within([c - h for c, h in zip(caps, halves(weight), strict=True)])


def _weighty(terms: dict[Powers, float]) -> list[Powers]:
    floor = 1e-6 * max(map(abs, terms.values()), default=0)
    return [powers for powers, coefficient in terms.items() if abs(coefficient) > floor]


def _entries(columns: Sequence[dict[Powers, float]], rows: dict[Powers, int]) -> Any:
    cells = [(c, rows[m], j) for j, terms in enumerate(columns) for m, c in terms.items()]
    values, i, j = np.array(cells).reshape(-1, 3).T
    return values, (i.astype(int), j.astype(int))


@dataclass(frozen=True)
class Prover:
    solver: str
    clock: Clock

    def minimise(self, objective: Any, constraints: list[Any]) -> bool:
        problem = cp.Problem(cp.Minimize(objective), constraints)
        return solve(problem, self.solver, self.clock.left())

    def prove(self, claim: Claim, states: int, enough: float = 10.0) -> tuple[Any, Fraction]:
        """A proof, and the lower bound that the checker takes from it.

        The bound is not pushed past `enough` times the size of the quantity.
        """
        space, top = claim.space, claim.quantity.top
        plain = None, claim.floor(Witness(None))
        bottom = space.expand(claim.quantity.bottom)
        if top.is_constant() and bottom.is_constant():
            return plain
        # The constant part is taken out, so that a small swing about a large level is resolved.
        level = least(top.subs(dict.fromkeys(range(space.size), 0)))
        swing = top - bottom * rational(level)
        exponent = math.frexp(magnitude(swing))[1]
        value, program = cp.Variable(1), Program(space, states)
        scaled = swing / rational(Fraction(2) ** exponent)
        program.require([([scaled], np.ones(1)), ([-bottom], value)], claim.given)
        # The small price on the squares keeps them bounded where two conditions cancel.
        price = 1e-8 * sum(cp.trace(square.gram) for case in program.squares for square in case)
        if not self.minimise(price - value[0], [*program.constraints, value <= enough]):
            return plain
        proof = {
            "value": texts([float(level) + float(value.value[0]) * 2.0**exponent], 17)[0],
            "split": program.split,
            "corners": [[_term(square, exponent) for square in case] for case in program.squares],
        }
        return max(plain, (proof, claim.floor(Witness(proof))), key=lambda found: found[1])


def _term(square: _Square, exponent: int) -> dict[str, Any]:
    """The Gram matrix as 2^exponent·RᵀR, with R in whole numbers."""
    sizes, vectors = np.linalg.eigh(square.gram.value)
    kept = sizes > 1e-11
    rows = (vectors[:, kept] * np.sqrt(sizes[kept] / square.scale)).T
    shift = _BITS - math.frexp(np.abs(rows).max(initial=0))[1]
    return {
        "on": square.on,
        "basis": [list(powers) for powers in square.basis],
        "rows": np.rint(rows * 2.0**shift).astype(np.int64).tolist(),
        "exponent": exponent - 2 * shift,
    }
