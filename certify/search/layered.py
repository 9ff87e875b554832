"""Search the witness of a layered design, asking the checker which candidates are good."""

from __future__ import annotations

from fractions import Fraction
from math import inf
from typing import Any

import numpy as np

from certify.check import upper
from certify.check.cells import Values
from certify.check.claims import lower_claims
from certify.check.exact import Refused
from certify.check.impulse import MOST_STEPS
from certify.check.layered import check_cells, planner_problems, read_deployment
from certify.check.lower import Deployment, check_lower
from certify.check.planner import PlannerProblem, PlannerProof
from certify.check.scalar import applies
from certify.check.setting import Setting
from certify.check.slew import Lags, read_commands
from certify.check.witness import Witness
from certify.design.schema import Design, Terminal, Tightening
from certify.search.cells import search_cells
from certify.search.governor import loop_corners, search_governor, size_slews
from certify.search.lyapunov import search_iss
from certify.search.response import search_response
from certify.search.scalar import scalar_witnesses
from certify.search.terminal import search_terminal
from certify.symbolic.layers import derive

_MOST_CELLS = 128
_QUICK_CELLS = 8
_POLISH = 16


def search_layered(design: Design, solver: str, quick: bool) -> dict[str, Any]:
    setting = Setting(derive(design.model), design.values)
    witness: dict[str, Any] = {"slew": size_slews(setting)}
    try:
        lags = Lags(setting, read_commands(setting, Witness(witness["slew"])))
    except Refused:
        return witness
    witness |= search_governor(lags, design.lyapunov, solver)
    if "P" not in witness:
        return witness
    deployment = read_deployment(design, setting, Witness(witness))
    form = np.array([[float(Fraction(entry)) for entry in row] for row in witness["P"]])

    def attempt(values: Values) -> tuple[dict[str, Any], float]:
        return _leaf(Lags(Setting(setting.layers, values), lags.commands), deployment, form)

    root, _ = attempt(design.values)
    steps = sum(count for _, count in root["response"]["steps"]) if root["response"] else 1
    most = min(_QUICK_CELLS if quick else _MOST_CELLS, MOST_STEPS // (2 * steps))
    keys = _worth_halving(setting)
    polish = 0 if quick else min(_POLISH, most)
    ranged = any(not design.values[key].is_point for key in keys)
    witness["cells"] = (
        search_cells(design.values, keys, attempt, most, polish=polish) if ranged else root
    )
    lowers = check_cells(setting, deployment, Witness(witness["cells"]))
    options = upper.options(design, setting.model)
    if problems := planner_problems(setting, lowers):
        witness["planners"] = [_planner(problem, *options, solver) for problem in problems]
    return witness


def _worth_halving(setting: Setting) -> list[str]:
    """The parameters of the lower layer. A box of starts is enclosed exactly as it stands."""
    claims = lower_claims(setting.layers)
    return sorted({key for c in claims for key in c.parameters} & setting.model.parameters.keys())


def _leaf(lags: Lags, deployment: Deployment, form: np.ndarray) -> tuple[dict[str, Any], float]:
    """A cell's witness, and its worst margin, which is above 0 only if the cell passes."""
    setting = lags.setting
    moves = any(n in setting.layers.references for n in setting.layers.follower.values())
    moves = moves or any(setting.row(setting.layers.first_distance))
    try:
        iss = search_iss(form, loop_corners(lags))
    except (Refused, np.linalg.LinAlgError):
        iss = None
    span = 3 * float(setting.period.high) if moves else 0.0
    leaf = {"iss": iss, "response": search_response(setting.a, span)}
    decided = check_lower(setting, deployment, Witness(leaf)).ledger.obligations()
    if failed := [float(max(o.margin, Fraction(-100))) for o in decided if not o.proved]:
        return leaf, sum(min(margin, 0.0) - 1e-6 for margin in failed)
    return leaf, min((float(o.margin) for o in decided if not o.sized), default=1.0) + 1e-6


def _planner(
    problem: PlannerProblem, terminal: Terminal, tightening: Tightening, solver: str
) -> dict[str, Any] | None:
    """The planner with the tightest proof, among those that the design allows."""
    tried: list[tuple[tuple[float, ...], dict[str, Any]]] = []

    def passes(route: str, proof: dict[str, Any] | None) -> bool:
        witness = {"terminal": route, "proof": proof}
        decided = upper.check_planner(problem, Witness(witness), terminal, tightening)
        rank = _rank(decided, min(problem.tolerance))
        tried.append((rank, witness))
        return not rank[0]

    if terminal != "lmi" and applies(problem):
        any(passes("none", proof) for proof in scalar_witnesses(problem, tightening))
    if terminal != "none":
        passes("lmi", search_terminal(problem, tightening, solver))
    if not tried:
        return {"terminal": "none", "proof": None}
    return min(tried, key=lambda entry: entry[0])[1]


def _rank(proof: PlannerProof, tolerance: Fraction) -> tuple[float, ...]:
    """Proved first; then by goal error, down to half the tolerance; then by goal time."""
    failed = sum(not o.proved for o in proof.obligations)
    error, time = (
        float(proof.bounds[name].value) if name in proof.bounds else inf
        for name in ("goal_error", "goal_time")
    )
    return bool(failed), max(error, float(tolerance) / 2), time, failed
