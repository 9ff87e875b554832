"""Write output files so that a reader sees the old one or the new one, never a part."""

from __future__ import annotations

import os
import shutil
from pathlib import Path
from uuid import uuid4

from certify.errors import InputError, Problem


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace the file, keeping its permissions. Text is written as UTF-8."""
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{uuid4().hex}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            scratch.write_bytes(content.encode() if isinstance(content, str) else content)
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(Problem(f"cannot write: {error.strerror}", file=str(path))) from error
