"""Derive the planner's model f̂ and its mismatch with the plant. See proofs/derivation.md."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import sympy
from sympy import Expr, Symbol

from certify.symbolic.closed_loop import (
    ONE,
    affine,
    names,
    outside,
    polynomial,
    substitute,
    take,
    tidy,
)
from certify.symbolic.layers import Layers, Row, gap_of, product

Terms = Mapping[tuple[str, ...], Expr]


def sample_of(signal: str) -> str:
    return f"sample({signal})"


def drift_of(signal: str) -> str:
    return f"drift({signal})"


@dataclass(frozen=True)
class Primitive:
    """∫ c·x̃ = Δ(row·x̃) − Σ inputs[u]·∫u − references·∫(v − r), where row = c A⁻¹."""

    row: Row
    inputs: Mapping[str, Expr]
    references: Row


@dataclass(frozen=True)
class Integrand:
    """linear·x̃ + Σ terms: a polynomial in x̃ and in variables that are bounded over a period."""

    linear: Row
    terms: Terms
    primitive: Primitive | None


@dataclass(frozen=True)
class Channel:
    """One planner state. Its mismatch is ∫ `error` over the period, or for a fast state its end."""

    slow: bool
    error: Integrand
    rate: Integrand | None  # The state's own rate, for an advisory state.
    gains: Row  # Otherwise f̂ = (y if slow) + gains·r + offset.
    offset: Expr


@lru_cache(maxsize=16)
def channels(layers: Layers) -> dict[str, Channel]:
    return {name: _channel(layers, name) for name in layers.model.planner.states}


@lru_cache(maxsize=16)
def side_constraints(layers: Layers) -> dict[str, dict[str, Expr]]:
    """The planner's further constraints, as affine forms in the commands and signals."""
    found = {}
    for name, limit in layers.model.planner.constraints.items():
        equation = f"planner.constraints.{name}"
        found[name] = affine(layers.loop.close(limit.of, equation), layers.variables, equation)
        if others := found[name].keys() - {*layers.planned, *layers.model.signals, ONE}:
            outside(equation, f"it may use commands and signals, not {min(others)}")
    return found


def _channel(layers: Layers, name: str) -> Channel:
    model, equation = layers.model, f"planner.states.{name}"
    state = model.planner.states[name]
    slow = name not in layers.fast and name not in layers.lags
    if state.advisory and not slow:
        outside(equation, "an advisory state must be one that nothing depends on")
    change = layers.loop.close(state.next - (Symbol(name) if slow else 0), equation)
    known = {*layers.planned, *(model.signals if state.advisory else ())}
    if others := (names(sympy.cancel(change)) & layers.variables) - known:
        form = f"{name} plus a function" if slow else "a function"
        outside(equation, f"`next` must be {form} of the commands; it depends on {min(others)}")

    sampled = substitute(change, {signal: Symbol(sample_of(signal)) for signal in model.signals})
    actual = layers.in_deviation(model.states[name] if slow else Symbol(name), f"states.{name}")
    gap = actual - sampled / (model.planner.period if slow else 1)
    error = _integrand(layers, _about_the_plan(layers, gap), equation)
    if state.advisory:
        return Channel(slow, error, _integrand(layers, actual, equation), (), sympy.S.Zero)
    terms = affine(change, layers.planned, equation)
    return Channel(slow, error, None, take(terms, layers.planned), *take(terms, [ONE]))


def _about_the_plan(layers: Layers, expression: Expr) -> Expr:
    """Split lags and signals about what f̂ assumes of them, so that it cancels where x̃ = 0."""
    resting = substitute(expression, dict.fromkeys(layers.errors, sympy.S.Zero))
    split = {n: Symbol(lag.command) + Symbol(gap_of(n)) for n, lag in layers.lags.items()}
    split |= {n: Symbol(sample_of(n)) + Symbol(drift_of(n)) for n in layers.model.signals}
    return expression - resting + substitute(resting, split)


def _integrand(layers: Layers, expression: Expr, equation: str) -> Integrand:
    signals = layers.model.signals
    variables = {*layers.variables, *map(sample_of, signals), *map(drift_of, signals)}
    terms = polynomial(expression, variables, equation)
    linear = tuple(terms.pop((error,), sympy.S.Zero) for error in layers.errors)
    return Integrand(linear, terms, _primitive(layers, linear))


def _primitive(layers: Layers, linear: Row) -> Primitive | None:
    if len(linear) > 6 or all(entry == 0 for entry in linear):
        return None  # The symbolic inverse of a larger A costs more than it gains.
    a = sympy.Matrix(layers.a).to_DM().to_field()
    if not a.det():
        return None
    row = tuple(map(tidy, sympy.Matrix([linear]) * a.inv().to_Matrix()))
    return Primitive(
        row,
        {name: tidy(product(row, column)) for name, column in layers.inputs.items()},
        tuple(tidy(product(linear, column)) for column in layers.e),
    )
