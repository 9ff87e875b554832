"""Witnesses for a linear loop, from Lyapunov equations. No SDP is solved."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance, solve_continuous_lyapunov

from certify.check.cells import Values
from certify.check.exact import Refused
from certify.check.loop.linear import MOST_RANGED_STATES, Matrices, bands, reach
from certify.check.loop.march import step_budget
from certify.check.loop.system import System
from certify.check.witness import Witness
from certify.search.cells import search_cells
from certify.search.loop.clock import Clock, TimeUp
from certify.search.response import Array, middle, search_response
from certify.search.sdp import texts
from certify.symbolic.loop import LinearLoop, names_in

_RATE_SHARES = (0.9, 0.5, 0.15, 0.03)  # Of the slowest pole's decay.
_BLURS = (1e-6, 1e-3, 1.0)  # Added to the Gramians' sources, to keep them well conditioned.
_STEPS = 25_000  # To aim for, by output.
_FINEST = 1e-3
_LOSS = 2e-3  # Of a margin, to the width of the enclosure.
_MOST_CELLS = 64
_POLISH = 6  # Cells that are spent on the margin of a verdict that is plain.
_FAILED = -1e6


def search_linear(system: System, loop: LinearLoop, clock: Clock) -> dict[str, Any]:
    rows = (*loop.rates.values(), *loop.limits.values())
    used = names_in(entry for row in rows for entry in row.values())
    ranged = [name for name, x in system.parameters.items() if name in used and not x.is_point]

    def attempt(box: Values) -> tuple[dict[str, Any], float]:
        try:
            clock.left()
            matrices = Matrices.of(system, loop, box)
            if not matrices.a:
                return {}, _score(system, matrices, {})
            if all(box[name].is_point for name in ranged):
                return _march(system, matrices, clock, judge=bool(ranged))
            if _is_small(matrices):
                steps = min(matrices.most_steps(_MOST_CELLS), 30_000)
                leaf = {"response": search_response(matrices.a, most_steps=steps)}
                return leaf, _score(system, matrices, leaf)
            leaf, score = _march(system, matrices, clock, judge=True)
            return ({"reason": "ranges"} if leaf and score == _FAILED else leaf), score
        except Refused:
            return {}, _FAILED
        except TimeUp:
            return {"reason": "time"}, _FAILED

    return search_cells(
        system.parameters, ranged, attempt, _MOST_CELLS, system.model.seconds, _POLISH
    )


def _is_small(matrices: Matrices) -> bool:
    return len(matrices.a) <= MOST_RANGED_STATES


def _score(system: System, matrices: Matrices, leaf: dict[str, Any]) -> float:
    try:
        found = bands(matrices, Witness(leaf))
        margin = min(limit.margin(reach(found[limit.name])) for limit in system.limits)
    except Refused:
        return _FAILED
    return float(margin) if margin > _FAILED else _FAILED


def _march(
    system: System, matrices: Matrices, clock: Clock, judge: bool
) -> tuple[dict[str, Any], float]:
    a = middle(matrices.a)
    poles = np.linalg.eigvals(a)
    slowest, fastest = float(-poles.real.max()), float(np.abs(poles).max())
    if not slowest > 1e-14 * fastest:
        return {}, _FAILED
    if not (found := _coordinates(matrices, a, slowest, clock)):
        return {}, _FAILED
    metric, norm = found
    ringing = float((np.abs(poles) / -poles.real).max())
    steps = min(_STEPS, step_budget(len(a)) // (3 * len(matrices.outputs)) + 1)
    tolerance = float(np.clip((20 * max(ringing, 4) / steps) ** 2, _FINEST, 0.2))
    march = {
        "metric": [texts(row, 15) for row in metric],
        "tick": texts([0.002 / norm], 2)[0],
        "bits": 60 if len(a) > 60 and fastest < 1e5 * slowest else 100,  # 60 fit a machine word.
    }

    def attempt(share: float, judge: bool = True) -> tuple[dict[str, Any], float]:
        clock.left()
        leaf = {"march": {**march, "tolerance": texts([tolerance * share], 2)[0]}}
        return leaf, _score(system, matrices, leaf) if judge else 1.0

    if tolerance > _FINEST:  # The loop rings for too long to be tried more than once.
        return attempt(1, judge)
    # The loss is in proportion to the tolerance, so two quick tries tell how fine it must be.
    rough, (_, score) = attempt(40)[1], attempt(10)
    loss = abs(score - rough) / 30
    aim = min(_LOSS, max(abs(score + 10 * loss) / 3, _LOSS / 20))
    share = float(np.clip(aim / (loss + 1e-12), 0.01, 1))
    return attempt(share, judge=False)[0], score + (10 - share) * loss


def _coordinates(
    matrices: Matrices, a: Array, slowest: float, clock: Clock
) -> tuple[Array, float] | None:
    """L and ‖L A L⁻¹‖, for the rate at which |c L⁻¹|·(|L x₀| + |L B|/rate) is least."""
    balanced, (scale, _) = matrix_balance(a / slowest, permute=False, separate=True)
    columns = middle([column for column, _ in matrices.inputs]) / slowest
    ranges = np.array([[float(u.mid), float(u.radius)] for _, u in matrices.inputs])
    centre = middle([matrices.start])[0] + np.linalg.solve(a / slowest, ranges[:, 0] @ columns)
    spread = np.diag([float(side.radius) for side in matrices.start])
    gains, starts = columns * ranges[:, 1:] / scale, np.vstack([centre, spread]) / scale
    rows = middle([row for row, _ in matrices.outputs.values()]) * scale
    rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
    for blur in _BLURS:
        options = []
        for share in _RATE_SHARES:
            clock.left()
            try:
                metric = _balance(balanced, share, np.vstack([gains, starts]), rows, blur)
                inverse = np.linalg.inv(metric)
            except (np.linalg.LinAlgError, ValueError):
                continue
            system = metric @ balanced @ inverse
            sums = system + system.T
            rate = -(np.abs(sums).sum(axis=1) + 2 * sums.diagonal().clip(max=0)).max() / 2
            noise = 1e-15 * (np.abs(metric) @ np.abs(balanced) @ np.abs(inverse)).sum(axis=1).max()
            if rate > share / 2 + noise:
                size = np.linalg.norm(starts @ metric.T) + np.linalg.norm(gains @ metric.T) / rate
                options.append((np.linalg.norm(rows @ inverse) * size, metric, system))
        if options:
            _, metric, system = min(options, key=lambda option: option[0])
            return metric / scale, float(np.linalg.norm(system, 2)) * slowest
    return None


def _balance(a: Array, rate: float, columns: Array, rows: Array, blur: float) -> Array:
    """Balanced coordinates of A + rate·I, turned so that the symmetric part of A is diagonal.

    Both Gramians are the same there, which makes Cauchy and Schwarz lose little.
    """
    unit = np.eye(len(a))
    roots = []
    for system, ends in ((a, columns), (a.T, rows)):
        source = ends.T @ ends
        source = source / (np.trace(source) or 1.0) + blur * unit / len(a)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            gramian = solve_continuous_lyapunov(system + rate * unit, -source)
        roots.append(np.linalg.cholesky((gramian + gramian.T) / 2))
    left, sizes, _ = np.linalg.svd(roots[1].T @ roots[0])
    metric = (left / np.sqrt(sizes)).T @ roots[1].T
    system = metric @ a @ np.linalg.inv(metric)
    turned: Array = np.linalg.eigh(system + system.T)[1].T @ metric
    return turned
