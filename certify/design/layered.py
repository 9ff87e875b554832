"""Read the design file of a layered model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from certify.design.lyapunov import read_lyapunov
from certify.design.model import read_model
from certify.design.modelfile import open_model, read_model_file
from certify.design.problems import Problems, closest, one_of, unknown
from certify.design.quantities import read_number, read_quantity
from certify.design.schema import PLANNER_OPTIONS, Design, Model, Source
from certify.design.tomlfile import TomlFile
from certify.design.values import (
    check_values,
    field_of,
    read_name,
    resolve_defaults,
    resolve_key,
    value_units,
)

SECTIONS = ("name", "model", "format", "parameters", "initial", "lyapunov", "planner")

_OPTIONS = {f"planner.{key}": choices for key, choices in PLANNER_OPTIONS.items()}


def read_layered_design(file: TomlFile, overrides: Mapping[str, object]) -> Design:
    problems, name, document = Problems(file), "", None
    problems.table("", file.data, SECTIONS)
    with problems.at("name"):
        name = read_name(file)
    with problems.at("model"):
        model_file = open_model(file)
        document = read_model_file(model_file)
    if document is None:
        raise problems.error()
    model = read_model(document)
    units = value_units(model)
    given, misspelt = _given(file, model, units, problems)
    fields = _override(given, overrides, units, problems)

    values, options = {}, {}
    for key, raw in given.items():
        with problems.at(fields.get(key, field_of(key))):
            if key in _OPTIONS:
                options[key] = one_of(raw, _OPTIONS[key])
            else:
                values[key] = read_quantity(raw, units[key])
    defaulted = {n for n, p in model.parameters.items() if p.default is not None} - given.keys()
    for key in units:
        if key not in {*given, *defaulted, *misspelt}:
            problems.add(field_of(key), _missing(model, key, units[key]))
    values = resolve_defaults(model, values, defaulted, problems)
    # A default outside its domain follows from a value that is reported in its own place.
    shown = {k: v for k, v in values.items() if not (problems.found and k in defaulted)}
    check_values(model, shown, problems, fields)
    lyapunov = read_lyapunov(
        file.data.get("lyapunov"), model.governor.errors, read_number, problems
    )
    problems.raise_any()

    lines = {key: file.lines[field_of(key)] for key in units if field_of(key) in file.lines}
    return Design(
        name=name,
        kind="layered",
        model_name=file.data["model"],
        model=document,
        values={key: values[key] for key in units},
        units=units,
        defaulted=frozenset(defaulted),
        lyapunov=lyapunov,
        terminal=options.get("planner.terminal"),
        tightening=options.get("planner.tightening"),
        source=Source(file.path, lines, (model_file.path,)),
    )


def _given(
    file: TomlFile, model: Model, units: Mapping[str, str], problems: Problems
) -> tuple[dict[str, Any], set[str]]:
    """What the file gives by key, and the keys that it has misspelt or misplaced."""
    homes = {field_of(key): key for key in (*units, *_OPTIONS)}
    given, misspelt = {}, set()
    for section in ("parameters", "initial", "planner"):
        names = [f.partition(".")[2] for f in homes if f.startswith(f"{section}.")]
        table = problems.table(section, file.data.get(section))
        for name, raw in table.items():
            field = f"{section}.{name}"
            if field in homes:
                given[homes[field]] = raw
                continue
            meant, message = _stray(section, name, names, table, homes, model)
            problems.add(field, message)
            misspelt.add(homes.get(meant, ""))
        if section not in file.data and any(closest(key, SECTIONS) == section for key in file.data):
            misspelt.update(homes[f"{section}.{name}"] for name in names)
    return given, misspelt


def _stray(
    section: str,
    name: str,
    names: list[str],
    table: Mapping[str, Any],
    homes: Mapping[str, str],
    model: Model,
) -> tuple[str, str]:
    """The field that an unknown key was meant to be, and the message."""
    for home in homes:
        if home.partition(".")[2] == name:
            return home, f"{name} belongs in [{home.partition('.')[0]}]"
    for stand_in, start in model.initial.items():
        if section == "initial" and start.replaces == name:
            return f"initial.{stand_in}", f"the start gives {stand_in} in place of {name}"
    absent = [other for other in names if other not in table]
    if meant := closest(name, absent):
        return f"{section}.{meant}", unknown("key", name, absent)
    return "", unknown("key", name, names)


def _override(
    given: dict[str, Any],
    overrides: Mapping[str, object],
    units: Mapping[str, str],
    problems: Problems,
) -> dict[str, str]:
    """Put the overrides into `given`, and return the field under which each is reported."""
    fields: dict[str, str] = {}
    for name, raw in overrides.items():
        with problems.at(f"--set {name}"):
            key = resolve_key(name, (*units, *_OPTIONS))
            if key in fields:
                problems.add(f"--set {name}", f"{key} is set twice")
            given[key], fields[key] = raw, f"--set {name}"
    return fields


def _missing(model: Model, key: str, unit: str) -> str:
    doc = model.docs[key.removeprefix("initial.")]
    what = "the start value" if "." in key else "a value"
    return (
        f"missing: expected {what}" + (f" in {unit}" if unit else "") + (f" ({doc})" if doc else "")
    )
