"""Propose what the lower layer deploys: the slew limits, P and the threshold Γ."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq_mat

from certify.check import exact
from certify.check.exact import Refused, Rows, ball, corners, fraction, matrix
from certify.check.lyapunov import Quadratic, pushes
from certify.check.setting import Setting
from certify.check.slew import Lags
from certify.check.threshold import governed_sides, room
from certify.design.schema import Matrix
from certify.interval import ZERO, Interval, dot
from certify.rounding import exact_text, rounded
from certify.search.lyapunov import Corners, Wishes, choose_form
from certify.search.response import Array, middle
from certify.symbolic.layers import gap_of

_LMI_CORNERS = 64


def size_slews(setting: Setting) -> dict[str, str]:
    """For each command with no slew limit of its own, the largest that its lag's limits allow."""
    layers, slews = setting.layers, {}
    ranges = {name: setting.outer(c.range) for name, c in setting.model.commands.items() if c.range}
    bounded = setting.given | {name: ranges[lag.command] for name, lag in layers.lags.items()}
    bounded |= dict.fromkeys(map(gap_of, layers.lags), ZERO)
    for name in layers.planned:
        if setting.model.commands[name].slew is not None:
            continue
        options, follower = [2 * ranges[name].radius], layers.follower[name]
        if lag := layers.lags.get(follower):
            exponent = ball(setting.of(lag.rate).low * setting.period.low)
            closing = exact.lower(-(-exponent).expm1()) * (1 - Fraction(1, 10**12))
            for side in setting.sides:
                if not layers.limits[side.limit].governed and side.rest.get(gap_of(follower)):
                    spare = (
                        side.bound - side.reserve(bounded) - dot(side.references, setting.band).high
                    )
                    gaps = sum(side.rest.get(gap_of(other), ZERO).size for other in layers.lags)
                    options.append(spare / gaps * closing)
        slews[name] = exact_text(rounded(min((s for s in options if s > 0), default=1), "down"))
    return slews


def reference_moves(setting: Setting) -> bool:
    """Whether the planner commands a governed reference, or one starts away from its command."""
    layers = setting.layers
    planned = any(name in layers.references for name in layers.follower.values())
    return planned or any(setting.row(layers.first_distance))


def loop_corners(lags: Lags) -> Corners:
    a, columns = lags.setting.a, pushes(lags)
    entries = [entry for i, row in enumerate(a) for entry in (*row, *(c[i] for c in columns))]
    blocks = (np.array(corner, dtype=float).reshape(len(a), -1) for corner in corners(entries))
    return [(block[:, : len(a)], block[:, len(a) :]) for block in blocks]


def search_governor(
    lags: Lags, fixed: tuple[str, Matrix] | None, solver: str, quick: bool
) -> dict[str, Any]:
    """The "P" and "threshold" of a witness, or nothing if there is no Lyapunov function."""
    setting = lags.setting
    commands = setting.row(map(setting.layers.command_of, setting.layers.references), lags.always)
    origin = [Interval.of(rounded(command.mid, "nearest", 9)) for command in commands]
    try:
        rows = _fixed_form(setting, *fixed) if fixed else _scaled_form(lags, origin, solver, quick)
        threshold = _threshold(lags, Quadratic(rows), origin, 9 if fixed else 5)
    except (Refused, np.linalg.LinAlgError):
        return {}
    return {"P": [[exact_text(entry) for entry in row] for row in rows], "threshold": threshold}


def _fixed_form(setting: Setting, kind: str, value: Matrix) -> Rows:
    """P itself, or the exact solution of AᵀP + PA = −R at the middle of the ranges."""
    if kind == "P":
        return value
    a, n = [[entry.mid for entry in row] for row in setting.a], len(value)
    pairs = [(i, j) for i in range(n) for j in range(n)]
    system = matrix([[a[k][i] * (m == j) + a[m][j] * (k == i) for k, m in pairs] for i, j in pairs])
    if system.det() == 0:
        raise Refused("the Lyapunov equation has no solution")
    solution = system.solve(matrix([[-value[i][j]] for i, j in pairs]))
    return [list(map(fraction, row)) for row in fmpq_mat(n, n, solution.entries()).tolist()]


def _scaled_form(lags: Lags, origin: Sequence[Interval], solver: str, quick: bool) -> Rows:
    """P from the SDP, scaled so that Γ = 1 at the nominal reference."""
    setting, sides = lags.setting, governed_sides(lags.setting)
    loops = loop_corners(lags)
    if len(loops) > _LMI_CORNERS:  # The checker still tries them all.
        picks = np.random.default_rng(0).permutation(len(loops))[:_LMI_CORNERS]
        loops = [loops[i] for i in picks]

    def spare(references: Sequence[Interval]) -> list[Fraction]:
        """A limit with no room is refused anyway. It must not hide what else can be proved."""
        rooms = (room(side, lags, references) for side in sides)
        return [r if r > 0 else side.scale for r, side in zip(rooms, sides, strict=True)]

    rows = [
        np.array(corner, dtype=float) / float(least)
        for side, least in zip(sides, spare(setting.band), strict=True)
        for corner in corners(side.errors)
    ]
    starts = np.array(corners(setting.row(setting.layers.first_errors, lags.always)), dtype=float)
    found = choose_form(loops, Wishes(np.array(rows), starts[:64], _lags(lags)), solver, quick)
    if found is None:
        raise Refused("no Lyapunov function")
    size = np.sqrt(np.diag(found))
    found[np.abs(found) < 1e-10 * np.outer(size, size)] = 0  # The solver's noise.
    form = Quadratic([[Fraction(entry) for entry in row] for row in found.tolist()])
    gauges = (form.gauge(side.errors) for side in sides)
    scale = max(g / r**2 for g, r in zip(gauges, spare(origin), strict=True)) * Fraction(
        1000020, 10**6
    )
    digits = 7 + int(np.log10(np.linalg.cond(found / np.outer(size, size))))
    return [[rounded(entry * scale, "nearest", digits) for entry in row] for row in form.rows]


def _lags(lags: Lags) -> Array:
    """Where z settles at the governor's full speed, if the reference has anywhere to go."""
    setting = lags.setting
    if not reference_moves(setting):
        return np.zeros((0, len(setting.a)))
    return np.asarray(
        np.linalg.solve(middle(setting.a), middle(setting.e).T).T * float(setting.gain.mid)
    )


def _threshold(
    lags: Lags, form: Quadratic, origin: Sequence[Interval], digits: int
) -> dict[str, Any]:
    """√Γᵢ = dᵢ(v)/√(cᵀP⁻¹c), rounded down over the whole band."""
    rows: dict[str, dict[str, list[str]]] = {}
    for side in governed_sides(lags.setting):
        width = exact.root(form.gauge(side.errors)).high or Fraction(1, 10**9)
        slopes = [rounded(-entry.mid / width, "nearest", digits + 2) for entry in side.references]
        level = min(
            room(side, lags, point) / width
            - dot([v - at for v, at in zip(point, origin, strict=True)], slopes).high
            for point in ([Interval.of(v) for v in c] for c in corners(lags.setting.band))
        )
        row = [rounded(level, "down", digits), *slopes]
        rows.setdefault(side.limit, {})[side.end] = list(map(exact_text, row))
    return {"origin": [exact_text(at.low) for at in origin], "rows": rows}
