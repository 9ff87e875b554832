"""Close a model's loops: put the control laws into the plant and work out every der()."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NoReturn

import sympy
from sympy import Expr, Symbol

from certify.design.expansion import measure
from certify.design.expressions import der
from certify.design.schema import Model
from certify.errors import InputError, Problem

ONE = "1"  # The name under which an affine form keeps its constant term.


def rate_of(signal: str) -> str:
    return f"der({signal})"


def names(expression: Expr) -> set[str]:
    return {symbol.name for symbol in expression.free_symbols}


def outside(equation: str, reason: str) -> NoReturn:
    raise InputError(Problem(f"outside the supported class: {reason}", field=equation))


def tidy(expression: Expr) -> Expr:
    """The factored form, in which interval arithmetic loses least. High degrees factor slowly."""
    if expression.is_Atom or any(abs(power.exp) > 8 for power in expression.atoms(sympy.Pow)):
        return expression
    return sympy.factor(expression)


def polynomial(
    expression: Expr, variables: Iterable[str], equation: str
) -> dict[tuple[str, ...], Expr]:
    """The coefficient of each product of the variables; a square names its variable twice."""
    present = sorted(names(expression) & set(variables))
    if not present:
        return {(): constant} if (constant := tidy(expression)) != 0 else {}
    _bound_size(expression, equation)
    top, bottom = sympy.fraction(sympy.cancel(expression))
    if divisors := names(bottom) & set(present):
        outside(equation, f"it divides by {', '.join(sorted(divisors))}")
    return {
        tuple(n for n, power in zip(present, powers, strict=True) for _ in range(power)): tidy(
            coefficient / bottom
        )
        for powers, coefficient in sympy.Poly(top, *map(Symbol, present)).terms()
        if coefficient != 0
    }


def affine(expression: Expr, variables: Iterable[str], equation: str) -> dict[str, Expr]:
    """The coefficient of each variable, and the constant under ONE. Zeros are left out."""
    terms = polynomial(expression, variables, equation)
    for product in terms:
        if len(product) > 1:
            outside(equation, f"it must be linear, and has a term in {'*'.join(product)}")
    return {product[0] if product else ONE: value for product, value in terms.items()}


def take(terms: dict[str, Expr], variables: Iterable[str]) -> tuple[Expr, ...]:
    """Remove these variables from an affine form, and return their coefficients."""
    return tuple(terms.pop(name, sympy.S.Zero) for name in variables)


def substitute(expression: Expr, values: dict[str, Expr]) -> Expr:
    return expression.xreplace({Symbol(name): value for name, value in values.items()})


def _bound_size(expression: Expr, equation: str) -> None:
    try:
        measure(expression)
    except InputError as error:
        outside(equation, f"with the other equations put in, {error}")


class ClosedLoop:
    """Expressions in states, references, planned commands, disturbances and signals alone."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._closed: dict[str, Expr] = {}
        self._open: list[str] = []
        self.rates = {name: self._equation(f"states.{name}", f) for name, f in model.states.items()}

    def close(self, expression: Expr, equation: str) -> Expr:
        model = self.model
        present = names(expression)
        laws = {
            name: self._equation(f"controls.{name}", law)
            for name, law in model.controls.items()
            if name in present
        }
        fixed = {name: c.value for name, c in model.commands.items() if c.value is not None}
        result = substitute(expression, laws | fixed).replace(
            der, lambda inner: self.derivative(inner, equation)
        )
        _bound_size(result, equation)
        return result

    def derivative(self, expression: Expr, equation: str, frozen: Sequence[str] = ()) -> Expr:
        """The derivative in time of a closed expression, with the `frozen` names held still."""
        total = sympy.S.Zero
        for name in sorted(names(expression) - set(self.model.parameters) - set(frozen)):
            if name in self.model.states:
                rate = self._equation(f"states.{name}", self.model.states[name])
            elif name in self.model.signals:
                rate = Symbol(rate_of(name))
            else:
                outside(equation, f"it needs the derivative of {name}, which may jump")
            total += expression.diff(Symbol(name)) * rate
        return total

    def _equation(self, equation: str, expression: Expr) -> Expr:
        if equation not in self._closed:
            if equation in self._open:
                outside(equation, "it depends on itself through " + ", ".join(self._open))
            self._open.append(equation)
            self._closed[equation] = self.close(expression, equation)
            self._open.pop()
        return self._closed[equation]
