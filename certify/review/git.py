"""Read files as they were at a git commit, without touching the work tree."""

from __future__ import annotations

import os
import subprocess
from functools import cached_property
from pathlib import Path

from certify.design.problems import printable
from certify.errors import InputError, Problem

_LINK, _SUBMODULE = b"120000", b"160000"
_MOST_LINKS = 40
# Git sets these for a hook, and they would make any folder look like the top of the work tree.
_LOCATORS = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE")


class Commit:
    """The files of one commit, by their absolute paths in the work tree."""

    def __init__(self, root: Path, sha: str | None) -> None:
        self.root = root
        self.sha = sha  # None before the first commit, where there are no files.

    @cached_property
    def _tree(self) -> dict[Path, tuple[bytes, str]]:
        """The mode and the object of every file."""
        listing = _git(self.root, "ls-tree", "-r", "-z", self.sha) if self.sha else b""
        tree = {}
        for row in filter(None, listing.split(b"\0")):
            about, _, name = row.partition(b"\t")
            mode, _, identifier = about.split()
            tree[self.root / os.fsdecode(name)] = mode, identifier.decode()
        return tree

    def has(self, path: Path) -> bool:
        return self._resolve(path.parent) / path.name in self._tree

    def gone(self, suffix: str) -> list[Path]:
        """The files with this suffix that the work tree no longer has."""
        return [p for p in self._tree if p.suffix.lower() == suffix and not os.path.lexists(p)]

    def read(self, path: Path) -> bytes:
        """The file as a checkout would write it. One outside the repository is read as it is."""
        path = self._resolve(path)
        if not path.is_relative_to(self.root):
            return path.read_bytes()
        for folder in path.parents:
            mode, identifier = self._tree.get(folder, (b"", ""))
            if mode == _SUBMODULE:
                return Commit(folder, identifier).read(path)
        if path not in self._tree:
            raise FileNotFoundError(path)
        name = path.relative_to(self.root).as_posix()
        return _git(self.root, "cat-file", "--filters", f"--path={name}", self._tree[path][1])

    def _resolve(self, path: Path, depth: int = 0) -> Path:
        """The absolute path, with symbolic links followed to where they then pointed."""
        if depth > _MOST_LINKS:
            raise OSError("too many symbolic links")
        anchor, *parts = path.absolute().parts
        current = Path(anchor)
        for part in parts:
            current = current.parent if part == ".." else current / part
            if target := self._target(current):
                current = self._resolve(current.parent / target, depth + 1)
        return current

    def _target(self, path: Path) -> str | None:
        if not path.is_relative_to(self.root):
            return os.readlink(path) if os.path.islink(path) else None
        mode, identifier = self._tree.get(path, (b"", ""))
        if mode != _LINK:
            return None
        return os.fsdecode(_git(self.root, "cat-file", "blob", identifier))


class History:
    """One ref, in whichever repository holds a path."""

    def __init__(self, ref: str) -> None:
        if not ref.strip() or ref.startswith("-") or not ref.isprintable():
            raise _refusal(f'expected a branch, a tag or a commit, not "{printable(ref)}"')
        self.ref = ref
        self._by_folder: dict[Path, Commit] = {}
        self._by_root: dict[Path, Commit] = {}

    @property
    def commits(self) -> list[Commit]:
        """The ref's commit in each repository that was asked about."""
        return list(self._by_root.values())

    def at(self, path: Path) -> Commit:
        path = path.absolute()
        folder = next(p for p in (path, *path.parents) if os.path.isdir(p))
        if folder not in self._by_folder:
            try:
                root = top_of(folder)
            except InputError as error:
                raise _refusal(f"cannot read the history of {folder}: {error}") from None
            if root not in self._by_root:
                self._by_root[root] = Commit(root, self._find(root))
            self._by_folder[folder] = self._by_root[root]
        return self._by_folder[folder]

    def _find(self, root: Path) -> str | None:
        try:
            # In two steps, since a ref such as ":/text" would swallow the suffix.
            found = _git(root, "rev-parse", "--verify", self.ref).decode().strip()
            sha = _git(root, "rev-parse", "--verify", f"{found}^{{commit}}").decode().strip()
            if sha.isalnum():  # Not the "^..." that a negated ref gives.
                return sha
        except InputError:
            if self.ref == "HEAD":
                return None
        cause = f'git knows no commit "{printable(self.ref)}" in {root}'
        if _git(root, "rev-parse", "--is-shallow-repository").strip() == b"true":
            raise _refusal(
                f"{cause}, which is a shallow clone. Fetch that commit or the whole history: "
                "`git fetch --unshallow`, `fetch-depth: 0` on GitHub or `GIT_DEPTH: 0` on GitLab"
            )
        raise _refusal(f"{cause}; check the spelling, or fetch it and name it as origin/BRANCH")


def top_of(folder: Path) -> Path:
    """The top of the work tree that holds the folder."""
    top = _git(folder, "rev-parse", "--show-toplevel").removesuffix(b"\n")
    return Path(os.path.realpath(os.fsdecode(top)))


def _git(folder: Path, *arguments: str) -> bytes:
    environment = {name: value for name, value in os.environ.items() if name not in _LOCATORS}
    try:
        done = subprocess.run(
            ["git", "-C", str(folder), *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=environment,
            check=False,
        )
    except OSError as error:
        raise InputError(f"cannot run git: {error.strerror}") from None
    if done.returncode:
        raise InputError(" ".join(done.stderr.decode(errors="replace").split()))
    return done.stdout


def _refusal(message: str) -> InputError:
    return InputError(Problem(message, field="--against"))
