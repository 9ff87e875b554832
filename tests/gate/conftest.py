import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

# x stays within W/a of 0, so the margin is 1 − W/(a·limit): a half, as it stands.
LAG = """name = "Lag"
[parameters]
a = 2
[dynamics]
x = "-a*x + w"
[disturbances]
w = [-1, 1]
[initial]
x = 0
[limits]
x = [-1, 1]
"""


class Repository:
    """A real git repository, which is the current folder."""

    def __init__(self, root, cli):
        self.root, self.cli = root, cli

    def git(self, *arguments):
        done = subprocess.run(["git", *map(str, arguments)], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    def write(self, name, *edits, text=LAG):
        """Write the text, with each (old, new) of the edits made in it."""
        for old, new in edits:
            assert old in text
            text = text.replace(old, new)
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text, encoding="utf-8")
        return Path(name)

    def commit(self):
        self.git("add", "--all")
        self.git("commit", "--quiet", "--allow-empty", "--message", "Change")
        return self.git("rev-parse", "HEAD")

    def run(self, *arguments):
        return self.cli("gate", "--jobs", 1, *arguments)

    def gate(self, *arguments):
        """The exit code and the JSON."""
        code, out, _ = self.run("--json", *arguments)
        return code, json.loads(out)

    def design(self, *arguments):
        """The exit code and the JSON of the only design, compared with the last commit."""
        code, report = self.gate("--against", "HEAD", *arguments)
        (design,) = report["designs"]
        return code, design


@pytest.fixture
def repo(tmp_path, monkeypatch, cli):
    for name in list(os.environ):
        if name.startswith(("GIT_", "GITHUB_", "CI_")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", os.devnull)
    monkeypatch.setenv("GIT_CONFIG_NOSYSTEM", "1")
    monkeypatch.setenv("GIT_CEILING_DIRECTORIES", str(tmp_path))
    for role in ("AUTHOR", "COMMITTER"):
        monkeypatch.setenv(f"GIT_{role}_NAME", "test")
        monkeypatch.setenv(f"GIT_{role}_EMAIL", "test@example.invalid")
    if not shutil.which("git"):
        pytest.skip("needs git")
    root = tmp_path / "dépôt one"
    root.mkdir()
    monkeypatch.chdir(root)
    repository = Repository(root, cli)
    repository.git("init", "--quiet")
    return repository


@pytest.fixture
def hess(repo, models):
    """hess(edits, model=edits): write the HESS with a model file of its own."""

    def write(*edits, model=()):
        equations = (models / "hess.model.toml").read_text(encoding="utf-8")
        repo.write("bus.model.toml", *model, text=equations)
        text = (models / "hess.toml").read_text(encoding="utf-8")
        return repo.write("bus.toml", ('"hess"', '"bus.model.toml"'), *edits, text=text)

    return write
