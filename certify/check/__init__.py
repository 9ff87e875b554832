"""The trusted checker: one file per proof rule."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from certify.check.outcome import Outcome
    from certify.design.schema import Design


def check(design: Design, witness: Mapping[str, Any]) -> Outcome:
    """Derive the design's obligations and decide them. The witness is only ever a hint."""
    from certify.check.exact import precise
    from certify.check.witness import Witness

    with precise():
        if design.kind == "loop":
            from certify.check.loop import check_loop

            return check_loop(design, Witness(witness))
        from certify.check.layered import check_layered

        return check_layered(design, Witness(witness))
