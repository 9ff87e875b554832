"""Derive the lower layer from a model's equations. See proofs/derivation.md.

States are of three kinds. A *lag* follows a planned command: ẋ = −λ(x − r). A *slow* state is one
that nothing depends on. The *fast* rest are traded for the errors z, which must obey

    ż = A z + Σ Bᵤ u + E v̇,

with v the governed references and u the bounded variables: disturbances, signals and their rates,
the lags, their gaps x − r, the references and the constant 1.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sympy
from sympy import Expr, Symbol

from certify.design.model import read_model
from certify.design.schema import Model
from certify.symbolic.closed_loop import (
    ONE,
    ClosedLoop,
    affine,
    names,
    outside,
    rate_of,
    substitute,
    take,
    tidy,
)

Row = tuple[Expr, ...]

MOST_ERRORS = 12
MOST_REFERENCES = 6


def gap_of(lag: str) -> str:
    return f"gap({lag})"


def start_of(name: str) -> str:
    return f"initial.{name}"


@dataclass(frozen=True)
class Lag:
    command: str
    rate: Expr


@dataclass(frozen=True)
class Output:
    """errors·z + references·v + Σ rest[u]·u.

    With the deviation x̃ = z − E(v − r), the first two terms are also
    errors·x̃ + feed·(v − r) + references·r.
    """

    errors: Row
    references: Row
    feed: Row
    rest: Mapping[str, Expr]

    @property
    def governed(self) -> bool:
        return any(entry != 0 for entry in self.errors)


class Layers:
    """Everything that the rules need of the lower layer, as expressions in the parameters."""

    def __init__(self, model: Model) -> None:
        self.model, self.loop = model, ClosedLoop(model)
        governor = model.governor
        self.errors, self.references = tuple(governor.errors), tuple(governor.references)
        if len(self.errors) > MOST_ERRORS or len(self.references) > MOST_REFERENCES:
            outside("governor", f"at most {MOST_ERRORS} errors and {MOST_REFERENCES} references")
        self.planned = tuple(name for name, c in model.commands.items() if c.value is None)
        self.variables = {
            *(*model.states, *self.errors, *self.references, *self.planned, *model.disturbances),
            *(*model.signals, *map(rate_of, model.signals), *map(gap_of, model.states)),
        }
        self._refuse_bypasses()
        self.lags = self._find_lags()
        self.follower = self._followers()
        self.definitions = {
            name: self.loop.close(of, f"governor.errors.{name}")
            for name, of in governor.errors.items()
        }
        self.fast = self._solve_fast_states()
        for state in self.fast:  # So that a refusal names what the user wrote.
            affine(self.loop.rates[state], self.variables, f"states.{state}")
        self.a, self.e, self.inputs = self._error_dynamics()
        self.limits = {n: self._output(x.of, f"limits.{n}") for n, x in model.limits.items()}
        if not any(output.governed for output in self.limits.values()):
            outside("limits", "none of them depends on the governed errors, so Γ has no value")
        self.tracking = {name: self._tracked(name) for name in model.tracking}
        self.start = self._start_states()
        # At t = 0, before the first sample: z, then v − r and x̃ under the held commands.
        self.first_errors = tuple(map(self.at_start, self.definitions.values()))
        self.first_distance = tuple(map(self._first_distance, self.references))
        self.first_deviation = tuple(
            tidy(error - product(row, self.first_distance))
            for error, row in zip(self.first_errors, zip(*self.e, strict=True), strict=True)
        )

    def command_of(self, reference: str) -> Expr:
        """The command that a reference follows: its fixed value, or its symbol."""
        name = self.model.governor.references[reference].command
        return self.loop.close(Symbol(name), f"commands.{name}")

    def in_deviation(self, expression: Expr, equation: str) -> Expr:
        """The expression with each error's name standing for that entry of x̃."""
        closed = self.loop.close(expression, equation)
        at_rest = {name: self.command_of(name) for name in self.references}
        if moving := names(closed) & set(self.references):
            outside(equation, f"it depends on the reference {min(moving)} itself")
        return substitute(substitute(closed, self.fast), at_rest)

    def at_start(self, expression: Expr) -> Expr:
        """A closed expression at t = 0, in the design's initial values and bounded variables."""
        return tidy(sympy.cancel(substitute(expression, self.start)))

    def _first_distance(self, reference: str) -> Expr:
        command = self.command_of(reference)
        held = names(command) & set(self.planned)
        return sympy.S.Zero if held else Symbol(start_of(reference)) - command

    def _refuse_bypasses(self) -> None:
        """Safety for any command needs the command to act through its reference alone."""
        model = self.model
        governed = {reference.command for reference in model.governor.references.values()}
        tables = {
            "states": model.states,
            "controls": model.controls,
            "governor.errors": model.governor.errors,
            "limits": {name: limit.of for name, limit in model.limits.items()},
            "initial": {name: value.of for name, value in model.initial.items()},
        }
        for table, equations in tables.items():
            for name, expression in equations.items():
                if used := names(expression) & governed:
                    reason = f"the command {min(used)} bypasses its governed reference"
                    outside(f"{table}.{name}", reason)

    def _find_lags(self) -> dict[str, Lag]:
        lags = {}
        for state, rate in self.loop.rates.items():
            others = (names(rate) & self.variables) - {state}
            if len(others) == 1 and (command := others.pop()) in self.planned:
                terms = affine(rate, self.variables, f"states.{state}")
                if terms.keys() == {state, command} and tidy(terms[state] + terms[command]) == 0:
                    lags[state] = Lag(command, terms[command])
        return lags

    def _followers(self) -> dict[str, str]:
        """The lag or reference that follows each planned command, and starts at its held value."""
        links = {name: lag.command for name, lag in self.lags.items()}
        links |= {name: ref.command for name, ref in self.model.governor.references.items()}
        followers = {}
        for command in self.planned:
            found = [name for name, followed in links.items() if followed == command]
            if len(found) != 1:
                outside(
                    f"commands.{command}",
                    "a planned command needs exactly one follower, a governed reference or a "
                    f"state with the rate −λ·(state − {command}); it has {len(found)}",
                )
            followers[command] = found[0]
        return followers

    def _solve_fast_states(self) -> dict[str, Expr]:
        """The fast states in terms of z, v and the bounded variables."""
        model, loop = self.model, self.loop
        outputs = [loop.close(x.of, f"limits.{name}") for name, x in model.limits.items()]
        used = [*loop.rates.values(), *self.definitions.values(), *outputs]
        needed = set().union(*map(names, used))
        fast = [state for state in model.states if state in needed and state not in self.lags]
        if len(fast) != len(self.errors):
            outside(
                "governor.errors",
                f"the errors ({', '.join(self.errors)}) must be as many as the states "
                f"({', '.join(fast)}). Every state that a rate, a control or a limit depends on "
                "needs one, unless it follows a planned command with the rate −λ·(state − command)",
            )
        equations = {
            f"governor.errors.{name}": of - Symbol(name) for name, of in self.definitions.items()
        }
        return self._solve(equations, fast, "governor.errors")

    def _solve(self, zeros: dict[str, Expr], unknowns: list[str], where: str) -> dict[str, Expr]:
        rows = [take(affine(zero, self.variables, n), unknowns) for n, zero in zeros.items()]
        square = sympy.Matrix(rows).to_DM().to_field()
        if not square.det():
            outside(where, f"these equations do not determine {', '.join(unknowns)}")
        rest = [-substitute(zero, dict.fromkeys(unknowns, sympy.S.Zero)) for zero in zeros.values()]
        return dict(zip(unknowns, square.inv().to_Matrix() * sympy.Matrix(rest), strict=True))

    def _terms(self, closed: Expr, equation: str) -> dict[str, Expr]:
        """A closed expression as an affine form in z and the bounded variables."""
        gaps = {lag.command: Symbol(n) - Symbol(gap_of(n)) for n, lag in self.lags.items()}
        return affine(substitute(substitute(closed, self.fast), gaps), self.variables, equation)

    def _error_dynamics(self) -> tuple[tuple[Row, ...], tuple[Row, ...], dict[str, Row]]:
        """A by rows, E by columns, and the column of each bounded variable."""
        rows = []
        for name, definition in self.definitions.items():
            rate = self.loop.derivative(definition, f"governor.errors.{name}", self.references)
            rows.append(self._terms(rate, f"the rate of governor.errors.{name}"))
        a = tuple(take(row, self.errors) for row in rows)
        e = tuple(
            tuple(tidy(of.diff(Symbol(reference))) for of in self.definitions.values())
            for reference in self.references
        )
        inputs = sorted(set().union(*rows))
        return a, e, {u: tuple(row.get(u, sympy.S.Zero) for row in rows) for u in inputs}

    def _output(self, expression: Expr, equation: str) -> Output:
        terms = self._terms(self.loop.close(expression, equation), equation)
        errors, references = take(terms, self.errors), take(terms, self.references)
        feed = tuple(
            tidy(product(errors, column) + direct)
            for column, direct in zip(self.e, references, strict=True)
        )
        return Output(errors, references, feed, terms)

    def _tracked(self, name: str) -> Row:
        """The row c with output − command = c·x̃."""
        tracking, equation = self.model.tracking[name], f"tracking.{name}"
        error = self.in_deviation(tracking.of - Symbol(tracking.command), equation)
        terms = affine(error, self.variables, equation)
        row = take(terms, self.errors)
        if terms:
            left = ", ".join("a constant" if u == ONE else u for u in terms)
            outside(equation, f"with no error it still differs from its command, through {left}")
        return row

    def _start_states(self) -> dict[str, Expr]:
        initial = self.model.initial
        replaced = [value.replaces for value in initial.values()]
        for name, value in initial.items():
            if value.replaces not in self.fast:
                outside(f"initial.{name}", f"{value.replaces} is not one of the governed states")
        given = [name for name in (*self.model.states, *self.references) if name not in replaced]
        start = {name: Symbol(start_of(name)) for name in given}
        if not initial:
            return start
        zeros = {
            start_of(name): self.loop.close(value.of, start_of(name)) - Symbol(start_of(name))
            for name, value in initial.items()
        }
        solved = self._solve(zeros, replaced, "initial")
        return start | {name: substitute(value, start) for name, value in solved.items()}


def product(left: Row, right: Row) -> Expr:
    return sympy.Add(*(a * b for a, b in zip(left, right, strict=True)))


def derive(document: Mapping[str, Any]) -> Layers:
    """The layers of a model document. A sweep derives them once."""
    return _derive(json.dumps(document))


@lru_cache(maxsize=16)
def _derive(text: str) -> Layers:
    return Layers(read_model(json.loads(text)))
