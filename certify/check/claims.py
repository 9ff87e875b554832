"""The undecided obligations of a layered design, listed from its model."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from itertools import chain
from typing import TYPE_CHECKING, Literal

from certify.check.outcome import Obligation
from certify.design.schema import Range
from certify.symbolic.abstraction import channels
from certify.symbolic.closed_loop import names, rate_of
from certify.symbolic.layers import Layers, gap_of

if TYPE_CHECKING:
    from sympy import Expr

_Method = Literal["exact rationals", "ball arithmetic"]
_EXACT: _Method = "exact rationals"
_BALLS: _Method = "ball arithmetic"

# By the id, or by what precedes the name at its end: title, rule, method and formula.
_TEXTS: dict[str, tuple[str, str, _Method, str]] = {
    "handshake.downward": (
        "The planner's commands are those that the lower layer assumes",
        "slew",
        _EXACT,
        r"r_k \in \mathcal{R},\quad |r_k - r_{k-1}| \le \bar{r},\quad r, v(0) \in \mathcal{V}",
    ),
    "lyapunov.iss": (
        "V is an ISS Lyapunov function of the frozen loop",
        "lyapunov",
        _EXACT,
        r"P \succ 0,\quad \dot{V} + \alpha V \le \sum_j \beta_j u_j^2",
    ),
    "lyapunov.level": (
        "The invariant level",
        "lyapunov",
        _EXACT,
        r"\sum_j \beta_j \le \alpha \bar{V}_h",
    ),
    "lyapunov.decay": (
        "The decay rate",
        "lyapunov",
        _EXACT,
        r"A^T P + P A + 2 \lambda P \preceq 0",
    ),
    "gamma": (
        "Γ fits the limit on {}, with its reserves",
        "governor",
        _EXACT,
        r"d_i(v) > 0,\quad \Gamma_i(v)\, c_i^T P^{-1} c_i \le d_i(v)^2,\quad v \in \mathcal{V}",
    ),
    "governor.admissible": (
        "The disturbance is admissible on the whole band",
        "governor",
        _EXACT,
        r"\bar{V}_h < \Gamma(v),\quad v \in \mathcal{V}",
    ),
    "governor.repulsion": (
        "Attraction outweighs repulsion",
        "transit",
        _EXACT,
        r"\sum_i \eta_i < 1",
    ),
    "governor.initial": (
        "The start is safe",
        "governor",
        _BALLS,
        r"V(z(0)) \le \Gamma(v(0)) \quad \vee \quad c_i^T z(t) \le d_i(v(0)),\ \dot{v} = 0",
    ),
    "safety": (
        "{} keeps its limit, whatever the references are commanded",
        "governor",
        _BALLS,
        r"V(z) \le \Gamma(v) \Rightarrow c_i^T z \le d_i(v)",
    ),
    "slew": (
        "{} keeps its limit, by induction on the slew limit",
        "slew",
        _BALLS,
        r"|x(t) - r_k| \le \frac{\bar{r}}{1 - e^{-\lambda T_s}},\quad x(t) \in \mathcal{R}",
    ),
    "timing.periods": (
        "Every period starts within the same bounds",
        "period",
        _BALLS,
        r"(\tilde{x}, v - r)(t_k) \in X \Rightarrow (\tilde{x}, v - r)(t_{k+1}) \in X",
    ),
    "ultimate": (
        "The ultimate error of {}",
        "period",
        _BALLS,
        r"\sum_j \int_0^{\infty} |c\, e^{A t} b_j|\, dt \le \varepsilon_L",
    ),
    "timing.transit": (
        "The governor arrives within a period",
        "transit",
        _BALLS,
        r"\int_0^{\tau_1} \kappa (1 - \delta) \max(0, \Gamma - V)\, dt \ge D,\quad \tau_1 \le T_s",
    ),
    "timing.settling": (
        "The lower layer settles within a period",
        "period",
        _BALLS,
        r"t \ge \tau_{LL} \Rightarrow |c\, \tilde{x}(t)| \le \varepsilon_L,\quad \tau_{LL} \le T_s",
    ),
    "handshake.upward": (
        "The planner's model of {} errs by a bounded amount",
        "mismatch",
        _BALLS,
        r"|y_{k+1} - \hat{f}(y_k, r_k)| \le \varepsilon_E",
    ),
    "planner.constraints": (
        "The planner's further constraints never bind",
        "derivation",
        _EXACT,
        r"r \in \mathcal{R},\ \hat{d} \in \mathcal{D} \Rightarrow g(r, \hat{d}) \in \mathcal{G}",
    ),
    "planner.feasibility": (
        "The planner always has a plan",
        "scalar-planner",
        _EXACT,
        r"(y_k, r_{k-1}) \in \mathcal{Y}_N \Rightarrow (y_{k+1}, r_k) \in \mathcal{Y}_N",
    ),
    "planner.convergence": (
        "The planner converges under the mismatch",
        "scalar-planner",
        _EXACT,
        r"k \ge K \Rightarrow |y_k - y_{goal}| \le \varepsilon_T < \varepsilon_H",
    ),
    "liveness.goal": (
        "The goal is reached and kept, between samples too",
        "scalar-planner",
        _EXACT,
        r"t \ge T \Rightarrow |y(t) - y_{goal}| \le \varepsilon_T + \delta < \varepsilon_H",
    ),
    "advisory": (
        "How long {} stays in its range",
        "mismatch",
        _BALLS,
        r"|y(t) - y(0)| \le \sum_k \int_{t_k}^{t_{k+1}} |\dot{y}|\, dt",
    ),
}
_SIZED = ("handshake", "lyapunov", "gamma", "timing.periods")


def claim(kind: str, parameters: Iterable[str], name: str = "", under: str = "") -> Obligation:
    """An obligation that is not yet decided. Its id is `under` or `kind`, then any name."""
    title, rule, method, formula = _TEXTS[kind]
    identifier = ".".join(filter(None, (under or kind, name)))
    return Obligation(
        identifier,
        title.format(name),
        False,
        Fraction(-1),
        "",
        rule,
        method,
        formula,
        parameters=tuple(sorted(parameters)),
        sized=kind.startswith(_SIZED),
    )


def planner_claims(parameters: Iterable[str]) -> list[Obligation]:
    kinds = ("planner.feasibility", "planner.convergence", "liveness.goal")
    return [claim(kind, parameters) for kind in kinds]


def advisory_claims(layers: Layers) -> list[Obligation]:
    states = layers.model.planner.states.items()
    return [claim("advisory", bearing(layers, s.range), n) for n, s in states if s.advisory]


def lower_claims(layers: Layers) -> list[Obligation]:
    """What the lower layer and the two handshakes must prove."""
    model, governor = layers.model, layers.model.governor
    loop = bearing(layers, *chain(*layers.a, *layers.inputs.values()), variables=layers.inputs)
    bands = bearing(layers, *(reference.band for reference in governor.references.values()))
    start = bearing(layers, *layers.first_errors, *layers.first_distance)
    moving = bearing(layers, governor.gain, governor.smoothing, model.planner.period) | start | loop
    limits = {
        name: bearing(
            layers, model.limits[name].range, *x.errors, *x.rest.values(), variables=x.rest
        )
        for name, x in layers.limits.items()
    }
    governed = {name: limits[name] for name, x in layers.limits.items() if x.governed}
    fitting = set().union(loop, *governed.values())
    tolerances = {name: bearing(layers, x.tolerance) for name, x in model.tracking.items()}
    claims = [claim("handshake.downward", bands | bearing(layers, variables=layers.planned))]
    claims += [claim(f"lyapunov.{part}", loop) for part in ("iss", "level", "decay")]
    claims += [claim("gamma", keys | bands, name) for name, keys in governed.items()]
    claims += [
        claim("governor.admissible", fitting | bands),
        claim("governor.repulsion", bearing(layers, *chain(*governor.repulsion.values()))),
        claim("governor.initial", fitting | start),
    ]
    claims += [
        claim("safety", keys | loop | start, name)
        if name in governed
        else claim("slew", keys, name, under="safety")
        for name, keys in limits.items()
    ]
    claims.append(claim("timing.periods", moving))
    claims += [claim("ultimate", loop | keys, name) for name, keys in tolerances.items()]
    claims.append(claim("timing.transit", moving))
    claims.append(claim("timing.settling", moving.union(*tolerances.values())))
    for name, channel in channels(layers).items():
        terms = channel.error.terms
        keys = bearing(layers, *channel.error.linear, *terms.values(), variables=chain(*terms))
        claims.append(claim("handshake.upward", keys | moving, name))
    if constraints := model.planner.constraints.values():
        used = set().union(*(names(limit.of) for limit in constraints))
        keys = bearing(layers, *(limit.range for limit in constraints), variables=used)
        claims.append(claim("planner.constraints", keys))
    return claims


def bearing(layers: Layers, *parts: Expr | Range | None, variables: Iterable[str] = ()) -> set[str]:
    """The design's values in these expressions, and in the bounds of these variables."""
    model = layers.model
    bounds: dict[str, list[Expr | Range | None]] = {n: [r] for n, r in model.disturbances.items()}
    for name, signal in model.signals.items():
        bounds |= {name: [signal.range], rate_of(name): [signal.rate]}
    bounds |= {name: [c.range, c.slew] for name, c in model.commands.items()}
    for name, lag in layers.lags.items():
        caps = [model.limits[n].range for n, x in layers.limits.items() if not x.governed]
        bounds |= {name: bounds[lag.command], gap_of(name): [*bounds[lag.command], lag.rate, *caps]}
    found: set[str] = set()
    for part in (*parts, *chain(*(bounds.get(name, ()) for name in variables))):
        for expression in (part.low, part.high) if isinstance(part, Range) else (part,):
            found |= set() if expression is None else names(expression)
    return {name for name in found if name in model.parameters or name.startswith("initial.")}
