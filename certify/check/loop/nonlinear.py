"""A nonlinear loop keeps its limits on the invariant sets that hold its start."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import reduce

from certify.check.exact import Refused
from certify.check.loop.sublevel import Sublevel
from certify.check.loop.system import REASONS, System, reason
from certify.check.outcome import Deployed, Obligation, Outcome, Quantity
from certify.check.witness import Witness
from certify.interval import Interval
from certify.rounding import show

MOST_SETS = 8
FORMULA = r"V(x) \le c_0 \;\Rightarrow\; y_{\min} \le y(x, w) \le y_{\max}"
NO_SET = "no invariant set that holds the start was shown"


@dataclass
class Sets:
    """What the sets show of the loop whose references are at rest."""

    obligations: list[Obligation] = field(default_factory=list)
    peaks: dict[str, Interval] = field(default_factory=dict)
    ultimate: dict[str, Interval] = field(default_factory=dict)
    deploy: list[Deployed] = field(default_factory=list)


def check_nonlinear(system: System, witness: Witness) -> Outcome:
    sets = check_sets(system, {}, witness)
    safety = [
        system.safety(limit, sets.peaks.get(limit.name, NO_SET), "sublevel", FORMULA)
        for limit in system.limits
    ]
    if witness["reason"] and reason(witness) == REASONS["time"]:
        more = f". Also, {REASONS['time']}"
        safety = [o if o.proved else replace(o, message=o.message + more) for o in safety]
    return Outcome(
        (*sets.obligations, *safety),
        (system.contract(sets.obligations),),
        system.bounds(sets.peaks) | system.bounds(sets.ultimate, "ultimate"),
        tuple(sets.deploy),
    )


def check_sets(
    system: System, references: Mapping[str, Interval], witness: Witness, tag: str = ""
) -> Sets:
    sets = Sets()
    nodes = witness["sets"].items(MOST_SETS) if witness["sets"] else []
    if not nodes:
        sets.obligations.append(no_function(f"lyapunov{tag}", reason(witness), system))
    for number, node in enumerate(nodes, 1):
        suffix = tag + (f".{number}" if len(nodes) > 1 else "")
        try:
            _check_set(Sublevel(system, references, node), node["level"], suffix, sets)
        except Refused as refusal:
            sets.obligations.append(no_function(f"lyapunov{suffix}", str(refusal), system))
    return sets


def _check_set(sublevel: Sublevel, witness: Witness, suffix: str, sets: Sets) -> None:
    region, level = sublevel.region, witness.rational()
    if not (level > 0 and sublevel.floor <= level <= sublevel.cap):
        witness.refuse("a level above 0, from the floor to the cap")
    start = -sublevel.least("start", region.at_start(-sublevel.function))
    inside = region.holds_start and start <= level
    initial = Obligation(
        f"initial{suffix}",
        "The start lies in the invariant set",
        inside,
        1 - start / level if region.holds_start else Fraction(-1),
        f"V is at most {show(start, 'up')} at the start, against {show(level, 'down')}"
        if region.holds_start
        else "the start is not inside the region",
        "sublevel",
        "exact rationals",
        r"x \in X_0 \;\Rightarrow\; V(x) \le c_0, \quad \bar V_h \le c_0 \le c",
        {"greatest V at the start": Quantity(start), "start level": Quantity(level, "", "down")},
        region.system.bearing(),
        sized=True,
    )
    obligations = [*sublevel.obligations(suffix), initial]
    if sublevel.holds and inside:
        peaks, ultimate = sublevel.reach(level, "peak"), sublevel.reach(sublevel.floor, "ultimate")
        for name, peak in peaks.items():
            sets.peaks[name] = peak = sets.peaks.get(name, peak).clip(peak)
            known = (sets.ultimate.get(name, peak), ultimate[name])
            sets.ultimate[name] = reduce(Interval.clip, known, peak)
    if sublevel.holds:
        sets.deploy += [
            Deployed(f"V{suffix}", sublevel.text(sublevel.function), note="the Lyapunov function"),
            Deployed(f"level{suffix}", sublevel.cap, note="V falls from here to the ISS level"),
        ]
    sets.obligations += obligations


def no_function(name: str, message: str, system: System) -> Obligation:
    title = "There is an ISS Lyapunov function"
    return Obligation(
        name,
        title,
        False,
        Fraction(-1),
        message,
        "sublevel",
        "exact rationals",
        "",
        {},
        system.bearing(),
    )
