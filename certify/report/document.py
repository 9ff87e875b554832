"""The report."""

from __future__ import annotations

from certify.report import latex, wording
from certify.result import Result


def report(result: Result, illustrated: bool) -> tuple[str, dict[str, bytes]]:
    tone, stamp = wording.TONES[result.verdict], result.verdict.upper()
    name = latex.text(result.design.name)
    rows = [
        (
            latex.code(o.id),
            result.status(o),
            latex.text(wording.margin_text(o)),
            latex.text(o.message),
        )
        for o in result.obligations
    ]
    blocks = [
        latex.title(name),
        latex.banner(tone, stamp, wording.verdict_text(result)),
        latex.table("L3 L1.2 R1 L5", ["Obligation", "Status", "Margin", "Finding"], rows),
    ]
    return latex.document(blocks, tone=tone, stamp=stamp, head=name, foot="certify"), {}
