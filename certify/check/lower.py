"""Apply the rules of the lower layer and the two handshakes on one cell of the parameters."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import TypeVar

from certify.check import lyapunov, mismatch, safety, threshold, timing
from certify.check.claims import advisory_claims, lower_claims
from certify.check.exact import Refused
from certify.check.impulse import MOST_STEPS
from certify.check.ledger import Ledger
from certify.check.outcome import Obligation
from certify.check.period import Periods
from certify.check.response import Response
from certify.check.setting import Setting, share_inside
from certify.check.slew import Commands, Lags, check_downward
from certify.check.transit import GovernedLoop
from certify.check.witness import Witness
from certify.interval import ZERO
from certify.symbolic.abstraction import side_constraints
from certify.symbolic.layers import Layers

_Part = TypeVar("_Part")


@dataclass(frozen=True)
class Deployment:
    """What is the same on every cell. A part that the witness lacks is the reason why."""

    commands: Commands | str
    governor: tuple[lyapunov.Quadratic, threshold.Threshold] | str


@dataclass(frozen=True)
class Lower:
    ledger: Ledger
    advisories: Ledger
    periods: Periods | None  # None unless the envelopes are proved.


@lru_cache(maxsize=16)
def _claims(layers: Layers) -> tuple[list[Obligation], list[Obligation]]:
    return lower_claims(layers), advisory_claims(layers)


def check_lower(
    setting: Setting, deployment: Deployment, leaf: Witness, most_steps: int = MOST_STEPS
) -> Lower:
    ledger, advisories = map(Ledger, _claims(setting.layers))
    periods = None
    if loop := _governed_loop(ledger, setting, deployment, leaf, most_steps):
        with ledger.attempt("timing.periods"):
            periods = _follow(ledger, advisories, loop)
    return Lower(ledger, advisories, periods)


def _governed_loop(
    ledger: Ledger, setting: Setting, deployment: Deployment, leaf: Witness, most_steps: int
) -> GovernedLoop | None:
    """Decide all that needs no envelope. Returns the loop if the envelopes' premises hold."""
    lags = iss = repulsion = None
    with ledger.attempt("governor.repulsion"):
        repulsion = threshold.check_repulsion(ledger, setting)
    with ledger.attempt("handshake.downward"):
        lags = Lags(setting, _present(deployment.commands))
        check_downward(ledger, lags)
        safety.check_ungoverned(ledger, lags)
        _check_side_constraints(ledger, lags)
    if lags is None:
        return None
    with ledger.attempt("lyapunov.iss"):
        form, gamma = _present(deployment.governor)
        for name, output in setting.layers.limits.items():
            if output.governed:
                threshold.check_threshold(ledger, lags, form, gamma, name)
        iss = lyapunov.check_iss(ledger, lags, form, leaf["iss"])
        threshold.check_admissible(ledger, setting, iss, gamma)
    if iss is None or repulsion is None:
        return None
    if ledger.holds("handshake.downward", "governor.repulsion", "lyapunov.level"):
        with ledger.attempt("timing.periods"):
            if not leaf["response"]:
                raise Refused("no enclosure of the loop's response was found")
            response = Response(setting.a, leaf["response"], most_steps)
            return GovernedLoop(lags, response, form, iss, gamma, repulsion)
    return None


def _follow(ledger: Ledger, advisories: Ledger, loop: GovernedLoop) -> Periods | None:
    """Decide all that rests on the envelopes."""
    kept, periods = safety.check_start(ledger, loop), None
    with ledger.attempt("timing.periods"):
        periods = Periods(loop)
    for name, output in loop.lags.setting.layers.limits.items():
        if output.governed:
            safety.check_governed(ledger, loop, periods, name, name in kept)
    if periods is None:
        return None
    message = "the bounds at the end of a period hold again at the end of the next"
    if not periods.moving:
        message = "the governed command never changes, so one envelope serves for all time"
    ledger.decide("timing.periods", True, Fraction(0), message)
    timing.check_timing(ledger, periods)
    mismatch.check_upward(ledger, periods)
    mismatch.check_advisories(advisories, periods)
    return periods


def _check_side_constraints(ledger: Ledger, lags: Lags) -> None:
    setting = lags.setting
    shares = {
        name: share_inside(
            sum((setting.of(gain) * lags.always[u] for u, gain in terms.items()), ZERO),
            setting.inner(setting.model.planner.constraints[name].range),
        )
        for name, terms in side_constraints(setting.layers).items()
    }
    if shares:
        binding = ", ".join(name for name, share in shares.items() if share < 0)
        message = f"the constraint on {binding} can bind" if binding else "the ranges imply them"
        advice = "widen it, or narrow the commands or the signals in it"
        ledger.decide(
            "planner.constraints", not binding, min(shares.values()), message, advice=advice
        )


def _present(part: _Part | str) -> _Part:
    if isinstance(part, str):
        raise Refused(part)
    return part
