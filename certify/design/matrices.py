"""Matrices from .npz, .npy, .mat and CSV files, and from Python, as exact numbers.

A float stands for the shortest decimal that reads back to it, so 0.1 is 1/10, as in a design file.
NumPy and SciPy load only for their own file formats, and nothing is ever unpickled.
"""

from __future__ import annotations

import csv
import io
import zipfile
from collections.abc import Callable, Collection
from fractions import Fraction
from math import prod
from pathlib import Path
from typing import Any

from certify.design.problems import printable, quoted
from certify.design.quantities import read_number
from certify.design.text import decode
from certify.errors import InputError, Problem

Rows = list[list[Fraction]]

MAX_BYTES = 64_000_000
MAX_CELLS = 1_000_000

_ZERO = Fraction(0)


def exact_rows(raw: Any) -> Rows:
    """A list of rows, an array, a sparse or a SymPy matrix. A flat list is one row."""
    if prod(map(int, getattr(raw, "shape", ()))) > MAX_CELLS:
        raise InputError(f"the matrix is past the limit of {MAX_CELLS} entries")
    if hasattr(raw, "toarray"):
        raw = raw.toarray()
    if getattr(getattr(raw, "dtype", None), "kind", "O") not in "iufO":
        raise InputError(f"expected real numbers, not values of type {printable(str(raw.dtype))}")
    rows = raw.tolist() if hasattr(raw, "tolist") else raw
    if not isinstance(rows, list | tuple):
        rows = [rows]
    if not any(isinstance(row, list | tuple) for row in rows):
        rows = [rows]
    for i, row in enumerate(rows, 1):
        if not isinstance(row, list | tuple) or len(row) != len(rows[0]):
            raise InputError(f"row {i} is not a list of the same length as the first")
    return [[_number(cell, i, j) for j, cell in enumerate(row, 1)] for i, row in enumerate(rows, 1)]


def _number(cell: object, row: int, column: int) -> Fraction:
    if type(cell) is float and cell == 0:
        return _ZERO
    try:
        if isinstance(cell, list | tuple):
            raise InputError("expected a number; a matrix has two dimensions")
        return read_number(cell)
    except InputError as error:
        raise InputError(f"row {row}, column {column}: {error}") from None


def read_arrays(data: bytes, path: Path, names: Collection[str]) -> dict[str, Any]:
    """The arrays of these names that an .npz or .mat file holds, for `exact_rows`."""
    readers = {".npz": _npz, ".mat": _mat}
    if path.suffix.lower() not in readers:
        raise InputError(f"{quoted(path.name)} is not an .npz or .mat file")
    arrays: dict[str, Any] = _guarded(lambda: readers[path.suffix.lower()](data, names), path)
    return arrays


def read_matrix(data: bytes, path: Path, name: str) -> Any:
    """The matrix of a CSV or .npy file, or the named one of an .npz or .mat file."""
    suffix = path.suffix.lower()
    if suffix in (".csv", ".tsv", ".txt"):
        return _guarded(lambda: _csv(decode(data, path)), path)
    if suffix == ".npy":
        return _guarded(lambda: _npy(data), path)
    if suffix not in (".npz", ".mat"):
        raise InputError(f"{quoted(path.name)} is not an .npz, .npy, .mat or .csv file")
    arrays = read_arrays(data, path, [name])
    if name not in arrays:
        raise InputError(f"{quoted(path.name)} has no matrix named {quoted(name)}")
    return arrays[name]


def _guarded(read: Callable[[], Any], path: Path) -> Any:
    try:
        return read()
    except InputError:
        raise
    except Exception as error:  # These libraries raise errors of every type on a damaged file.
        message = f"cannot read the matrices: {printable(str(error), 200)}"
        raise InputError(Problem(message, file=str(path))) from None


def _npy(data: bytes) -> Any:
    from numpy.lib.format import read_array

    return read_array(io.BytesIO(data), allow_pickle=False)


def _npz(data: bytes, names: Collection[str]) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {Path(member.filename).stem: member for member in archive.infolist()}
        wanted = {name: members[name] for name in names if name in members}
        if sum(member.file_size for member in wanted.values()) > MAX_BYTES:
            raise ValueError(f"unpacked, they are larger than {MAX_BYTES // 10**6} MB")
        return {name: _npy(archive.read(member)) for name, member in wanted.items()}


def _mat(data: bytes, names: Collection[str]) -> dict[str, Any]:
    if data.startswith(b"MATLAB 7.3"):
        raise ValueError("this is MATLAB's HDF5 format; save the file with the option -v7")
    from scipy.io import loadmat, whosmat

    for name, shape, kind in whosmat(io.BytesIO(data)):
        if name in names and (prod(shape) > MAX_CELLS or kind in ("cell", "struct", "object")):
            raise ValueError(f"{name} is not a matrix of at most {MAX_CELLS} numbers")
    found = loadmat(io.BytesIO(data), variable_names=list(names))
    return {name: found[name] for name in names if name in found}


def _csv(text: str) -> list[list[str]]:
    """Numbers between commas, tabs or spaces; or between semicolons, with decimal commas."""
    lines = [line for line in text.split("\n") if line.strip(",; \t") and line.lstrip()[0] != "#"]
    body = "\n".join(lines)
    delimiter = next((mark for mark in ";\t," if mark in body), " ")
    if body.count(delimiter) + len(lines) > 2 * MAX_CELLS:
        raise ValueError(f"there are more than {MAX_CELLS} entries")
    if delimiter in ";\t" and "," in body:
        if "." in body:
            raise ValueError("numbers have both commas and points; use one decimal mark")
        lines = [line.replace(",", ".") for line in lines]
    stripped = (line.strip(" ") for line in lines)
    return list(csv.reader(stripped, delimiter=delimiter, skipinitialspace=True))
