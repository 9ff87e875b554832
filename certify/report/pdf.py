"""LaTeX to PDF: by a TeX engine where there is one, and by Typst where there is none."""

from __future__ import annotations

import logging
import os
import re
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from certify.errors import InputError, Problem, ToolFault
from certify.report.glyphs import beyond_ascii, drawing

ENGINES = ("pdflatex", "xelatex", "lualatex")
MOST_SECONDS = 120

_log = logging.getLogger(__name__)


def compile_pdf(tex: str, files: Mapping[str, bytes], engine: str | None = None) -> bytes:
    """The PDF of a source from `latex.document`, with the files that it names.

    `engine`, or else the environment's CERTIFY_PDF, forces the route "tex" or "typst". With
    neither, TeX is tried first. A missing glyph or a failure of TeX is logged as a warning.
    """
    route = engine or os.environ.get("CERTIFY_PDF") or None
    if route not in (None, "tex", "typst"):
        raise InputError(Problem(f"expected tex or typst, not {route!r}", field="CERTIFY_PDF"))
    program = None if route == "typst" else next(filter(None, map(shutil.which, ENGINES)), None)
    if route == "tex" and not program:
        message = f"the TeX route needs one of {', '.join(ENGINES)} on the PATH"
        raise InputError(Problem(message, field="CERTIFY_PDF"))
    with TemporaryDirectory(prefix="certify-") as name:
        folder = Path(name)
        for file, content in files.items():
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
            (folder / file).write_bytes(content)
        if program:
            try:
                return _with_tex(program, tex, folder)
            except ToolFault as fault:
                if route:
                    raise
                _log.warning("warning: %s; the PDF is made with Typst instead", fault)
        from certify.report.fallback import compile_with_typst

        pdf, missing = compile_with_typst(tex, folder)
        _warn_of(missing)
        return pdf


def _with_tex(program: str, tex: str, folder: Path) -> bytes:
    (folder / "main.tex").write_text(tex, encoding="utf-8")
    command = [
        program,
        "-no-shell-escape",
        "-interaction=nonstopmode",
        "-halt-on-error",
        "main.tex",
    ]
    confined = os.environ | {"shell_escape": "f", "openin_any": "p", "openout_any": "p"}
    name = Path(program).name
    try:
        for _ in range(2):  # The second pass knows the number of pages.
            run = subprocess.run(
                command,
                cwd=folder,
                env=confined,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=MOST_SECONDS,
            )
            if run.returncode:
                error = re.search(r"^!.*", run.stdout.decode(errors="replace"), re.MULTILINE)
                raise ToolFault(
                    f"{name} failed ({error[0].strip('! .') if error else 'no reason given'})"
                )
        pdf = (folder / "main.pdf").read_bytes()
    except (OSError, subprocess.TimeoutExpired) as error:
        raise ToolFault(f"{name} failed ({error})") from error
    _warn_of([c for c in beyond_ascii(tex) if not drawing(c)])
    return pdf


def _warn_of(missing: Sequence[str]) -> None:
    if missing:
        listed = ", ".join(f"{c} (U+{ord(c):04X})" for c in missing[:8]) + ", ..." * (
            len(missing) > 8
        )
        _log.warning("warning: the fonts have no glyph for %s; the PDF shows the codes", listed)
