"""A layered model's closed loop in floats, generated from the equations as they are written.

Nothing here uses the error dynamics that the checker derives, so a run is a check on them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from certify.design.schema import Range
from certify.search.response import Array
from certify.symbolic.closed_loop import rate_of
from certify.symbolic.layers import Layers, start_of

Key = tuple[str, str]  # The kind of an output, and its name.

_NUDGE = 1e-30


class Equations:
    """Functions of a *point*: the states, references, signals, disturbances, rates and commands."""

    def __init__(self, layers: Layers) -> None:
        model, close = layers.model, layers.loop.close
        self.layers, self.model = layers, model
        self.names = [
            *(*model.states, *layers.references, *model.signals, *model.disturbances),
            *(*map(rate_of, model.signals), *model.commands),
        ]
        self.size = len(model.states) + len(layers.references)  # These are integrated.
        written: dict[Key, Expr] = {
            **{("limit", n): x.of for n, x in model.limits.items()},
            **{("tracking", n): x.of - Symbol(x.command) for n, x in model.tracking.items()},
            **{("error", n): of for n, of in model.governor.errors.items()},
            **{("next", n): x.next for n, x in model.planner.states.items()},
            **{("constraint", n): x.of for n, x in model.planner.constraints.items()},
            **{("start", n): x.of for n, x in model.initial.items()},
        }
        outputs = {key: close(of, ".".join(key)) for key, of in written.items()}
        outputs |= {("rate", name): rate for name, rate in layers.loop.rates.items()}
        outputs |= {("state", name): Symbol(name) for name in self.names}
        self.rows = {key: row for row, key in enumerate(outputs)}
        self.outputs = self._compile(outputs.values())
        self.rates = self._compile([*layers.loop.rates.values(), *layers.definitions.values()])

    def _compile(self, expressions: Iterable[Expr]) -> Callable[[Any, Any], list[Any]]:
        groups = [list(map(Symbol, names)) for names in (self.names, self.model.parameters)]
        function: Callable[[Any, Any], list[Any]]
        function = sympy.lambdify(groups, list(expressions), "math", dummify=True, cse=True)
        return function

    def at(self, names: Iterable[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def of(self, kind: str, names: Iterable[str]) -> list[int]:
        return [self.rows[kind, name] for name in names]


equations_of = lru_cache(maxsize=16)(Equations)


class Plant:
    """The equations at one point of the design's values."""

    def __init__(self, layers: Layers, values: Mapping[str, float]) -> None:
        self.layers, self.model, self.values = layers, layers.model, values
        self.equations = equations_of(layers)
        self.parameters = [values[name] for name in self.model.parameters]
        self.period = self.value(self.model.planner.period)
        self.bands = [self.ends(x.band) for x in self.model.governor.references.values()]

    def value(self, expression: Expr) -> float:
        if expression.is_Symbol:
            return self.values[expression.name]
        if expression.is_Number:
            return float(expression)
        parts = [self.value(part) for part in expression.args]
        if expression.is_Pow:
            return float(parts[0] ** parts[1])
        return sum(parts) if expression.is_Add else float(np.prod(parts))

    def ends(self, range_: Range) -> tuple[float, float]:
        low = -np.inf if range_.low is None else self.value(range_.low)
        return low, np.inf if range_.high is None else self.value(range_.high)

    def outputs(self, points: Any) -> Any:
        """Every output, a row each, of a point or of points in columns."""
        with np.errstate(all="ignore"):
            return np.array(np.broadcast_arrays(*self.equations.outputs(points, self.parameters)))

    def slopes(self, point: Array) -> Array:
        """The Jacobian of the outputs, by a complex step."""
        nudged = point[:, None] + 1j * _NUDGE * np.eye(len(point))
        return np.asarray(self.outputs(nudged).imag / _NUDGE)

    def start(
        self, inputs: Mapping[str, float], values: Mapping[str, float] | None = None
    ) -> Array:
        """The point at t = 0, before the first sample. Inputs that are not given are central."""
        model, equations, values = self.model, self.equations, values or self.values
        known = {name: sum(self.ends(range_)) / 2 for name, range_ in self.ranges.items()}
        for name, command in model.commands.items():
            if command.value is None:
                known[name] = values[start_of(self.layers.follower[name])]
            else:
                known[name] = self.value(command.value)
        known |= inputs
        point = np.array([known.get(n, values.get(start_of(n), 0.0)) for n in equations.names])
        if model.initial:
            rows = equations.of("start", model.initial)
            columns = equations.at(value.replaces for value in model.initial.values())
            wanted = [values[start_of(name)] for name in model.initial]
            square = self.slopes(point)[np.ix_(rows, columns)]
            point[columns] += np.linalg.solve(square, wanted - self.outputs(point)[rows])
        return point

    @property
    def ranges(self) -> dict[str, Range]:
        """Of the disturbances and the signals."""
        signals = {name: signal.range for name, signal in self.model.signals.items()}
        return {**self.model.disturbances, **signals}

    @property
    def goals(self) -> Sequence[tuple[str, float, float]]:
        """Each state that is planned, with its goal and its tolerance."""
        states = self.model.planner.states.items()
        return [
            (n, self.value(x.goal), self.value(x.tolerance)) for n, x in states if not x.advisory
        ]
