"""A model's derived expressions as intervals, on one box of parameter values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING

from certify.check.cells import Values
from certify.design.evaluate import enclose
from certify.design.schema import Range
from certify.interval import ZERO, Interval
from certify.symbolic.closed_loop import ONE, rate_of
from certify.symbolic.layers import Layers, start_of

if TYPE_CHECKING:
    from sympy import Expr


@dataclass(frozen=True)
class Side:
    """One end of a limit: errors·z + references·v + Σ rest[u]·u ≤ bound."""

    limit: str
    end: str  # "low" or "high".
    errors: list[Interval]
    references: list[Interval]
    rest: Mapping[str, Interval]
    bound: Fraction
    scale: Fraction  # What a margin is a share of: half the width, or the size of a lone end.

    def reserve(self, bounded: Values) -> Fraction:
        """The most that the bounded variables add."""
        return sum((value * bounded[name] for name, value in self.rest.items()), ZERO).high


class Setting:
    def __init__(self, layers: Layers, values: Values) -> None:
        self.layers, self.model, self.values = layers, layers.model, values
        model, governor = self.model, self.model.governor
        self.a = [self.row(row) for row in layers.a]
        self.e = [self.row(column) for column in layers.e]
        self.period = self.of(model.planner.period)
        self.gain, self.smoothing = self.of(governor.gain), self.of(governor.smoothing)
        self.band = [self.outer(reference.band) for reference in governor.references.values()]
        self.first_reference = [values[start_of(name)] for name in layers.references]
        self.sides = [side for name in model.limits for side in self._sides(name)]
        # The bounded variables that the planner has no say in.
        self.given = {ONE: Interval.of(1), **dict(zip(layers.references, self.band, strict=True))}
        for name, range_ in model.disturbances.items():
            self.given[name] = self.outer(range_)
        for name, signal in model.signals.items():
            self.given[name] = self.outer(signal.range)
            self.given[rate_of(name)] = Interval.within(self.of(signal.rate).size)

    def of(self, expression: Expr, bounded: Values | None = None) -> Interval:
        return enclose(expression, {**self.values, **bounded} if bounded else self.values)

    def row(self, expressions: Iterable[Expr], bounded: Values | None = None) -> list[Interval]:
        return [self.of(expression, bounded) for expression in expressions]

    def outer(self, range_: Range) -> Interval:
        """What holds the range, whatever the parameters."""
        low, high = self.row([range_.low, range_.high])
        return Interval(min(low.low, high.low), max(low.high, high.high))

    def inner(self, range_: Range) -> tuple[Fraction | None, Fraction | None]:
        """The ends of what the range holds, whatever the parameters."""
        return (
            None if range_.low is None else self.of(range_.low).high,
            None if range_.high is None else self.of(range_.high).low,
        )

    def _sides(self, name: str) -> list[Side]:
        output = self.layers.limits[name]
        low, high = self.inner(self.model.limits[name].range)
        return [
            Side(
                name,
                end,
                [entry * sign for entry in self.row(output.errors)],
                [entry * sign for entry in self.row(output.references)],
                {variable: self.of(value) * sign for variable, value in output.rest.items()},
                sign * bound,
                scale_of(low, high),
            )
            for end, sign, bound in (("low", -1, low), ("high", 1, high))
            if bound is not None
        ]


def scale_of(low: Fraction | None, high: Fraction | None) -> Fraction:
    size = abs(low or high or Fraction(0)) if low is None or high is None else abs(high - low) / 2
    return size or Fraction(1)


def share_inside(inside: Interval, ends: tuple[Fraction | None, Fraction | None]) -> Fraction:
    """The room between an interval and the nearer end, as a margin. Negative if it sticks out."""
    low, high = ends
    rooms = [] if low is None else [inside.low - low]
    rooms += [] if high is None else [high - inside.high]
    return min(rooms) / scale_of(low, high) if rooms else Fraction(1)
