"""Envelopes of the deviation x̃ = z − E(v − r) in every period. See proofs/period.md."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise

from certify.check.exact import Refused, ball, root
from certify.check.response import Column, Envelope, Motion
from certify.check.transit import GovernedLoop
from certify.interval import ZERO, Interval, dot
from certify.rounding import rounded

_WIDENINGS = 8


@dataclass(frozen=True)
class Period:
    """What follows a sample, with time counted from it, for as long as the command is held."""

    motion: Motion
    approach: Sequence[tuple[Fraction, int]]
    since: int | None = None  # If set, each envelope is its peak from this step on.

    def size(self, row: Column) -> Envelope:
        """An upper bound on |c·x̃|."""
        return self._seen(self.motion.size(row))

    @property
    def distance(self) -> Envelope:
        """An upper bound on |v − r|."""
        steps = range(len(self.motion.response.ticks))
        levels = [(ball(level), step) for level, step in reversed(self.approach)]
        return self._seen(Envelope(next(n for n, step in levels if step <= k) for k in steps))

    def _seen(self, envelope: Envelope) -> Envelope:
        if self.since is None:
            return envelope
        return self.motion.response.constant(envelope.peak(self.since))


@dataclass(frozen=True)
class Rest:
    """Bounds at the end of a period: on each |x̃ᵢ|, and on |v − r|."""

    deviation: Sequence[Fraction]
    distance: Fraction


class Periods:
    """The first period, and one that stands for all the later ones."""

    def __init__(self, loop: GovernedLoop) -> None:
        self.loop = loop
        setting, response = loop.lags.setting, loop.response
        layers = setting.layers
        self.ends = response.step_at(setting.period.low), response.step_at(setting.period.high)
        self.leads = [reference.command for reference in setting.model.governor.references.values()]
        self.moving = any(lead in layers.planned for lead in self.leads)
        slews = {name: command.slew for name, command in loop.lags.commands.items()}
        deviation = setting.row(layers.first_deviation, loop.lags.always)
        away = setting.row(layers.first_distance)
        steps = self._steps(slews)
        distance = _length(gap.size + step for gap, step in zip(away, steps, strict=True))
        self.first = self._period(loop.first_errors, deviation, steps, distance)
        self._rest = self._invariant(slews) if self.moving else None
        self.later = self.after(slews)

    @property
    def distinct(self) -> list[Period]:
        """Those that must be looked at: with a fixed command, the first goes on for ever."""
        return [self.first, self.later] if self.moving else [self.first]

    def after(self, steps: Mapping[str, Fraction]) -> Period:
        """Any period but the first, if each command has changed by at most its step."""
        if self._rest is None:
            return replace(self.first, since=self.ends[0])
        return self._next(self._rest, steps)

    def at_end(self, envelope: Envelope) -> Fraction:
        return envelope.peak(*self.ends)

    def ultimate(self, row: Column) -> Fraction:
        """The limit superior of |c·x̃| under a held command, given that the governor arrives."""
        loop, columns = self.loop, self.loop.lags.setting.e
        zeros = [ZERO] * loop.response.size
        if len(columns) > 1:
            return Motion(loop.response, zeros, self._inputs([(loop.offset, 0)])).size(row).at(-1)
        frozen = Motion(loop.response, zeros, loop.inputs).size(row).at(-1)
        return frozen + dot(row, columns[0]).size * loop.offset

    def _steps(self, steps: Mapping[str, Fraction]) -> list[Fraction]:
        return [steps.get(lead, Fraction(0)) for lead in self.leads]

    def _inputs(
        self, approach: Sequence[tuple[Fraction, int]]
    ) -> list[tuple[Column, Sequence[tuple[Fraction, int | None]]]]:
        """The disturbances, and v − r entering through A E."""
        setting = self.loop.lags.setting
        stairs: list[tuple[Fraction, int | None]] = [(approach[-1][0], None)]
        stairs += [(before - level, step) for (before, _), (level, step) in pairwise(approach)]
        columns = ([dot(row, column) for row in setting.a] for column in setting.e)
        return [*self.loop.inputs, *((column, stairs) for column in columns)]

    def _period(
        self, errors: Column, deviation: Column, steps: Sequence[Fraction], distance: Fraction
    ) -> Period:
        """From z and x̃ just before the sample, the command's steps, and |v − r| just after."""
        approach = self.loop.approach(errors, distance)
        columns = zip(self.loop.lags.setting.e, steps, strict=True)
        jumps = [[entry * step for entry in column] for column, step in columns]
        return Period(
            Motion(self.loop.response, deviation, self._inputs(approach), jumps), approach
        )

    def _next(self, rest: Rest, steps: Mapping[str, Fraction]) -> Period:
        deviation = [Interval.within(size) for size in rest.deviation]
        away = [Interval.within(rest.distance)] * len(self.leads)
        rows = zip(*self.loop.lags.setting.e, strict=True)
        errors = [entry + dot(row, away) for entry, row in zip(deviation, rows, strict=True)]
        sizes = self._steps(steps)
        return self._period(errors, deviation, sizes, rest.distance + _length(sizes))

    def _end(self, period: Period) -> Rest:
        axes = ([Interval.of(entry) for entry in axis] for axis in self.loop.response.axes)
        return Rest([self.at_end(period.size(axis)) for axis in axes], self.at_end(period.distance))

    def _invariant(self, slews: Mapping[str, Fraction]) -> Rest:
        """Bounds that hold at the end of the first period, and that a period keeps."""
        rest = self._end(self.first)
        for _ in range(_WIDENINGS):
            end = self._end(self._next(rest, slews))
            pairs = list(zip(rest.deviation, end.deviation, strict=True))
            if end.distance <= rest.distance and all(new <= old for old, new in pairs):
                return rest
            rest = Rest([_widen(*pair) for pair in pairs], _widen(rest.distance, end.distance))
        raise Refused(
            "the loop is not shown to catch up with a command step within a period; lengthen the "
            "period, lower the slew limit, or raise the governor's gain or its least Γ on the band"
        )


def _widen(old: Fraction, new: Fraction) -> Fraction:
    return old if new <= old else rounded(new + (new - old) / 2 + new / 100, "up")


def _length(entries: Iterable[Fraction]) -> Fraction:
    """An upper bound on the Euclidean length of sizes, exact where only one is not zero."""
    sizes = list(entries)
    return min(sum(sizes, Fraction(0)), root(sum((s * s for s in sizes), Fraction(0))).high)
