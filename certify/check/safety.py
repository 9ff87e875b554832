"""The limits hold at all times, and how near they are approached. See proofs/governor.md."""

from __future__ import annotations

from fractions import Fraction

from certify.check.exact import ball, root
from certify.check.ledger import Ledger
from certify.check.outcome import Bound, Quantity
from certify.check.period import Periods
from certify.check.response import Envelope, Motion
from certify.check.setting import Side
from certify.check.slew import Lags
from certify.check.threshold import governed_sides
from certify.check.transit import GovernedLoop
from certify.interval import dot


def check_ungoverned(ledger: Ledger, lags: Lags) -> None:
    """The limits that the errors have no part in: they rest on the range and the slew limit."""
    setting = lags.setting
    for name, output in setting.layers.limits.items():
        if not output.governed:
            peaks = [
                (side, dot(side.references, setting.band).high + side.reserve(lags.always))
                for side in setting.sides
                if side.limit == name
            ]
            holds = all(peak <= side.bound for side, peak in peaks)
            premises = ["handshake.downward"] if any(peaks[0][0].references) else []
            if ledger.holds(*premises):
                _record(ledger, name, setting.model.units[name], peaks, None)
            _decide(ledger, name, setting.model.units[name], peaks, holds, premises, sized=True)


def check_start(ledger: Ledger, loop: GovernedLoop) -> set[str]:
    """The limits that hold until V ≤ Γ: all if it does at once, else those kept when frozen."""
    setting, response = loop.lags.setting, loop.response
    errors = loop.first_errors
    value, least = loop.form.largest(errors), loop.threshold.root_on(setting.first_reference).low
    numbers = {"V at the start": Quantity(value), "Γ at the start": Quantity(least**2, "", "down")}
    frozen = Motion(response, errors, loop.inputs)
    shares: dict[str, Fraction] = {}
    for side in governed_sides(setting):
        peak = (frozen.bounds(side.errors)[0] + loop.lags.reserve(side, response)).peak()
        share = (
            side.bound - dot(side.references, setting.first_reference).high - peak
        ) / side.scale
        shares[side.limit] = min(share, shares.get(side.limit, share))
    inside = value <= least**2
    kept = {name for name, share in shares.items() if inside or share >= 0}
    margin = min(shares.values())
    message = f"V starts at up to {numbers['V at the start']}, "
    if inside:
        margin = max(margin, 1 - root(value / least**2).high if value else Fraction(1), Fraction(0))
        message += f"within Γ = {numbers['Γ at the start']}"
    else:
        broken = ", ".join(name for name in shares if name not in kept)
        message += f"above Γ = {numbers['Γ at the start']}; with the governor frozen, the loop "
        message += f"may break the limit on {broken}" if broken else "keeps every limit"
    holds, advice = len(kept) == len(shares), "narrow the initial set or widen the limit"
    ledger.decide("governor.initial", holds, margin, message, numbers, advice=advice)
    return kept


def check_governed(
    ledger: Ledger, loop: GovernedLoop, periods: Periods | None, name: str, starts_safely: bool
) -> None:
    """Safety for any command of the references, and the peaks under the planner's own.

    Safety needs no bounds on the periods; they only sharpen the peaks.
    """
    setting = loop.lags.setting
    sides = [side for side in setting.sides if side.limit == name]
    premises = [
        f"gamma.{name}",
        "governor.admissible",
        *([] if starts_safely else ["governor.initial"]),
    ]
    moves = periods is None or periods.first.approach[0][0] > 0
    by_lmi = [_peak_by_lmi(loop, side, moves) for side in sides]
    own = by_lmi if periods is None else [_peak(periods, side) for side in sides]
    within = periods is not None and all(p <= s.bound for s, p in zip(sides, own, strict=True))
    safe = ledger.holds(*premises)
    peaks = list(zip(sides, map(min, own, by_lmi), strict=True))
    if safe:
        peaks = [(side, min(peak, side.bound)) for side, peak in peaks]
    unit = setting.model.units[name]
    _record(ledger, name, unit, peaks, max(by_lmi))
    _decide(ledger, name, unit, peaks, safe or within, premises, sized=safe and not within)


def side_envelope(periods: Periods, side: Side) -> Envelope:
    """An upper bound on the side's left-hand side from t = 0 on, under the planner's commands."""
    loop = periods.loop
    setting, response = loop.lags.setting, loop.response
    feed = sum(entry.size for entry in setting.row(setting.layers.limits[side.limit].feed))
    at_rest = response.constant(dot(side.references, loop.commands).high)
    first, *later = (
        period.motion.bounds(side.errors)[0]
        + Envelope(ball(feed) * n for n in period.distance.bounds)
        + at_rest
        for period in periods.distinct
    )
    if later:
        earliest, latest = periods.ends
        ever = response.constant(max(first.peak(earliest, latest), later[0].peak(0, latest)))
        first = Envelope(first.bounds[:earliest] + ever.bounds[earliest:])
    return first + loop.lags.reserve(side, response)


def _peak(periods: Periods, side: Side) -> Fraction:
    loop = periods.loop
    peak = side_envelope(periods, side).peak()
    if periods.first.approach[0][0]:  # A slow governor cannot stir z much, however far it goes.
        setting = loop.lags.setting
        speed = [(loop.top_speed(setting.band), None)]
        inputs = [*loop.inputs, *((column, speed) for column in setting.e)]
        motion = Motion(loop.response, loop.first_errors, inputs)
        stirred = motion.bounds(side.errors)[0] + loop.lags.reserve(side, loop.response)
        peak = min(peak, stirred.peak() + dot(side.references, setting.band).high)
    return peak


def _peak_by_lmi(loop: GovernedLoop, side: Side, moves: bool) -> Fraction:
    """From the largest level that V can reach."""
    setting = loop.lags.setting
    level, references = max(loop.form.largest(loop.first_errors), loop.iss.level), loop.commands
    if moves:
        level, references = max(level, loop.threshold.root_on(setting.band).high ** 2), setting.band
    spread = root(level * loop.form.gauge(side.errors)).high
    return spread + dot(side.references, references).high + side.reserve(loop.lags.always)


def _record(
    ledger: Ledger, name: str, unit: str, peaks: list[tuple[Side, Fraction]], lmi: Fraction | None
) -> None:
    if len(peaks) == 2:  # One end alone does not bound the size.
        meaning = f"|{name}| at all times, under the planner's own commands"
        ledger.bounds[f"peak.{name}"] = Bound(max(peak for _, peak in peaks), unit, meaning, lmi)


def _decide(
    ledger: Ledger,
    name: str,
    unit: str,
    peaks: list[tuple[Side, Fraction]],
    holds: bool,
    premises: list[str],
    sized: bool,
) -> None:
    side, peak = min(reversed(peaks), key=lambda pair: pair[0].bound - pair[1])
    if side.end == "high":
        numbers = {"highest": Quantity(peak, unit), "limit": Quantity(side.bound, unit, "down")}
    else:
        numbers = {"lowest": Quantity(-peak, unit, "down"), "limit": Quantity(-side.bound, unit)}
    value, bound = numbers.values()
    message = f"{name} stays at or {'below' if side.end == 'high' else 'above'} {value}"
    message += f"; its limit is {bound}"
    margin = (side.bound - peak) / side.scale
    ledger.decide(f"safety.{name}", holds, margin, message, numbers, premises=premises, sized=sized)
