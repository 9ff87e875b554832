"""Enclosures of g(t) = c·e^{At}·x and of its integral, for all t ≥ 0. See proofs/response.md.

Time is cut into steps. Entry k of every list here speaks of [t_k, t_{k+1}], and the last entry
of [t_K, ∞).
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import cache
from itertools import accumulate, pairwise
from operator import add, mul, sub

from flint import arb, arb_mat

from certify.check.exact import Refused, Rows, ball, identity, is_positive, matrix, rational
from certify.check.witness import Witness

Vector = tuple[Fraction, ...]

MOST_STEPS = 200_000


class Impulse:
    """The responses of one exact matrix A.

    The witness gives the steps, in ticks, and a norm ‖x‖ = |Lx| in which e^{At} shrinks at `rate`.
    """

    def __init__(self, a: Rows, witness: Witness, most_steps: int = MOST_STEPS) -> None:
        self.size = size = len(a)
        self.rate, self.tick = witness["rate"].rational(), witness["tick"].rational()
        if self.rate <= 0 or self.tick <= 0:
            witness.refuse("a positive rate and tick")
        self._runs = [
            (length.integer(1, 2**200), count.integer(1, most_steps))
            for length, count in (run.items(2, 2) for run in witness["steps"].items(400, 1))
        ]
        if sum(count for _, count in self._runs) > most_steps:
            witness["steps"].refuse(f"at most {most_steps} steps")
        lengths = [length for length, count in self._runs for _ in range(count)]
        self.ticks = [0, *accumulate(lengths)]
        tick = ball(self.tick)
        self.lengths = [tick * length for length in lengths]

        exact, metric = matrix(a), matrix(witness["metric"].matrix(size, size))
        gram = metric.transpose() * metric
        shifted = gram * (exact + identity(size) * rational(self.rate))
        if metric.det() == 0 or not is_positive(-shifted - shifted.transpose(), strictly=False):
            raise Refused("the loop is not shown to decay at the witness's rate")
        self._metric, self._dual = arb_mat(metric.transpose()), arb_mat(metric.inv())
        self._square = arb_mat(exact * exact)
        self._fourth = arb_mat((metric * exact**4).transpose())
        self._sags = [h * h / 8 for h in self.lengths]
        self._jumps = {n: (arb_mat(exact.transpose()) * (tick * n)).exp() for n in set(lengths)}

        self._path = cache(self._follow)
        self._nodes = cache(self._sample)
        self.between = cache(self._between)
        self.masses = cache(self._masses)
        self.growth = cache(self._growth)
        self.lagged = cache(self._lagged)

    def time(self, step: int) -> Fraction:
        return self.ticks[step] * self.tick

    def step_at(self, time: Fraction) -> int:
        """The entry that covers this time."""
        return bisect_right(self.ticks, time // self.tick) - 1

    def _lagged(self, step: int) -> list[int]:
        """For each node t_k, the entry that covers max(t_k − t_step, 0)."""
        ticks = self.ticks
        return [bisect_right(ticks, max(now - ticks[step], 0)) - 1 for now in ticks]

    def _follow(self, x: Vector) -> tuple[arb_mat, list[arb], arb]:
        """e^{A t_k} x as rows, h²/8·‖A⁴ e^{A t_k} x‖ for each step, and ‖e^{A t_K} x‖."""
        n = self.size
        entries = [ball(value) for value in x]
        for length, count in self._runs:
            # Doubling keeps each chain of products short, so the balls stay narrow.
            jump, run = self._jumps[length], entries[-n:]
            while len(run) <= count * n:
                rows = min(len(run) // n, count + 1 - len(run) // n)
                run += (arb_mat(rows, n, run[: rows * n]) * jump).entries()
                jump = jump * jump
            entries += run[n:]
        states = arb_mat(len(self.ticks), n, entries)
        fourth = (states * self._fourth).tolist()
        rough = [sag * _norm(row) for sag, row in zip(self._sags, fourth, strict=False)]
        return states, rough, _norm((arb_mat(1, n, entries[-n:]) * self._metric).entries())

    def _sample(self, c: Vector, x: Vector) -> tuple[list[arb], list[arb], arb]:
        """g at the nodes, its distance from the chord on each step, and a bound on it at t_K."""
        states, rough, last = self._path(x)
        row = arb_mat([[ball(value) for value in c]])
        dual = _norm((row * self._dual).entries())
        bends = pairwise(map(abs, (states * (row * self._square).transpose()).entries()))
        sag = [
            s * (a.max(b) + dual * r) for s, (a, b), r in zip(self._sags, bends, rough, strict=True)
        ]
        return (states * row.transpose()).entries(), sag, dual * last

    def _between(self, c: Vector, x: Vector) -> tuple[list[arb], list[arb]]:
        """Upper bounds on g and on −g."""
        nodes, sag, tail = self._nodes(c, x)
        highest, lowest = map(arb.max, nodes, nodes[1:]), map(arb.min, nodes, nodes[1:])
        return [*map(add, sag, highest), tail], [*map(sub, sag, lowest), tail]

    def _masses(self, c: Vector, x: Vector, weight: Fraction) -> list[arb]:
        """Upper bounds on ∫ |g(t)| e^{weight·t} dt, for 0 ≤ weight < rate."""
        nodes, sag, tail = self._nodes(c, x)
        areas: Iterable[arb]
        if weight:
            areas = map(mul, self.masses(c, x, Fraction(0)), self.growth(weight)[1:])
        else:
            steps = zip(self.lengths, pairwise(map(abs, nodes)), sag, strict=True)
            areas = (h * ((a + b) / 2 + s * 2 / 3) for h, (a, b), s in steps)
        return [*areas, tail * self.growth(weight)[-1] / ball(self.rate - weight)]

    def _growth(self, weight: Fraction) -> list[arb]:
        """e^{weight·t_k}."""
        scale = ball(weight * self.tick)
        return [(scale * ticks).exp() for ticks in self.ticks]


def _norm(entries: Sequence[arb]) -> arb:
    return sum((entry * entry for entry in entries), arb(0)).upper().sqrt()
