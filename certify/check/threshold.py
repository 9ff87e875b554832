"""The governor's threshold Γ fits every limit and clears V̄_h. See proofs/governor.md."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from certify.check.exact import Refused, corners, root
from certify.check.ledger import Ledger
from certify.check.lyapunov import Iss, Quadratic
from certify.check.outcome import Quantity
from certify.check.response import Column
from certify.check.setting import Setting, Side
from certify.check.slew import Lags
from certify.check.witness import Witness
from certify.interval import Interval, dot
from certify.rounding import show


@dataclass(frozen=True)
class Threshold:
    """√Γ(v) = max(0, minᵢ levelᵢ + slopesᵢ·(v − origin)), with a row for each governed side."""

    origin: Sequence[Fraction]
    rows: Mapping[tuple[str, str], Sequence[Fraction]]  # By limit and end: level, then slopes.

    def row_on(self, key: tuple[str, str], box: Column) -> Interval:
        level, *slopes = self.rows[key]
        return dot([side - at for side, at in zip(box, self.origin, strict=True)], slopes) + level

    def root_on(self, box: Column) -> Interval:
        """An enclosure of √Γ on a box of references."""
        rows = [self.row_on(key, box) for key in self.rows]
        zero = Fraction(0)
        return Interval(max(zero, min(r.low for r in rows)), max(zero, min(r.high for r in rows)))


def governed_sides(setting: Setting) -> list[Side]:
    return [side for side in setting.sides if setting.layers.limits[side.limit].governed]


def read_threshold(setting: Setting, witness: Witness) -> Threshold:
    size = len(setting.band)
    rows = {
        (side.limit, side.end): witness["rows"][side.limit][side.end].vector(1 + size)
        for side in governed_sides(setting)
    }
    return Threshold(witness["origin"].vector(size), rows)


def room(side: Side, lags: Lags, references: Column) -> Fraction:
    """The least dᵢ(v) on a box: what the limit leaves for the errors, after the reserves."""
    return side.bound - dot(side.references, references).high - side.reserve(lags.always)


def check_threshold(
    ledger: Ledger, lags: Lags, form: Quadratic, threshold: Threshold, limit: str
) -> None:
    """√Γᵢ(v)·√(cᵀP⁻¹c) ≤ dᵢ(v) and dᵢ(v) > 0 at each corner of the band, for both ends."""
    setting, unit = lags.setting, lags.setting.model.units[limit]
    sides = [side for side in setting.sides if side.limit == limit]
    origin = [Interval.of(at) for at in threshold.origin]
    least = min(room(side, lags, setting.band) for side in sides)
    reserve = Quantity(max(side.reserve(lags.always) for side in sides), unit)
    numbers = {"reserve": reserve, "least room": Quantity(least, unit, "down")}
    if least <= 0:
        message = f"the reference band and a reserve of {reserve} overrun the limit by "
        advice = "widen the limit, or narrow the band or what it must keep in reserve"
        message += str(Quantity(-least, unit))
        ledger.decide(
            f"gamma.{limit}", False, least / sides[0].scale, message, numbers, advice=advice
        )
        return
    gauge = form.gauge(sides[0].errors)
    used = Fraction(0)
    for side in sides:
        for corner in corners(setting.band):
            point = [Interval.of(at) for at in corner]
            allowed = max(threshold.row_on((limit, side.end), point).high, Fraction(0))
            used = max(used, allowed**2 * gauge / room(side, lags, point) ** 2)
    level = max(min(threshold.row_on((limit, side.end), origin).low for side in sides), Fraction(0))
    numbers["Γ at the nominal reference"] = Quantity(level**2, "", "down")
    if gauge:
        bare = min(side.bound - dot(side.references, origin).high for side in sides)
        numbers["Γ there with no reserve"] = Quantity(bare**2 / gauge, "", "down")
    message = f"Γ = {show(level**2, 'down')} {'fits' if used <= 1 else 'does not fit'} the limit"
    ledger.decide(f"gamma.{limit}", used <= 1, 1 - used, f"{message}, reserve {reserve}", numbers)


def check_admissible(ledger: Ledger, setting: Setting, iss: Iss, threshold: Threshold) -> None:
    least = threshold.root_on(setting.band).low
    level, gamma = Quantity(iss.level), Quantity(least**2, "", "down")
    fits = [f"gamma.{side.limit}" for side in governed_sides(setting) if not least]
    ledger.decide(
        "governor.admissible",
        iss.level < least**2 or not ledger.holds(*fits),  # A limit with no room is the cause.
        1 - root(iss.level).high / least if least else Fraction(-1),
        f"the invariant level is {level}, and Γ is at least {gamma} on the band",
        {"invariant level": level, "least Γ on the band": gamma},
        premises=["lyapunov.level", *dict.fromkeys(fits)],
        advice="the disturbance alone can fill the room that the tightest limit leaves",
    )


def check_repulsion(ledger: Ledger, setting: Setting) -> Fraction:
    """Attraction outweighs repulsion. Returns δ, a bound on the length of the net repulsion."""
    if min(setting.gain.low, setting.smoothing.low) <= 0:
        raise Refused("the governor's gain and smoothing radius must be positive")
    total = net = Fraction(0)
    for limit, (from_low, from_high) in setting.model.governor.repulsion.items():
        ends = {s.end for s in setting.sides if s.limit == limit and any(s.references)}
        low, high = from_low * int("low" in ends), from_high * int("high" in ends)
        total += setting.of(low).size + setting.of(high).size
        net += setting.of(low - high).size
    numbers = {"total repulsion": Quantity(total), "net repulsion δ": Quantity(net)}
    message = f"the repulsion strengths add up to {numbers['total repulsion']}"
    holds, advice = max(total, net) < 1, "they must stay below 1"
    ledger.decide("governor.repulsion", holds, 1 - total, message, numbers, advice=advice)
    return net
