"""The two contracts of a layered design. See proofs/composition.md."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

from certify.check.contracts import Assumption, Contract, Guarantee
from certify.check.outcome import Obligation, Quantity
from certify.check.planner import REQUIRED
from certify.check.setting import Setting
from certify.interval import Interval
from certify.rounding import Direction, show
from certify.symbolic.closed_loop import rate_of


def contracts(setting: Setting, planner: Sequence[Obligation]) -> tuple[Contract, Contract]:
    return _lower(setting), _upper(setting, planner)


def _lower(setting: Setting) -> Contract:
    model, units = setting.model, setting.model.units
    assumptions = [
        Assumption(
            name, f"The disturbance {name} stays {_assumed(setting.given[name], units[name])}."
        )
        for name in model.disturbances
    ]
    for name in model.signals:
        rate = Quantity(setting.given[rate_of(name)].high, f"{units[name] or 1}/s", "down")
        text = f"The signal {name} stays {_assumed(setting.given[name], units[name])} and changes "
        text += f"by at most {rate}; the controllers know it and its rate exactly."
        assumptions.append(Assumption(name, text))
    starts = (
        f"{key.removeprefix('initial.')} {_assumed(value, units[key.removeprefix('initial.')])}"
        for key, value in setting.values.items()
        if key.startswith("initial.")
    )
    assumptions += [
        Assumption("start", f"The system starts with {', '.join(starts)}."),
        Assumption(
            "deployment",
            "The plant obeys the model, and the controllers run it in continuous time, on exact "
            "measurements, with the values to deploy.",
        ),
        Assumption(
            "commands",
            "Commands keep to their ranges and slew limits.",
            "planner.commands",
            ("handshake.downward",),
        ),
    ]
    lyapunov = ("lyapunov.iss", "lyapunov.level", "lyapunov.decay", "governor.admissible")
    guarantees = []
    for name, limit in model.limits.items():
        text = f"{name} stays {_span(*setting.inner(limit.range), units[name])} at all times"
        evidence: tuple[str, ...] = (f"safety.{name}",)
        if setting.layers.limits[name].governed:
            text += f", whatever {', '.join(setting.layers.references)} is commanded"
            evidence += (f"gamma.{name}", "governor.initial", *lyapunov)
        guarantees.append(Guarantee(f"safe.{name}", f"{text}.", evidence))
    timing = ("governor.repulsion", "timing.periods", "timing.transit", "timing.settling")
    for name, tracking in model.tracking.items():
        text = f"{name} is within {Quantity(setting.of(tracking.tolerance).low, units[name])} of "
        text += "the command that was held, at every sample after the first."
        guarantees.append(Guarantee(f"track.{name}", text, (f"ultimate.{name}", *timing)))
    text = "The tracking errors stay within known envelopes over every period."
    guarantees.append(Guarantee("envelope", text, ("lyapunov.iss", *timing[:2])))
    return Contract(
        "Lower layer: governor and tracking controllers", tuple(assumptions), tuple(guarantees)
    )


def _upper(setting: Setting, planner: Sequence[Obligation]) -> Contract:
    model, units = setting.model, setting.model.units
    assumptions = [
        Assumption(
            "optimiser",
            "The planner solves its problem exactly and at once, and holds its last command "
            "if it finds no plan.",
        ),
        *(
            Assumption(
                f"mismatch.{name}",
                f"The planner's model of {name} errs by at most ε_E in a step.",
                "envelope",
                (f"handshake.upward.{name}",),
            )
            for name in model.planner.states
        ),
    ]
    side = ("planner.constraints",) if model.planner.constraints else ()
    route = tuple(o.id for o in planner if o.id not in REQUIRED)
    text = "Every command keeps to its range and its slew limit."
    guarantees = [Guarantee("planner.commands", text, ("handshake.downward",))]
    for name, state in model.planner.states.items():
        if state.advisory:
            continue
        goal = setting.of(state.goal)
        where = f"its goal {_assumed(goal, units[name])}"
        feasible = f"The planner has a plan at every sample, and there {name} is "
        feasible += f"{_span(*setting.inner(state.range), units[name])}."
        live = f"From some time on, {name} stays within "
        live += f"{Quantity(setting.of(state.tolerance).low, units[name])} of {where}."
        guarantees.append(Guarantee(f"feasible.{name}", feasible, (REQUIRED[0], *side)))
        guarantees.append(Guarantee(f"live.{name}", live, (*REQUIRED, *route, *side)))
    return Contract("Upper layer: planner", tuple(assumptions), tuple(guarantees))


def _span(
    low: Fraction | None,
    high: Fraction | None,
    unit: str,
    directions: tuple[Direction, Direction] = ("down", "up"),
) -> str:
    """A guaranteed range in words, rounded outwards."""
    ends = [
        None if x is None else show(x, d, 9) for x, d in zip((low, high), directions, strict=True)
    ]
    if None not in ends:
        text = f"at {ends[0]}" if ends[0] == ends[1] else f"in [{ends[0]}, {ends[1]}]"
    elif ends == [None, None]:
        return "unconstrained"
    else:
        text = f"at or above {ends[0]}" if ends[1] is None else f"at or below {ends[1]}"
    return f"{text} {unit}".rstrip()


def _assumed(value: Interval, unit: str) -> str:
    """An assumed range in words, rounded inwards."""
    inwards = not value.is_point
    return _span(value.low, value.high, unit, ("up", "down") if inwards else ("nearest", "nearest"))
