"""How soon the governed reference nears its command. See proofs/transit.md."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import accumulate, pairwise
from operator import mul

from flint import arb

from certify.check.exact import ball
from certify.check.lyapunov import Iss, Quadratic, pushes
from certify.check.response import Column, Envelope, Motion, Response, Stairs
from certify.check.slew import Lags
from certify.check.threshold import Threshold
from certify.interval import ZERO, Interval

_LEVELS = 24  # Down to the smoothing radius.
_HALVINGS = 10  # Inside it.


@dataclass(frozen=True)
class GovernedLoop:
    """The lower layer on one cell. Its commands and its start are known to be in the band."""

    lags: Lags
    response: Response
    form: Quadratic
    iss: Iss
    threshold: Threshold
    repulsion: Fraction  # δ < 1.

    @cached_property
    def inputs(self) -> list[tuple[Column, Stairs]]:
        return [(column, [(Fraction(1), None)]) for column in pushes(self.lags)]

    @cached_property
    def commands(self) -> list[Interval]:
        """Where the command of each reference can be."""
        setting = self.lags.setting
        return setting.row(
            map(setting.layers.command_of, setting.layers.references), self.lags.always
        )

    @cached_property
    def first_errors(self) -> list[Interval]:
        setting = self.lags.setting
        return setting.row(setting.layers.first_errors, self.lags.always)

    @property
    def offset(self) -> Fraction:
        """ηδ: how far from its command the reference can come to rest."""
        return self.lags.setting.smoothing.high * self.repulsion

    def top_speed(self, references: Column) -> Fraction:
        gamma = self.threshold.root_on(references).high ** 2
        return self.lags.setting.gain.size * (1 + self.repulsion) * gamma

    def approach(self, errors: Column, distance: Fraction) -> list[tuple[Fraction, int]]:
        """Falling pairs (n, k): |v − r| ≤ n from step k on, given z and |v − r| at the start."""
        setting, response = self.lags.setting, self.response
        found = [(max(distance, self.offset), 0)]
        if distance <= self.offset:
            return found
        near = [
            (command + Interval.within(distance)).clip(band)
            for command, band in zip(self.commands, setting.band, strict=True)
        ]
        ceiling = ball(self.threshold.root_on(near).low)  # √Γ
        own = [value.min(ceiling) for value in self._frozen(errors).bounds]
        own_1, own_2 = self._integrals(own)
        kernel_1, kernel_2 = self._kernel
        gain, top_speed = ball(setting.gain.low), ball(self.top_speed(near))
        step = 0
        for level, effort, path in self._levels(distance):
            while step < len(response.ticks):
                dragged = (kernel_1[step] * (top_speed * path).sqrt()).min(kernel_2[step] * path)
                lost = ceiling * (own_1[step] + kernel_1[step] * path)
                lost = lost.min((own_2[step] + dragged) ** 2)
                if gain * (ceiling**2 * ball(response.time(step)) - lost) >= effort:
                    found.append((level, step))
                    break
                step += 1
        return found

    def _levels(self, distance: Fraction) -> Iterator[tuple[Fraction, arb, arb]]:
        """Falling distances, each with the ∫ κ·max(0, Γ − V) dt and the path that reach it."""
        radius, delta = self.lags.setting.smoothing.high, self.repulsion
        inside, outside = min(distance, radius) - self.offset, max(distance - radius, Fraction(0))
        levels = [distance - outside * j / _LEVELS for j in range(_LEVELS + 1 if outside else 1)]
        levels += [self.offset + inside / 2**j for j in range(1, _HALVINGS + 1)]
        effort = path = Fraction(0)
        for before, level in pairwise(levels):
            pull = min(level / radius, Fraction(1))
            effort += (before - level) / (pull - delta)
            detour = 1 if len(self.commands) == 1 else (pull + delta) / (pull - delta)
            path += (before - level) * detour
            yield level, ball(effort), ball(path)

    def _frozen(self, errors: Column) -> Envelope:
        """An upper bound on √V along the frozen loop."""
        iss = self.iss
        excess = ball(max(self.form.largest(errors) - iss.level, Fraction(0)))
        by_lmi = (ball(iss.level) + excess * left for left in self.response.growth(-iss.rate))
        return _root(self._value([Motion(self.response, errors, self.inputs)]) & Envelope(by_lmi))

    @cached_property
    def _kernel(self) -> tuple[list[arb], list[arb]]:
        """The L¹ and L² norms on [0, t_k] of a bound on √V(e^{At} E u), for |u| = 1."""
        still = [ZERO] * self.response.size
        motions = [Motion(self.response, still, generators=[e]) for e in self.lags.setting.e]
        return self._integrals(_root(self._value(motions)).bounds)

    def _value(self, motions: Sequence[Motion]) -> Envelope:
        """An upper bound on the sum of V along the motions."""
        total = self.response.constant(Fraction(0))
        for weight, row in self.form.squares():
            for motion in motions:
                sizes, scale = motion.size([Interval.of(x) for x in row]).bounds, ball(weight)
                total += Envelope(scale * size * size for size in sizes)
        return total

    def _integrals(self, values: Sequence[arb]) -> tuple[list[arb], list[arb]]:
        """The L¹ and L² norms of a step function on each [0, t_k]."""
        areas = list(map(mul, values, self.response.lengths))
        energies = accumulate(map(mul, values, areas), initial=arb(0))
        return list(accumulate(areas, initial=arb(0))), _root(Envelope(energies)).bounds


def _root(envelope: Envelope) -> Envelope:
    return Envelope(bound.sqrt() for bound in envelope.bounds)
