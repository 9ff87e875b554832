"""The peaks of a linear loop over all time. See proofs/linear-loop.md."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from certify.check.cells import Values, cells
from certify.check.exact import Refused, ball, fraction, lower, matrix, upper
from certify.check.impulse import MOST_STEPS
from certify.check.loop.march import Band, Column, March
from certify.check.loop.space import enclose
from certify.check.loop.system import REASONS, Limit, System, reason
from certify.check.outcome import Outcome, Trace
from certify.check.response import Motion, Response
from certify.check.witness import Witness
from certify.interval import ZERO, Interval, dot, hull
from certify.symbolic.loop import CONSTANT, LinearLoop, Row

MOST_RANGED_STATES = 16
_MOST_RANGED_WORK = 60_000_000  # Over all cells, as are:
_MOST_ENTRIES = 1_000_000
_TRACE_POINTS = 400
_FORMULA = (
    r"y(t) \le \bar y + \max_{x_0 \in X_0} c\,e^{At}(x_0 - \bar x)"
    r" + \sum_j r_j \int_0^t |c\,e^{As} b_j|\,ds"
)


@dataclass(frozen=True)
class Matrices:
    """ẋ = A x + Σ bⱼ uⱼ and y = c·x + offset, with each entry enclosed over the parameters."""

    a: Sequence[Column]
    inputs: Sequence[tuple[Column, Interval]]  # The constant term is the last, with u = 1.
    start: Column
    outputs: Mapping[str, tuple[Column, Interval]]

    @staticmethod
    def of(system: System, loop: LinearLoop, parameters: Values) -> Matrices:
        states, inputs = list(loop.rates), {**system.disturbances, CONSTANT: Interval.of(1)}
        a, b, c, d = (
            table(rows.values(), names, parameters)
            for rows in (loop.rates, loop.limits)
            for names in (states, list(inputs))
        )
        offsets = (dot(row, list(inputs.values())) for row in d)
        return Matrices(
            a,
            [([row[j] for row in b], value) for j, value in enumerate(inputs.values())],
            [system.start[name] for name in states],
            dict(zip(loop.limits, zip(c, offsets, strict=True), strict=True)),
        )

    def most_steps(self, cell_count: int) -> int:
        """The steps that one cell's response may have, so that the work is bounded."""
        size = len(self.a)
        work = (size + len(self.inputs)) * (size + len(self.outputs)) * cell_count
        return min(_MOST_RANGED_WORK // work, MOST_STEPS)


def table(rows: Iterable[Row], names: Sequence[str], parameters: Values) -> list[list[Interval]]:
    return [[enclose(row[x], parameters) if x in row else ZERO for x in names] for row in rows]


def check_linear(system: System, loop: LinearLoop, witness: Witness) -> Outcome:
    reaches: dict[str, Interval | str] = {}
    traces = {}
    try:
        parts = cells(system.parameters, witness)
        if len(parts) * len(loop.rates) ** 2 > _MOST_ENTRIES:
            raise Refused(REASONS["ranges"])
        found = [bands(Matrices.of(system, loop, box), leaf, len(parts)) for box, leaf in parts]
        for limit in system.limits:
            reaches[limit.name] = hull(reach(cell[limit.name]) for cell in found)
            if len(found) == 1:
                traces[f"limit.{limit.name}"] = _trace(found[0][limit.name], limit)
    except Refused as refusal:
        reaches = {limit.name: str(refusal) for limit in system.limits}
    return Outcome(
        tuple(system.safety(x, reaches[x.name], "linear-loop", _FORMULA) for x in system.limits),
        (system.contract(()),),
        system.bounds(reaches),
        traces=traces,
    )


def bands(matrices: Matrices, witness: Witness, cell_count: int = 1) -> dict[str, Band]:
    """The envelope of each output, on one cell of the parameters."""
    rows = {name: row for name, (row, _) in matrices.outputs.items()}
    if not matrices.a:
        moving = {name: Band([0.0], [ball(0)], [ball(0)]) for name in rows}
    elif witness["march"]:
        shares = len(rows) * cell_count
        march = March(matrices.a, matrices.inputs, matrices.start, witness["march"], shares)
        moving = {name: march.band(row) for name, row in rows.items()}
    elif witness["response"] and len(matrices.a) <= MOST_RANGED_STATES:
        steps = matrices.most_steps(cell_count)
        moving = _ranged(matrices, Response(matrices.a, witness["response"], steps))
    else:
        raise Refused(reason(witness, "unstable"))
    return {
        name: Band(
            band.times,
            [(x + ball(offset.low)).lower() for x in band.low],
            [(x + ball(offset.high)).upper() for x in band.high],
        )
        for (name, band), (_, offset) in zip(moving.items(), matrices.outputs.values(), strict=True)
    }


def _ranged(matrices: Matrices, response: Response) -> dict[str, Band]:
    """About the middle system's rest point, what is left of the constant terms is an input."""
    push = [
        dot([column[i] for column, _ in matrices.inputs], [u.mid for _, u in matrices.inputs])
        for i in range(len(matrices.a))
    ]
    middle = matrix([[entry.mid for entry in row] for row in matrices.a])
    rest = [fraction(x) for x in middle.solve(matrix([[-p.mid] for p in push])).entries()]
    left = [dot(row, rest) + p for row, p in zip(matrices.a, push, strict=True)]
    inputs = [(column, [(u.radius, None)]) for column, u in matrices.inputs if u.radius]
    start = [side - at for side, at in zip(matrices.start, rest, strict=True)]
    motion = Motion(response, start, [*inputs, (left, [(Fraction(1), None)])])
    times = [float(ball(ticks * response.tick)) for ticks in response.ticks]
    found = {}
    for name, (row, _) in matrices.outputs.items():
        (above, below), level = motion.bounds(row), dot(row, rest)
        found[name] = Band(
            times,
            [ball(level.low) - bound for bound in below.bounds],
            [ball(level.high) + bound for bound in above.bounds],
        )
    return found


def reach(band: Band) -> Interval:
    if not all(bound.is_finite() for bound in (*band.low, *band.high)):
        raise Refused("an envelope is not finite")
    return Interval(lower(min(band.low)), upper(max(band.high)))


def _trace(band: Band, limit: Limit) -> Trace:
    stride = len(band.times) // _TRACE_POINTS + 1
    firsts = range(0, len(band.times), stride)
    return Trace(
        [band.times[k] for k in firsts],
        [float(min(band.low[k : k + stride])) for k in firsts],
        [float(max(band.high[k : k + stride])) for k in firsts],
        limit.unit,
        limit.floats(),
    )
