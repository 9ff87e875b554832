"""A nonlinear loop under an explicit reference governor. See proofs/nonlinear-governor.md."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction

from certify.check.contracts import Assumption
from certify.check.exact import Refused, rational
from certify.check.loop.nonlinear import NO_SET, Sets, check_sets, no_function
from certify.check.loop.space import Polynomial
from certify.check.loop.squares import Claim
from certify.check.loop.sublevel import Region, Sublevel
from certify.check.loop.system import Limit, System, reason
from certify.check.outcome import Deployed, Obligation, Outcome, Quantity
from certify.check.witness import Witness
from certify.interval import Interval
from certify.rounding import exact_text, show

_RULE = "nonlinear-governor"
_SAFETY = r"V(z) \le \Gamma(v) \;\Rightarrow\; y_{\min} \le y(z, v, w) \le y_{\max}"
_LAW = Assumption(
    "governor",
    "The references move at gain·max(0, Γ(v) − V)·ρ with the V and Γ given here, stop at the ends "
    "of their bands, and are frozen outside the region. The command, and so ρ, may be anything. "
    "The governor knows the true value of any parameter in the equilibrium.",
)


def ends_of(system: System) -> dict[str, tuple[Limit, str]]:
    """Each end of each limit has a threshold, under this key."""
    numbered = enumerate(system.limits)
    return {f"{index}.{side}": (limit, side) for index, limit in numbered for side in limit.ends}


def violating(region: Region, function: Polynomial, limit: Limit, side: str) -> Claim:
    """The function on the set where the output is at this end or past it."""
    room = region.room(limit, side, limit.ends[side])
    return Claim(region.space, region.space.whole(function), [-room.top])


class Governor(Sublevel):
    """Γ(v) is the least of the cap and of one polynomial Γᵢ(v) for each end of a limit."""

    def __init__(self, system: System, witness: Witness) -> None:
        super().__init__(system, system.bands, witness)
        self.ends = ends_of(system)
        self.thresholds = {
            key: self.region.polynomial(witness["thresholds"][key], self.region.moving)
            for key in self.ends
        }

    def gap(self, key: str) -> Fraction:
        """A lower bound on V − Γᵢ over the states that reach the end."""
        claim = violating(self.region, self.function - self.thresholds[key], *self.ends[key])
        return self.least(f"threshold.{key}", claim)

    def lowest(self, key: str) -> Fraction:
        """A lower bound on Γᵢ over the band."""
        space = self.region.space
        return self.least(f"band.{key}", Claim(space, space.whole(self.thresholds[key])))

    def start_claims(self) -> dict[str, Claim]:
        levels = {"cap": rational(self.cap), **self.thresholds}
        return {
            f"start.{key}": self.region.at_start(level - self.function)
            for key, level in levels.items()
        }

    def start_room(self) -> Fraction:
        """A lower bound on Γ − V at the start; below 0 if the start is outside the region."""
        if not self.region.holds_start:
            return -self.cap
        return min(self.least(*item) for item in self.start_claims().items())


def check_governed(system: System, witness: Witness) -> Outcome:
    try:
        if not witness["governor"]:
            raise Refused(reason(witness))
        return _check(system, Governor(system, witness["governor"]), witness["frozen"])
    except Refused as refusal:
        missing = no_function("lyapunov", str(refusal), system)
        safety = [system.safety(limit, NO_SET, _RULE, _SAFETY) for limit in system.limits]
        return Outcome((missing, *safety), (system.contract([missing], _LAW),))


def _check(system: System, governor: Governor, witness: Witness) -> Outcome:
    room, frozen = governor.start_room(), None
    if room < 0 and witness:
        frozen = check_sets(system, {v: system.start[v] for v in system.bands}, witness, ".frozen")
    gaps = {key: governor.gap(key) for key in governor.ends}
    shared = [
        *governor.obligations(),
        _thresholds(governor, gaps),
        _admissibility(governor),
        *(frozen.obligations if frozen else [_initial(governor, room)]),
    ]
    reaches: Mapping[str, Interval | str] = {}
    if all(obligation.proved for obligation in shared):
        reaches = _reaches(system, governor, frozen)
    safety = []
    for limit in system.limits:
        reach = reaches.get(limit.name, "the governor's set is not shown to be invariant and safe")
        obligation = system.safety(limit, reach, _RULE, _SAFETY)
        safety.append(replace(obligation, sized=not obligation.margin))  # Γ uses up the limit.
    return Outcome(
        (*shared, *safety),
        (system.contract(shared, _LAW),),
        system.bounds(reaches),
        _deploy(governor),
    )


def _reaches(system: System, governor: Governor, frozen: Sets | None) -> dict[str, Interval]:
    """On the governor's set the limits hold; until it is entered, the frozen loop's peaks do."""
    reaches = governor.reach(governor.cap, "peak")
    for limit in system.limits:
        reach = reaches[limit.name]
        low = max(reach.low, limit.ends.get("low", reach.low))
        high = min(reach.high, limit.ends.get("high", reach.high))
        if frozen:
            peak = frozen.peaks[limit.name]
            low, high = min(low, peak.low), max(high, peak.high)
        if low > high:
            raise Refused("the governor's set is empty")
        reaches[limit.name] = Interval(low, high)
    return reaches


def _thresholds(governor: Governor, gaps: Mapping[str, Fraction]) -> Obligation:
    key = min(gaps, key=gaps.__getitem__)
    (limit, side), proved = governor.ends[key], gaps[key] > 0
    system = governor.region.system
    return Obligation(
        "threshold",
        "Γ(v) is below V wherever a limit is reached",
        proved,
        gaps[key] / governor.cap,
        "Γ(v) is below the least V that reaches a limit, for every reference and disturbance"
        if proved
        else f"Γ(v) is not shown to keep {limit.name} from its {side} limit",
        _RULE,
        "exact rationals",
        r"\Gamma_i(v) < \inf\,\{V(z) : z \in X,\ y_i(z, v, w) \ge y_{i,\max}\}",
        {"least V − Γ": Quantity(gaps[key], "", "down")},
        system.bearing(system.limits),
        sized=True,
    )


def _admissibility(governor: Governor) -> Obligation:
    lowest = {key: governor.lowest(key) for key in governor.ends}
    key = min(lowest, key=lowest.__getitem__)
    (limit, side), gamma = governor.ends[key], min(governor.cap, lowest[key])
    proved = governor.floor < gamma
    return Obligation(
        "admissibility",
        "The ISS level is below Γ(v) on the whole band",
        proved,
        (gamma - governor.floor) / max(gamma, governor.floor) if gamma > 0 else Fraction(-1),
        f"Γ(v) is at least {show(gamma, 'down')}, "
        f"against the ISS level {show(governor.floor, 'up')}"
        + (
            ""
            if proved
            else f"; narrow the band or the disturbances, or widen the {side} limit of {limit.name}"
        ),
        _RULE,
        "exact rationals",
        r"\bar V_h < \min_{v \in \mathcal{V}} \Gamma(v)",
        {"ISS level": Quantity(governor.floor), "least Γ": Quantity(gamma, "", "down")},
        governor.region.system.bearing([limit]),
    )


def _initial(governor: Governor, room: Fraction) -> Obligation:
    return Obligation(
        "initial",
        "The start lies in the governor's set",
        room >= 0,
        room / governor.cap,
        f"Γ − V is at least {show(room, 'down')} at the start"
        if room >= 0
        else "the start is outside {V ≤ Γ}, and the frozen loop is not shown to keep the limits",
        _RULE,
        "exact rationals",
        r"V(z(0)) \le \Gamma(v(0))",
        {"least Γ − V at the start": Quantity(room, "", "down")},
        governor.region.system.bearing(),
    )


def _deploy(governor: Governor) -> tuple[Deployed, ...]:
    region = governor.region
    sides = ", ".join(
        f"{exact_text(side.low)} ≤ {name} − {name}_eq ≤ {exact_text(side.high)}"
        for name, side in region.box.items()
    )
    return (
        Deployed("V", governor.text(governor.function), note="the governor's Lyapunov function"),
        Deployed("Γ cap", governor.cap, note="Γ(v) is the least of this and the thresholds below"),
        *(
            Deployed(f"Γ {limit.name} {side}", governor.text(governor.thresholds[key]))
            for key, (limit, side) in governor.ends.items()
        ),
        Deployed("region", sides, note="outside it the references are frozen"),
    )
