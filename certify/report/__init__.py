"""Results for people and other programs."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from certify.result import Result

FIGURES = "report-figures"
OUTPUTS = (
    *("report.tex", "report.pdf", "counterexample.json", "counterexample.png"),
    f"{FIGURES}/figure-*.pdf",
)


def render(result: Result, pdf: bool) -> dict[str, bytes]:
    """The report's files by relative name. Without `pdf` there are no plots and no simulation."""
    from certify.report.document import report

    files = dict(result.counterexample.files()) if result.counterexample else {}
    tex, figures = report(result, pdf)
    files |= figures
    compiled = {}
    if pdf:
        from certify.report.pdf import compile_pdf

        compiled["report.pdf"] = compile_pdf(tex, files)
    return {"report.tex": tex.encode(), **compiled, **files}
