"""The worst values that admissible trajectories reach, to set beside the certified bounds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from certify.check.outcome import Outcome
from certify.design.schema import Design


def reached(design: Design, witness: Mapping[str, Any], outcome: Outcome) -> dict[str, float]:
    """By name of a bound. A bound for which no trajectory was found is left out."""
    return {}
