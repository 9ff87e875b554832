"""A single loop in the forms that the rules need: about its equilibrium, and as matrices."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol

from certify.design.expressions import der
from certify.design.loop_model import LoopModel, loop_model
from certify.design.schema import Design

CONSTANT = ""  # In a row, the key of the term that has no variable.
Row = Mapping[str, Expr]  # Coefficients, which may hold parameters, by variable.

_MOST_PRINTED = 12


@dataclass(frozen=True)
class LinearLoop:
    """Affine rates and limited outputs. States that reach no limit are left out."""

    rates: Mapping[str, Row]
    limits: Mapping[str, Row]


def about_equilibrium(model: LoopModel, expression: Expr) -> Expr:
    """The expression with each state's name standing for its error z = x − x̄(v)."""
    return expression.xreplace({Symbol(x): Symbol(x) + at for x, at in model.equilibrium.items()})


def linear_loop(model: LoopModel) -> LinearLoop | None:
    """None unless the loop is affine in its states and disturbances, with no governor or own V."""
    if model.references or model.lyapunov is not None:
        return None
    variables = {*model.rates, *model.disturbances}
    rates, limits = (
        {name: row for name, value in table.items() if (row := _row(value, variables))}
        for table in (model.rates, model.limits)
    )
    if len(rates) < len(model.rates) or len(limits) < len(model.limits):
        return None
    seen: set[str] = set()
    waiting = list(limits.values())
    while waiting:
        fresh = (waiting.pop().keys() & rates.keys()) - seen
        seen |= fresh
        waiting += [rates[name] for name in fresh]
    return LinearLoop({name: row for name, row in rates.items() if name in seen}, limits)


def _row(expression: Expr, variables: Collection[str]) -> Row | None:
    if expression.is_Symbol and expression.name in variables:
        return {expression.name: sympy.S.One}
    if not expression.args:
        return {CONSTANT: expression}
    rows = []
    for part in expression.args:
        if (row := _row(part, variables)) is None:
            return None
        rows.append(row)
    varying = [row for row in rows if row.keys() != {CONSTANT}]
    if not varying:
        return {CONSTANT: expression}
    if expression.is_Mul and len(varying) == 1:
        factor = sympy.Mul(*(row[CONSTANT] for row in rows if row is not varying[0]))
        return {name: factor * entry for name, entry in varying[0].items()}
    if not expression.is_Add:
        return None
    total: dict[str, Expr] = {}
    for row in rows:
        for name, entry in row.items():
            total[name] = total[name] + entry if name in total else entry
    return total


def names_in(expressions: Iterable[Expr]) -> set[str]:
    return {symbol.name for expression in expressions for symbol in expression.free_symbols}


def equations(design: Design) -> list[tuple[Expr, Expr]]:
    """Left and right sides for a reader. A large system of matrices is only summed up."""
    model = loop_model(design.model)
    matrices = design.model.get("matrices")
    if matrices and len(model.rates) > _MOST_PRINTED:
        a, b, c, d, x, u, y = sympy.symbols("A B C D x u y", commutative=False)
        rate = a * x + (b * u if matrices.get("B") else 0)
        output = c * x + (d * u if matrices.get("D") else 0)
        return [(der(x), rate), *([(y, output)] if matrices.get("outputs") else [])]
    sides = [(der(Symbol(name)), rate) for name, rate in model.rates.items()]
    sides += [(Symbol(f"{name}_eq"), at) for name, at in model.equilibrium.items()]
    return sides + ([] if model.lyapunov is None else [(Symbol("V"), model.lyapunov)])
