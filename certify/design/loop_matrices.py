"""The [matrices] table of a single loop: ẋ = Ax + Bu and y = Cx + Du, with optional boxes."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from certify.design.matrices import MAX_BYTES, Rows, exact_rows, read_arrays, read_matrix
from certify.design.problems import Problems, quoted
from certify.errors import InputError
from certify.rounding import exact_text

_MATRICES = ("A", "B", "C", "D")
_BOXES = ("x0_low", "x0_high", "u_low", "u_high")
_NAMES = {"states": "x", "inputs": "u", "outputs": "y"}


@dataclass
class Matrices:
    document: dict[str, Any] = field(default_factory=dict)
    inputs: list[str] = field(default_factory=list)
    boxes: dict[str, object] = field(default_factory=dict)  # By key of `Design.values`.
    files: list[Path] = field(default_factory=list)


def read_matrices(raw: object, problems: Problems) -> Matrices:
    """Raises InputError if there is any problem, since nothing else can be read without them."""
    table = problems.table("matrices", raw, ("file", *_MATRICES, *_BOXES, *_NAMES))
    result = Matrices()
    found = _load(table, result.files, problems)
    problems.raise_any()
    if not found.get("A") or not found["A"][0]:
        problems.add("matrices", "the matrix A is missing or empty")
        problems.raise_any()
    n = len(found["A"])
    if len(found.get("B", ())) == 1 < n:  # A flat list is the one column of B.
        found["B"] = [[entry] for entry in found["B"][0]]
    found = {key: rows for key, rows in found.items() if rows and rows[0]}
    m, p = len(found.get("B", [[]])[0]), len(found.get("C", []))
    for key, shape in {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m)}.items():
        if key in found and (actual := (len(found[key]), len(found[key][0]))) != shape:
            message = "{} is {}×{}, and {}×{} is expected".format(key, *actual, *shape)
            problems.add(f"matrices.{key}", message)

    states, result.inputs, outputs = (
        _names(table.get(kind), kind, count, problems)
        for kind, count in zip(_NAMES, (n, m, p), strict=True)
    )
    for box, prefix, names in (("x0", "initial", states), ("u", "disturbances", result.inputs)):
        with problems.at(f"matrices.{box}_low"):
            for name, ends in _box(found, box, names).items():
                result.boxes[f"{prefix}.{name}"] = ends
    problems.raise_any()
    result.document = {"states": states, "outputs": outputs} | {
        key: [
            [i, j, exact_text(entry)]
            for i, row in enumerate(found.get(key, ()))
            for j, entry in enumerate(row)
            if entry
        ]
        for key in _MATRICES
    }
    return result


def _load(table: dict[str, Any], files: list[Path], problems: Problems) -> dict[str, Rows]:
    def opened(name: object) -> tuple[bytes, Path]:
        if not isinstance(name, str) or problems.file is None:
            raise InputError(f"expected a matrix, or a file's name in a design, not {quoted(name)}")
        path = problems.file.beside(name)
        if path not in files:
            files.append(path)
        return problems.file.read_bytes(path, MAX_BYTES), path

    arrays = {}
    if "file" in table:
        with problems.at("matrices.file"):
            arrays = read_arrays(*opened(table["file"]), (*_MATRICES, *_BOXES))
    found = {}
    for key in (*_MATRICES, *_BOXES):
        with problems.at(f"matrices.{key}"):
            entry = table.get(key, arrays.get(key))
            if isinstance(entry, str):
                name, _, variable = entry.rpartition(":")
                if not name.lower().endswith((".npz", ".mat")):
                    name, variable = entry, key
                entry = read_matrix(*opened(name), variable)
            if entry is not None:
                found[key] = exact_rows(entry)
    return found


def _names(raw: object, kind: str, count: int, problems: Problems) -> list[str]:
    if isinstance(raw, list | tuple) and len(raw) == count:
        return [name if isinstance(name, str) else "" for name in raw]
    if raw is not None:
        problems.add(f"matrices.{kind}", f"expected a list of {count} names, not {quoted(raw)}")
    return [f"{_NAMES[kind]}{index}" for index in range(1, count + 1)]


def _box(found: dict[str, Rows], box: str, names: list[str]) -> dict[str, object]:
    keys = f"{box}_low", f"{box}_high"
    if not any(key in found for key in keys):
        return {}
    low, high = ([entry for row in found.get(key, ()) for entry in row] for key in keys)
    if not len(low) == len(high) == len(names):
        raise InputError(
            f"{' and '.join(keys)} have {len(low)} and {len(high)} entries, "
            f"and {len(names)} are expected in each"
        )
    return dict(zip(names, zip(low, high, strict=True), strict=True))
