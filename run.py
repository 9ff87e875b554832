"""Set up a private environment in .venv, then run `certify` or the tests in it.

python3 run.py prove models/hess.toml    any certify command
python3 run.py test                      the tests; further arguments go to pytest
python3 run.py lint                      ruff, mypy and import-linter
"""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
LINTERS = (["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"])


def install(extras: str) -> None:
    """Install the checkout in place, unless this pyproject.toml has been installed so already."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamp = HOME / f"installed-{digest[:16]}{extras}"
    if stamp.exists():
        return
    print(f"Installing certify{extras} into {HOME}", file=sys.stderr)
    if not any(HOME.glob("installed-*")):
        venv.create(HOME, with_pip=True)
    command = [str(PYTHON), "-m", "pip", "install", "--quiet", "--editable", f".{extras}"]
    if subprocess.call(command, cwd=ROOT, stdout=sys.stderr):
        sys.exit(3)
    stamp.touch()


def call(tool: str, *arguments: str, cwd: Path | None = None) -> int:
    path = os.pathsep.join([str(PYTHON.parent), os.environ.get("PATH", "")])
    command = [str(PYTHON.with_stem(tool)), *arguments]
    return subprocess.call(command, cwd=cwd, env=os.environ | {"PATH": path})


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("certify needs Python 3.11 or later")
    if arguments[:1] == ["test"]:
        install("[dev]")
        return call("pytest", "-n", "auto", "--dist", "loadfile", *arguments[1:], cwd=ROOT)
    if arguments == ["lint"]:
        install("[dev]")
        return max(call(*linter, cwd=ROOT) for linter in LINTERS)
    install("")
    return call("certify", *arguments)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
