"""The equations of a single loop: a JSON document, which may be hostile, read into SymPy."""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any

import sympy
from sympy import Expr, Symbol

from certify.design.expressions import check_name, parse
from certify.design.problems import Problems, quoted, unknown
from certify.design.quantities import check_size, read_number
from certify.design.spelling import si_dimension
from certify.errors import InputError
from certify.interval import Interval
from certify.rounding import from_text

FUNCTIONS = ("sin", "cos", "exp", "sqrt")
SIDES = ("low", "high")
GOVERNOR_VALUES = ("gain", "smoothing", "repulsion")
MAX_NAMES = 1000  # Of each kind: states, disturbances, parameters, outputs.
MAX_LIMITS = 200
MAX_ENTRIES = 300_000

_KEYS = (
    *("parameters", "disturbances", "dynamics", "matrices", "limits"),
    *("references", "equilibrium", "lyapunov", "time_limit", "units"),
)
_DEFAULT_SECONDS = 60


@dataclass(frozen=True)
class LoopModel:
    """ẋ = rates(x, disturbances, references, parameters). Names are plain `sympy.Symbol`s."""

    parameters: tuple[str, ...]
    disturbances: tuple[str, ...]
    references: tuple[str, ...]  # Empty unless a governor moves them.
    rates: Mapping[str, Expr]
    limits: Mapping[str, Expr]
    equilibrium: Mapping[str, Expr]  # By state: where it rests, given the references.
    lyapunov: Expr | None
    seconds: float  # The time limit of the search.


def loop_model(document: Mapping[str, Any]) -> LoopModel:
    """The model of a design that has been read."""
    return _remembered(json.dumps(document))


@lru_cache(maxsize=8)
def _remembered(text: str) -> LoopModel:
    problems = Problems()
    model = parse_loop(json.loads(text), problems)
    problems.raise_any()
    return model


def parse_loop(raw: object, problems: Problems) -> LoopModel:
    """The model, which is whole only if no problem was added."""
    document = problems.table("", raw, _KEYS)
    symbols: dict[str, Symbol] = {}
    parameters = _declare("parameters", document.get("parameters", []), symbols, problems)
    references = _declare("governor.references", document.get("references", []), symbols, problems)
    constants = dict(symbols)
    disturbances = _declare("disturbances", document.get("disturbances", []), symbols, problems)
    outputs: dict[Expr, Expr] = {}
    if ("matrices" in document) == ("dynamics" in document):
        problems.add("dynamics", "give either [dynamics] or [matrices]")
    if "matrices" in document:
        rates, outputs = _from_matrices(document["matrices"], disturbances, symbols, problems)
        states = tuple(rates)
    else:
        dynamics = problems.table("dynamics", document.get("dynamics"))
        states = _declare("dynamics", list(dynamics), symbols, problems)
        rates = _expressions("dynamics", dynamics, symbols, problems)
        if not dynamics and "dynamics" in document:
            problems.add("dynamics", 'give the rate of each state, such as x = "-x + w"')

    written = problems.table("limits", document.get("limits"))
    if not 0 < len(written) <= MAX_LIMITS or not all(0 < len(name) <= 200 for name in written):
        problems.add("limits", f"give 1 to {MAX_LIMITS} limits, with names of 1 to 200 characters")
        written = {}
    limits = _limits(written, symbols, problems)

    field = "governor.equilibrium"
    rest = problems.table(field, document.get("equilibrium"), states if references else ())
    if references and (missing := [state for state in states if state not in rest]):
        problems.add(field, f"say where {', '.join(missing[:9])} rests for a fixed reference")
    return LoopModel(
        parameters,
        disturbances,
        references,
        rates,
        {name: output.xreplace(outputs) for name, output in limits.items()},
        _expressions(field, rest, constants, problems),
        _lyapunov(document.get("lyapunov"), states, problems),
        _seconds(document.get("time_limit", _DEFAULT_SECONDS), problems),
    )


def _declare(
    field: str, names: object, symbols: dict[str, Symbol], problems: Problems
) -> tuple[str, ...]:
    texts = isinstance(names, list) and all(isinstance(name, str) for name in names)
    if not (isinstance(names, list) and texts and len(names) <= MAX_NAMES):
        problems.add(field, f"expected at most {MAX_NAMES} names")
        return ()
    for name in names:
        with problems.at(f"{field}.{name}"):
            check_name(name)
            if name in symbols:
                raise InputError(f"the name {name} is used twice")
            symbols[name] = Symbol(name)
    return tuple(names)


def _expressions(
    field: str, table: Mapping[str, Any], symbols: Mapping[str, Symbol], problems: Problems
) -> dict[str, Expr]:
    found = dict.fromkeys(table, sympy.S.Zero)
    for name, text in table.items():
        with problems.at(f"{field}.{name}"):
            if not isinstance(text, str):
                raise InputError(f"expected an expression in quotes, not {quoted(text)}")
            found[name] = parse(text, symbols, FUNCTIONS)
    return found


def _limits(
    table: Mapping[str, Any], symbols: Mapping[str, Symbol], problems: Problems
) -> dict[str, Expr]:
    """A limit's name is printed in the guarantee, so it must not read as some other quantity."""
    before = len(problems.found)
    limits = _expressions("limits", table, symbols, problems)
    for name, output in limits.items() if len(problems.found) == before else ():
        with suppress(InputError):
            if name != table[name] and parse(name, symbols, FUNCTIONS) != output:
                problems.add(f"limits.{name}", "this name means another quantity; choose a new one")
    return limits


def _lyapunov(text: object, states: tuple[str, ...], problems: Problems) -> Expr | None:
    if text is None:
        return None
    symbols = {state: Symbol(state) for state in states}
    function = _expressions("lyapunov", {"V": text}, symbols, problems)["V"]
    whole = all(power.exp.is_Integer and power.exp > 0 for power in function.atoms(sympy.Pow))
    if function.has(sympy.E) or function.atoms(sympy.Function) or not whole:
        problems.add("lyapunov.V", "expected a polynomial in the states, with plain coefficients")
    return function


def _seconds(raw: object, problems: Problems) -> float:
    with problems.at("search.time_limit"):
        if not 0 < (seconds := read_number(raw, "s")) <= 86_400:
            raise InputError("expected a time above 0 and of at most a day")
        return float(seconds)
    return _DEFAULT_SECONDS


def _from_matrices(
    raw: object, disturbances: tuple[str, ...], symbols: dict[str, Symbol], problems: Problems
) -> tuple[dict[str, Expr], dict[Expr, Expr]]:
    """The rows of Ax + Bw by state, and of Cx + Dw by output."""
    table = problems.table("matrices", raw, ("states", "outputs", "A", "B", "C", "D"))
    states = _declare("matrices", table.get("states"), symbols, problems)
    outputs = _declare("matrices", table.get("outputs", []), symbols, problems)
    shapes = {
        "A": (states, states),
        "B": (states, disturbances),
        "C": (outputs, states),
        "D": (outputs, disturbances),
    }
    terms: dict[str, list[Expr]] = {name: [] for name in (*states, *outputs)}
    for key, (rows, columns) in shapes.items():
        with problems.at(f"matrices.{key}"):
            for i, j, value in _entries(table.get(key, []), len(rows), len(columns)):
                terms[rows[i]].append(sympy.Rational(value) * Symbol(columns[j]))
    return (
        {name: sympy.Add(*terms[name]) for name in states},
        {Symbol(name): sympy.Add(*terms[name]) for name in outputs},
    )


def _entries(raw: Any, rows: int, columns: int) -> list[tuple[int, int, Fraction]]:
    """A sparse matrix: [row, column, value] for each entry that is not zero, counted from 0."""
    try:
        if isinstance(raw, list) and len(raw) <= MAX_ENTRIES:
            entries = [(i, j, check_size(from_text(text))) for i, j, text in raw]
            places = {(i, j) for i, j, _ in entries if type(i) is type(j) is int}
            inside = all(0 <= i < rows and 0 <= j < columns for i, j in places)
            if inside and len(places) == len(entries):
                return entries
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"expected at most {MAX_ENTRIES} entries [row, column, value] of a {rows}×{columns} matrix"
    )


def value_keys(model: LoopModel) -> tuple[list[str], list[str]]:
    """The keys of `Design.values` that must be there, and those of the limits' ends."""
    required = [
        *model.parameters,
        *(f"disturbances.{name}" for name in model.disturbances),
        *(f"initial.{name}" for name in (*model.rates, *model.references)),
        *(f"governor.references.{name}" for name in model.references),
        *(f"governor.{name}" for name in GOVERNOR_VALUES if model.references),
    ]
    return required, [f"limits.{name}.{side}" for name in model.limits for side in SIDES]


def check_values(model: LoopModel, values: Mapping[str, Interval], problems: Problems) -> None:
    required, ends = value_keys(model)
    known = {*required, *ends}
    for key in sorted(values.keys() - known):
        problems.add(key, unknown("value", key, sorted(known)))
    for key in required:
        if key not in values:
            problems.add(key, "the value is missing")
    for name in model.limits:
        low, high = (values.get(f"limits.{name}.{side}") for side in SIDES)
        if low is None and high is None:
            problems.add(f"limits.{name}", "a limit needs at least one finite end")
        elif low is not None and high is not None and low.high > high.low:
            problems.add(f"limits.{name}", "the low end is above the high end")
    for name in model.references:
        start, band = values.get(f"initial.{name}"), values.get(f"governor.references.{name}")
        if start is not None and band is not None and start not in band:
            problems.add(f"initial.{name}", "a reference must start inside its band")
    for key in ("governor.gain", "governor.smoothing"):
        if key in values and values[key].low <= 0:
            problems.add(key, "expected a value above 0")
    push, count = values.get("governor.repulsion"), len(values.keys() & ends)
    if push is not None and not 0 <= push.low <= push.high * max(count, 1) < 1:
        message = f"expected 0 or more, and a sum below 1 over the {count} ends of the limits"
        problems.add("governor.repulsion", message)


def validate_loop(document: Mapping[str, Any], values: Mapping[str, Interval]) -> dict[str, str]:
    """Refuse a model or values that no design file could give. Returns the unit of each value."""
    try:
        model = loop_model(document)
    except (TypeError, RecursionError):
        raise InputError("the model of a loop is a JSON document") from None
    problems = Problems()
    check_values(model, values, problems)
    units = problems.table("units", document.get("units"))
    for key, unit in units.items():
        with problems.at(f"units.{key}"):
            if not (isinstance(unit, str) and si_dimension(unit) is not None):
                raise InputError(f"expected an SI unit with no prefix, not {quoted(unit)}")
    problems.raise_any()
    return {key: units.get(key, "") for key in values}
