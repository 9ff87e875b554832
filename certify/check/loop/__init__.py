"""Decide the obligations of a single loop: linear, nonlinear or governed."""

from __future__ import annotations

from certify.check.loop.governed import check_governed
from certify.check.loop.linear import check_linear
from certify.check.loop.nonlinear import check_nonlinear
from certify.check.loop.system import System
from certify.check.outcome import Outcome
from certify.check.witness import Witness
from certify.design.schema import Design


def check_loop(design: Design, witness: Witness) -> Outcome:
    """The design alone decides which rule applies."""
    system = System(design)
    if system.linear:
        return check_linear(system, system.linear, witness)
    if system.model.references:
        return check_governed(system, witness)
    return check_nonlinear(system, witness)
