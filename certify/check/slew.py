"""What the planner's range and slew limit imply for the states that follow it.

See proofs/slew.md.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from flint import arb

from certify.check.cells import Values
from certify.check.exact import Refused, ball, upper
from certify.check.ledger import Ledger
from certify.check.outcome import Quantity
from certify.check.response import Envelope, Response
from certify.check.setting import Setting, Side, share_inside
from certify.check.witness import Witness
from certify.interval import Interval, hull
from certify.symbolic.layers import gap_of, start_of

_CALM = Fraction(1, 100)  # A calm period waits until the old gap is this share of a new step.


@dataclass(frozen=True)
class Command:
    """A planned command as deployed. Where the planner has no solution, it is held."""

    range: Interval
    slew: Fraction
    held: Interval  # Before the first sample.

    @property
    def reach(self) -> Interval:
        return hull([self.range, self.held])


Commands = Mapping[str, Command]


def read_commands(setting: Setting, slews: Witness) -> dict[str, Command]:
    """One range and one slew limit for each command, for the whole box of parameters."""
    commands = {}
    for name in setting.layers.planned:
        given = setting.model.commands[name]
        assert given.range is not None
        low, high = setting.inner(given.range)
        slew = slews[name].rational() if given.slew is None else setting.of(given.slew).low
        if low is None or high is None or low >= high or slew <= 0:
            raise Refused(f"the command {name} has no range or no positive slew limit to move in")
        held = setting.values[start_of(setting.layers.follower[name])]
        commands[name] = Command(Interval(low, high), slew, held)
    return commands


class Lags:
    """Ranges of the bounded variables: at all times, in the first period and in calm ones."""

    def __init__(self, setting: Setting, commands: Commands) -> None:
        self.setting, self.commands = setting, commands
        self.rates = {name: setting.of(lag.rate) for name, lag in setting.layers.lags.items()}
        self._leads = {name: lag.command for name, lag in setting.layers.lags.items()}
        if setting.period.low <= 0:
            raise Refused("the planner's period is not positive")
        for name, rate in self.rates.items():
            if rate.low <= 0:
                raise Refused(f"{name} does not approach its command: its rate is not positive")
        reach = {name: command.reach for name, command in commands.items()}
        first = {n: (c.held + Interval.within(c.slew)).clip(c.reach) for n, c in commands.items()}
        self.always = setting.given | reach
        self.first = setting.given | first
        for name, lead in self._leads.items():
            slew, width = commands[lead].slew, 2 * reach[lead].radius
            gap = min(self._piled(name, slew), width)
            self.always |= {name: reach[lead], gap_of(name): Interval.within(gap)}
            step = (commands[lead].held - reach[lead]).clip(Interval.within(slew))
            self.first |= {name: first[lead], gap_of(name): step}

    def _exponent(self, lag: str) -> arb:
        return ball(self.rates[lag].low * self.setting.period.low)

    def _piled(self, lag: str, step: Fraction) -> Fraction:
        """step / (1 − e^{−λT}): the gap that steps of this size can build up."""
        return upper(ball(step) / -(-self._exponent(lag)).expm1())

    def calm(self, ranges: Values, steps: Mapping[str, Fraction]) -> tuple[int, Values]:
        """The periods to wait, and the ranges from then on, once the commands have become small."""
        delay = 1
        for name, lead in self._leads.items():
            if steps[lead]:
                excess = ball(self.always[gap_of(name)].high / (_CALM * steps[lead]))
                delay = max(delay, int(upper(excess.log() / self._exponent(name))) + 1)
        bounded = self.always | dict(ranges)
        for name, lead in self._leads.items():
            old = self.always[gap_of(name)].high
            left = upper(ball(old) * (-delay * self._exponent(name)).exp())
            fresh = min(self._piled(name, steps[lead]), 2 * ranges[lead].radius)
            bounded[name] = (ranges[lead] + Interval.within(left)).clip(self.always[name])
            bounded[gap_of(name)] = Interval.within(min(old, left + fresh))
        return delay, bounded

    def gap_time(self, lag: str) -> Fraction:
        """(1 − e^{−λT}) / λ: the integral over a period of a gap that starts at 1."""
        rate = ball(self.rates[lag].low)
        return upper(-(-rate * ball(self.setting.period.high)).expm1() / rate)

    def reserve(self, side: Side, response: Response) -> Envelope:
        """The most that the bounded variables add to a side, from t = 0 on."""
        ever = side.reserve(self.always)
        steps = response.step_at(self.setting.period.low)  # These end within the first period.
        if steps and response.time(steps) == self.setting.period.low:
            steps -= 1
        early = [ball(ever)] * steps
        for name, lead in self._leads.items():
            rate, gap = self.rates[name], gap_of(name)
            if gain := side.rest.get(name):
                start, end, most = (
                    (gain * x).high
                    for x in (self.commands[lead].held, self.first[name], self.always[name])
                )
                spare, way, left = ball(most - end), ball(end - start), response.growth(-rate.high)
                early = [bound - spare - way * left[k + 1] for k, bound in enumerate(early)]
            if gain := side.rest.get(gap):
                first, most = (ball((gain * x[gap]).high) for x in (self.first, self.always))
                left = response.growth(-rate.low)
                early = [bound - most + first * left[k] for k, bound in enumerate(early)]
        return Envelope(early + [ball(ever)] * (len(response.ticks) - steps))


def check_downward(ledger: Ledger, lags: Lags) -> None:
    """The planner's commands are ones that the lower layer assumes, and v starts in its band."""
    setting, units = lags.setting, lags.setting.model.units
    shares = {
        f"the start of {setting.layers.follower[name]} in the range of {name}": share_inside(
            command.held, (command.range.low, command.range.high)
        )
        for name, command in lags.commands.items()
    }
    for name, reference in setting.model.governor.references.items():
        band = setting.inner(reference.band)
        command = setting.of(setting.layers.command_of(name), lags.always)
        shares[f"{reference.command} in the band of {name}"] = share_inside(command, band)
        shares[f"the start of {name} in its band"] = share_inside(
            setting.values[start_of(name)], band
        )
    failed = [text for text, share in shares.items() if share < 0]
    ledger.decide(
        "handshake.downward",
        not failed,
        min(shares.values()),
        "it needs " + " and ".join(failed)
        if failed
        else "every command keeps to its range, its slew limit and the reference band",
        {
            f"slew limit of {name}": Quantity(command.slew, units[name], "down")
            for name, command in lags.commands.items()
        },
    )
