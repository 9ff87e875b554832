"""The gate's findings as GitHub Actions workflow commands, which mark lines of a pull request."""

from __future__ import annotations

import os
from pathlib import Path

from certify.report.findings import Finding, GateRun
from certify.report.wording import visible

_PROPERTY = str.maketrans({"%": "%25", ":": "%3A", ",": "%2C"})


def workflow_commands(run: GateRun, root: Path) -> list[str]:
    """A command for each finding, with files named from the top of the repository."""
    return [_command(finding, root) for finding in run.all_findings if finding.kind != "skipped"]


def _command(finding: Finding, root: Path) -> str:
    properties = {}
    if finding.file:
        path = Path(os.path.realpath(finding.file))
        file = path.relative_to(root) if path.is_relative_to(root) else path
        properties = {"file": file.as_posix(), "line": str(finding.line or 1)}
    properties["title"] = f"certify: {finding.obligation or 'gate'} ({finding.kind})"
    listed = ",".join(f"{k}={visible(v).translate(_PROPERTY)}" for k, v in properties.items())
    return f"::{finding.level} {listed}::{visible(finding.message).replace('%', '%25')}"
