"""Envelopes over all time for ẋ = A x + Σ bⱼ uⱼ with interval A and bⱼ. See proofs/response.md."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, reduce
from itertools import accumulate
from operator import add, mul, sub, truediv

from flint import arb

from certify.check.exact import Refused, ball, fraction, identity, matrix, upper
from certify.check.impulse import MOST_STEPS, Impulse, Vector
from certify.check.witness import Witness
from certify.interval import Interval

Column = Sequence[Interval]
# |u(t)| ≤ the sum of the heights whose step has not yet begun; None never begins.
Stairs = Sequence[tuple[Fraction, int | None]]

_WEIGHTS = (Fraction(0), Fraction(3, 10), Fraction(6, 10), Fraction(17, 20))


class Envelope:
    """Upper bounds on a function of time, one for each entry of an `Impulse`."""

    def __init__(self, bounds: Iterable[arb]) -> None:
        self.bounds = list(map(arb.upper, bounds))  # Points, so they compare exactly.
        if not all(map(arb.is_finite, self.bounds)):
            raise Refused("an envelope is not finite")

    def __add__(self, other: Envelope) -> Envelope:
        return Envelope(map(add, self.bounds, other.bounds))

    def __or__(self, other: Envelope) -> Envelope:
        return Envelope(map(max, self.bounds, other.bounds))

    def __and__(self, other: Envelope) -> Envelope:
        return Envelope(map(min, self.bounds, other.bounds))

    def at(self, step: int) -> Fraction:
        return upper(self.bounds[step])

    def peak(self, first: int = 0, last: int | None = None) -> Fraction:
        """The bound over these entries, both included."""
        return upper(max(self.bounds[first : None if last is None else last + 1]))

    def floats(self) -> list[float]:
        return [float(bound) for bound in self.bounds]


class Response(Impulse):
    """An interval matrix, as the responses of its middle and the radii around it."""

    def __init__(self, a: Sequence[Column], witness: Witness, most_steps: int = MOST_STEPS) -> None:
        super().__init__([[entry.mid for entry in row] for row in a], witness, most_steps)
        radii = ([entry.radius for entry in row] for row in a)
        self.radii = {i: row for i, row in enumerate(radii) if any(row)}
        self.axes = [tuple(Fraction(i == j) for j in range(self.size)) for i in range(self.size)]

    def constant(self, value: Fraction) -> Envelope:
        return Envelope([ball(value)] * len(self.ticks))

    def integral(self, envelope: Envelope, end: Fraction) -> Fraction:
        """An upper bound on the function's integral over [0, end]."""
        last = self.step_at(end)
        whole = sum(map(mul, envelope.bounds[:last], self.lengths), arb(0))
        return upper(whole + envelope.bounds[last] * ball(end - self.time(last)))

    def settled(self, envelope: Envelope, level: Fraction) -> Fraction | None:
        """A time from which the function stays at or below the level, if there is one."""
        allowed = ball(level)
        above = [k for k, bound in enumerate(envelope.bounds) if not bound <= allowed]
        step = above[-1] + 1 if above else 0
        return self.time(step) if step < len(self.ticks) else None

    def pieces(self, column: Column) -> list[tuple[Fraction, Vector]]:
        """Sizes sᵢ and directions dᵢ: every vector of the box is Σ θᵢ sᵢ dᵢ with |θᵢ| ≤ 1."""
        parts = [(entry.radius, axis) for entry, axis in zip(column, self.axes, strict=True)]
        if lead := next((entry.mid for entry in column if entry.mid), None):
            parts.append((abs(lead), tuple(entry.mid / lead for entry in column)))
        return [(size, direction) for size, direction in parts if size]


@dataclass(frozen=True)
class Motion:
    """Every solution with x(0) ∈ start + Σ [−1, 1]·generator and inputs within their stairs."""

    response: Response
    start: Column
    inputs: Sequence[tuple[Column, Stairs]] = ()
    generators: Sequence[Column] = ()

    def bounds(self, row: Column) -> tuple[Envelope, Envelope]:
        """Upper bounds on c·x(t) and on −c·x(t), for every c in the row's box."""
        lead = next((entry.mid for entry in row if entry.mid), Fraction(1))
        sides = self._along(tuple(entry.mid / lead for entry in row))
        above, below = (_times(abs(lead), side) for side in (sides if lead > 0 else sides[::-1]))
        extra = _sum(
            [
                _times(entry.radius, map(arb.max, *self._along(axis)))
                for entry, axis in zip(row, self.response.axes, strict=True)
                if entry.radius
            ]
        )
        return Envelope(_sum([above, extra])), Envelope(_sum([below, extra]))

    def size(self, row: Column) -> Envelope:
        """An upper bound on |c·x(t)|."""
        above, below = self.bounds(row)
        return above | below

    @cached_property
    def _known(self) -> dict[Vector, tuple[list[arb], list[arb]]]:
        return {}

    def _along(self, c: Vector) -> tuple[list[arb], list[arb]]:
        if c not in self._known:
            above, below = self._passing(c)
            rest = _sum([self._lasting(c), self._drift(c)])
            self._known[c] = _sum([above, rest]), _sum([below, rest])
        return self._known[c]

    def _passing(self, c: Vector) -> tuple[list[arb], list[arb]]:
        """At the middle matrix: what the start and the inputs that end add to ±c·x."""
        response = self.response
        spread = [Interval.within(entry.radius) for entry in self.start]
        parts = []
        for column in (spread, *self.generators):
            for size, direction in response.pieces(column):
                parts.append(_times(size, map(arb.max, *response.between(c, direction))))
        for column, stairs in self.inputs:
            if ending := [(height, step) for height, step in stairs if step is not None]:
                masses = self._masses(c, column)
                after = [*accumulate(reversed(masses), initial=arb(0))][::-1]
                parts += [self._window(after, height, step) for height, step in ending]
        total = _sum(parts, len(response.ticks))
        centre = tuple(entry.mid for entry in self.start)
        if not any(centre):
            return total, total
        above, below = response.between(c, centre)
        return _sum([total, above]), _sum([total, below])

    def _window(self, after: list[arb], height: Fraction, step: int) -> list[arb]:
        """height·∫ |g| over [t − t_step, t], from the masses that lie after each node."""
        earlier = map(after.__getitem__, self.response.lagged(step))
        return _times(height, map(sub, earlier, after[1:]))

    def _lasting(self, c: Vector) -> list[arb]:
        """At the middle matrix: what the inputs that never end add to |c·x|."""
        parts = []
        for column, stairs in self.inputs:
            if total := sum(height for height, step in stairs if step is None):
                parts.append(_times(total, accumulate(self._masses(c, column))))
        return _sum(parts, len(self.response.ticks))

    def _masses(self, c: Vector, column: Column) -> list[arb]:
        response = self.response
        parts = [_times(s, response.masses(c, d, Fraction(0))) for s, d in response.pieces(column)]
        return _sum(parts, len(response.ticks))

    def _drift(self, c: Vector) -> list[arb]:
        """What the distance of A from its middle adds to |c·x|."""
        response = self.response
        if not response.radii:
            return []
        steady, decaying = self._pushes
        options = [self._pushed(c, weight, push) for weight, push in decaying.items()]
        best = reduce(lambda least, option: list(map(arb.min, least, option)), options)
        return _sum([self._pushed(c, Fraction(0), steady), best])

    def _pushed(self, c: Vector, weight: Fraction, push: Sequence[Fraction]) -> list[arb]:
        """The effect on |c·x| of pushes of size push·e^{−weight·t} along the uncertain rows."""
        response = self.response
        parts = []
        for i, size in zip(response.radii, push, strict=True):
            masses = accumulate(response.masses(c, response.axes[i], weight))
            parts.append(_times(size, map(truediv, masses, response.growth(weight))))
        return _sum(parts)

    @cached_property
    def _pushes(self) -> tuple[list[Fraction], dict[Fraction, list[Fraction]]]:
        """p and qσ with |(A − middle) x(t)| ≤ p + qσ·e^{−σt} in the uncertain rows, for each σ."""
        response = self.response
        steady = self._close(Fraction(0), [upper(self._lasting(c)[-1]) for c in response.axes])
        if steady is None:
            raise Refused("the parameter ranges are too wide for one enclosure of the response")
        passing = [Envelope(map(arb.max, *self._passing(c))).bounds for c in response.axes]
        decaying = {}
        for weight in (share * response.rate for share in _WEIGHTS):
            sizes = [
                self._amplitude(c, p, weight) for c, p in zip(response.axes, passing, strict=True)
            ]
            if (push := self._close(weight, sizes)) is not None:
                decaying[weight] = push
        if not decaying:
            raise Refused("the parameter ranges are too wide for one enclosure of the response")
        return steady, decaying

    def _amplitude(self, c: Vector, passing: list[arb], weight: Fraction) -> Fraction:
        """An upper bound on e^{weight·t} times the passing part of |c·x|."""
        response = self.response
        growth = response.growth(weight)
        grid = Envelope(map(mul, passing, [*growth[1:], growth[-1]])).peak()
        # Beyond the last node the start's share decays at `rate`. An input that ends at t_s adds
        # at most its height times e^{weight·t_s} times the weighted mass that lies after t_K − t_s.
        beyond = arb(0)
        for column, stairs in self.inputs:
            for size, direction in response.pieces(column):
                for height, step in stairs:
                    if step is not None:
                        first = response.step_at(response.time(-1) - response.time(step))
                        mass = sum(response.masses(c, direction, weight)[first:], arb(0))
                        beyond += ball(size * height) * growth[step] * mass
        return max(grid, upper(passing[-1] * growth[-1] + beyond))

    def _close(self, weight: Fraction, sizes: Sequence[Fraction]) -> list[Fraction] | None:
        """The p ≥ 0 with p = R·(sizes + G p), for the radii R and weighted gains G, if any."""
        response = self.response
        axes, radii = response.axes, matrix(list(response.radii.values()))
        gains = matrix(
            [
                [upper(sum(response.masses(c, axes[i], weight), arb(0))) for i in response.radii]
                for c in axes
            ]
        )
        loop = identity(radii.nrows()) - radii * gains
        if loop.det() == 0:
            return None
        push = [fraction(p) for p in loop.solve(radii * matrix([[s] for s in sizes])).entries()]
        return push if min(push) >= 0 else None


def _sum(parts: Sequence[list[arb]], length: int = 0) -> list[arb]:
    """The entrywise sum of the lists that are not empty."""
    present = [part for part in parts if part]
    if not present:
        return [arb(0)] * length
    return reduce(lambda total, part: list(map(add, total, part)), present)


def _times(factor: Fraction, values: Iterable[arb]) -> list[arb]:
    return list(values if factor == 1 else map(ball(factor).__mul__, values))
