"""Find a model file, read it, and check its units through every equation."""

from __future__ import annotations

from decimal import Decimal
from pathlib import Path
from typing import Any

from certify.design.model import ModelReader
from certify.design.problems import Problems, text_of, unknown
from certify.design.text import Read
from certify.design.tomlfile import TomlFile, read_toml
from certify.design.units import check_equation
from certify.errors import InputError

SUFFIX = ".model.toml"


def shipped_folder() -> Path:
    """The models and example designs: inside the package once installed, else beside it."""
    package = Path(__file__).resolve().parent.parent
    return package / "models" if (package / "models").is_dir() else package.parent / "models"


def shipped_models() -> dict[str, Path]:
    """The file of each layered model that a design can name without a path."""
    paths = shipped_folder().glob(f"*{SUFFIX}")
    return dict(sorted((path.name.removesuffix(SUFFIX), path) for path in paths))


def shipped_designs() -> dict[str, Path]:
    """The file of each example design."""
    paths = shipped_folder().glob("*.toml")
    return dict(sorted((path.stem, path) for path in paths if not path.name.endswith(SUFFIX)))


def open_model(design: TomlFile) -> TomlFile:
    """The model file that a design names."""
    name = text_of(design.data["model"])
    if name.lower().endswith(".toml") or "/" in name or "\\" in name:
        path, read = design.beside(name), design.read
    elif name in shipped_models():
        path, read = shipped_models()[name], _shipped(design.read)
    else:
        message = unknown("model", name, shipped_models())
        raise InputError(f'{message} (name a file of your own by its path, as "my{SUFFIX}")')
    try:
        return read_toml(path, read)
    except InputError as error:
        if error.problems[0].line is None:  # The file itself is at fault: point at its name.
            raise InputError(str(error)) from None
        raise


def _shipped(read: Read | None) -> Read:
    """A commit may hold its own version of a shipped model. If not, the installed one is read."""

    def from_either(path: Path) -> bytes:
        try:
            return read(path) if read else path.read_bytes()
        except (OSError, ValueError):
            return path.read_bytes()

    return from_either


def model_document(file: TomlFile) -> dict[str, Any]:
    """The file as a JSON document, unchecked. This needs no Pint."""
    return {key: _as_json(value) for key, value in file.data.items()}


def read_model_file(file: TomlFile) -> dict[str, Any]:
    """The file's JSON document, once its form and its units are found right."""
    if "model" in file.data or "dynamics" in file.data:
        raise InputError(f"{file.path} is a design, and a model file was expected")
    problems = Problems(file)
    document = model_document(file)
    reader = ModelReader(document, problems)
    reader.model()
    for equation in reader.equations:
        if all(symbol.name in reader.units for symbol in equation.expression.free_symbols):
            with problems.at(equation.field):
                check_equation(equation.expression, equation.unit, reader.units)
    problems.raise_any()
    return document


def _as_json(value: object) -> Any:
    """Decimals become text, so that they stay exact."""
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_json(item) for item in value]
    if isinstance(value, Decimal):
        return str(value).lower().replace("infinity", "inf")
    return value if isinstance(value, str | int) else {"date": str(value)}
