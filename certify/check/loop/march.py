"""Envelopes of a stable linear loop with hundreds of states. See proofs/march.md.

The row p(t) = c·e^{At} is stepped through time in whole numbers, in coordinates where its length
shrinks. Rounding errors then add up and never grow, and the step doubles as the fast modes die.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from flint import arb, arb_mat, fmpz_mat

from certify.check.exact import Refused, ball, lower, upper
from certify.check.witness import Witness
from certify.interval import Interval

Column = Sequence[Interval]

_BATCH = 8  # Steps between two looks at the bend.
_MOST_DOUBLINGS = 64


def step_budget(size: int) -> int:
    """The steps for all outputs together. Each costs about the square of the size."""
    return min(1_000_000, 3 * 10**10 // size**2)


@dataclass(frozen=True)
class Band:
    """The output is in [low[k], high[k]] from times[k] to the next, and from the last for ever."""

    times: list[float]
    low: list[arb]
    high: list[arb]


class March:
    """ẋ = A x + Σ bⱼ uⱼ with x(0) in a box and each uⱼ(t) in a range.

    The witness gives coordinates x̃ = L x, the first step, the relative error to aim for, and the
    number of bits after the point.
    """

    def __init__(
        self,
        a: Sequence[Column],
        inputs: Sequence[tuple[Column, Interval]],
        start: Column,
        witness: Witness,
        outputs: int,
    ) -> None:
        n = len(a)
        self.tick, self.tolerance = (ball(witness[k].rational()) for k in ("tick", "tolerance"))
        if not (self.tick > 0 and self.tolerance > 0):
            witness.refuse("a positive tick and tolerance")
        self.bits = bits = witness["bits"].integer(20, 100)
        self.rounding = _unit(bits) * n  # What cutting a row or a matrix to whole numbers can add.
        self.most_steps = step_budget(n) // outputs
        metric = arb_mat([[ball(x) for x in row] for row in witness["metric"].matrix(n, n)])
        try:
            self.inverse = metric.inv()
        except ZeroDivisionError:
            raise Refused("the witness's coordinates are singular") from None
        system = metric * _balls(a) * self.inverse
        self.rate = _decay_rate(system)
        if not _length(system.entries()) * self.tick < 1000:
            raise Refused("the witness's first step is too long")

        # About the rest point of the inputs' middles, the start carries all that is not symmetric.
        push = arb_mat(n, 1)
        for column, value in inputs:
            push += _balls([column]).transpose() * ball(value.mid)
        try:
            self.rest = -system.solve(metric * push)
        except ZeroDivisionError:
            raise Refused("the witness's coordinates are too ill-conditioned") from None
        centre = metric * arb_mat([[ball(side.mid)] for side in start]) - self.rest
        spans = zip(metric.transpose().tolist(), start, strict=True)
        spread = [[x * ball(side.radius) for x in column] for column, side in spans if side.radius]
        gains = [
            (metric * _balls([column]).transpose() * ball(value.radius)).entries()
            for column, value in inputs
            if value.radius
        ]
        self.spreads = len(spread)
        self.start_size = _length(centre.entries()) + _box_size(spread)
        self.input_size = sum(map(_length, gains), arb(0))
        self.probes = _Fixed.of(arb_mat([centre.entries(), *spread, *gains]).transpose(), bits)
        self.bend = _Fixed.of(system * system * (self.tick * self.tick), bits)
        self.jumps = [_Fixed.of((system * self.tick).exp(), bits)]

    def band(self, row: Column) -> Band:
        """Bounds on c·x(t)."""
        first = _balls([row]) * self.inverse
        rest, scale = (first * self.rest)[0, 0], _length(first.entries())
        if scale == 0:
            return Band([0.0], [arb(0)], [arb(0)])
        start = _Fixed.of(first / scale, self.bits)
        state, error = start.whole, start.error
        level, ticks, mass, peak = 0, 0, arb(0), arb(0)
        times, above, below = [], [], []
        width = arb(
            self.probes.whole.ncols()
        ).sqrt()  # From a row's length to the sum of its sizes.
        now = self._probe(state, width * self.probes.slip(error))
        for _ in range(self.most_steps // _BATCH):
            length = _norm(state, self.bits) + error
            ahead = length * self.input_size / self.rate
            peak = peak.max(mass + abs(now[0]) + now[1]).upper()
            if length * self.start_size + ahead < self.tolerance * peak / 16 or length < 2 * error:
                break
            bend = _norm(state * self.bend.whole, 2 * self.bits) + self.bend.slip(error)
            while level < _MOST_DOUBLINGS and bend * 4 ** (level + 1) < self.tolerance * length:
                level += 1
            jump, step, sag = self._jump(level), self.tick * 2**level, bend * 4**level / 8
            times.append(float(self.tick * ticks))
            error += _BATCH * (2 * jump.error + self.rounding)
            if not error < 1:
                raise Refused("rounding errors swamp the response")
            tops, bottoms, slip = [], [], width * self.probes.slip(error)
            for _ in range(_BATCH):
                state = self._shifted(state * jump.whole)
                last, now = now, self._probe(state, slip)
                mass += step * ((last[2] + now[2]) / 2 + sag * self.input_size * 2 / 3)
                extra = mass + sag * self.start_size
                tops.append((extra + (last[1] + last[0]).max(now[1] + now[0])).upper())
                bottoms.append((extra + (last[1] - last[0]).max(now[1] - now[0])).upper())
            above.append(max(tops))
            below.append(max(bottoms))
            ticks += _BATCH * 2**level
        length = _norm(state, self.bits) + error
        tail = mass + length * (self.start_size + self.input_size / self.rate)
        return Band(
            [*times, float(self.tick * ticks)],
            [(rest - scale * bound).lower() for bound in (*below, tail)],
            [(rest + scale * bound).upper() for bound in (*above, tail)],
        )

    def _probe(self, state: fmpz_mat, slip: arb) -> tuple[arb, arb, arb]:
        """p·centre, Σ |p·spreadᵢ| and Σ |p·gainⱼ|, with the error of all three in the last two."""
        centre, *others = (state * self.probes.whole).entries()
        spread, gain = sum(map(abs, others[: self.spreads])), sum(map(abs, others[self.spreads :]))
        unit = _unit(2 * self.bits)
        return unit * centre, unit * spread + slip, unit * gain + slip

    def _shifted(self, matrix: fmpz_mat) -> fmpz_mat:
        return fmpz_mat(matrix.nrows(), matrix.ncols(), [x >> self.bits for x in matrix.entries()])

    def _jump(self, level: int) -> _Fixed:
        """e^{Ã·tick·2^level}."""
        while len(self.jumps) <= level:
            half = self.jumps[-1]
            error = half.error * (2 + half.error) + self.rounding
            self.jumps.append(_Fixed(self._shifted(half.whole * half.whole), error, half.size))
        return self.jumps[level]


@dataclass(frozen=True)
class _Fixed:
    """A matrix M as whole/2^bits, with Frobenius bounds on the difference and on M."""

    whole: fmpz_mat
    error: arb
    size: arb

    @staticmethod
    def of(matrix: arb_mat, bits: int) -> _Fixed:
        size = ball(upper(_length(matrix.entries())))
        entries = [(x.mid() * 2**bits).floor().unique_fmpz() or 0 for x in matrix.entries()]
        whole = fmpz_mat(matrix.nrows(), matrix.ncols(), entries)
        return _Fixed(whole, _length((matrix - arb_mat(whole) * _unit(bits)).entries()), size)

    def slip(self, error: arb) -> arb:
        """How far p̂·whole is from p·M, given |p| ≤ 1 and |p̂ − p| ≤ error < 1."""
        return error * self.size + 2 * self.error


def _decay_rate(system: arb_mat) -> arb:
    """A λ > 0 with Ã + Ãᵀ ⪯ −2λI, by Gershgorin's discs."""
    rows = (system + system.transpose()).tolist()
    discs = (row[i] + sum(map(abs, row[:i] + row[i + 1 :]), arb(0)) for i, row in enumerate(rows))
    rate = min(lower(-disc) for disc in discs) / 2
    if rate <= 0:
        raise Refused("the loop is not shown to decay in the witness's coordinates")
    return ball(rate)


def _box_size(columns: list[list[arb]]) -> arb:
    """A bound on |Σ θᵢ·columnᵢ| for all |θᵢ| ≤ 1."""
    if not columns:
        return arb(0)
    gram = arb_mat(columns) * arb_mat(columns).transpose()
    return sum(map(abs, gram.entries()), arb(0)).upper().sqrt()


def _balls(rows: Sequence[Column]) -> arb_mat:
    return arb_mat([[_ball(entry) for entry in row] for row in rows])


def _ball(entry: Interval) -> arb:
    return ball(entry.low) if entry.is_point else ball(entry.low).union(ball(entry.high))


def _length(entries: Iterable[arb]) -> arb:
    return sum((x * x for x in entries), arb(0)).upper().sqrt().upper()


def _norm(row: fmpz_mat, bits: int) -> arb:
    return arb((row * row.transpose())[0, 0]).sqrt() * _unit(bits)


def _unit(bits: int) -> arb:
    return arb((1, -bits))
