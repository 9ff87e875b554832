"""When two designs are the same, and how they differ when they are not."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from hashlib import sha256

from sympy import Expr, sstr

from certify.design.model import read_model
from certify.design.problems import printable
from certify.design.schema import Design
from certify.design.spelling import powers
from certify.interval import Interval
from certify.rounding import exact_text

_PROSE = ("title", "docs")
_UNORDERED = ("parameters", "units", "governor.repulsion")


def fingerprint(design: Design) -> str:
    """SHA-256 of the equations, values and options; not of names, comments or spellings."""
    return sha256(json.dumps(_facts(design), sort_keys=True).encode()).hexdigest()


def differences(a: Design, b: Design) -> list[str]:
    """Each difference as "k1: 560 1/s^2 against 600 1/s^2", `a` first. None if the same design."""
    if a.kind != b.kind:
        return [f"one is a single loop and the other is layered: {a.kind} against {b.kind}"]
    first, second = _facts(a), _facts(b)
    lines = []
    for key in first | second:
        if first.get(key) != second.get(key):
            sides = (_side(facts, key, d.units) for facts, d in ((first, a), (second, b)))
            lines.append(f"{printable(key)}: {' against '.join(sides)}")
    return lines


def _side(facts: Mapping[str, str], key: str, units: Mapping[str, str]) -> str:
    if key not in facts:
        return "nothing"
    return printable(f"{facts[key]} {units.get(key, '')}".strip(), 200)


def _facts(design: Design) -> dict[str, str]:
    """All that a proof depends on, by the place where it stands."""
    facts = {"the kind": design.kind} | {key: _exact(v) for key, v in design.values.items()}
    if design.lyapunov:
        key, matrix = design.lyapunov
        rows = (f"[{', '.join(map(exact_text, row))}]" for row in matrix)
        facts[f"lyapunov.{key}"] = f"[{', '.join(rows)}]"
    if design.kind == "loop":
        parts = {key: json.dumps(part, ensure_ascii=False) for key, part in design.model.items()}
        return facts | {f"the model's {key}": part for key, part in parts.items()}
    model = read_model(design.model)
    equations = dict(_flatten("", model))
    equations |= {f"units.{name}": _unit(unit) for name, unit in model.units.items()}
    for key, choice in (("terminal", design.terminal), ("tightening", design.tightening)):
        own = equations.pop(f"planner.{key}")
        facts[f"planner.{key}"] = choice or own
    return facts | {f"the model's {key}": text for key, text in equations.items()}


def _flatten(path: str, part: object) -> Iterator[tuple[str, str]]:
    if is_dataclass(part):
        for field in fields(part):
            if path or field.name not in _PROSE:
                yield from _flatten(f"{path}.{field.name}".lstrip("."), getattr(part, field.name))
    elif isinstance(part, Mapping):
        if path not in _UNORDERED:
            yield f"order of {path}", ", ".join(part)
        for name, item in part.items():
            yield from _flatten(f"{path}.{name}", item)
    elif part is not None:
        yield path, sstr(part).replace("**", "^") if isinstance(part, Expr | tuple) else str(part)


def _unit(unit: str) -> str:
    return "*".join(name if power == 1 else f"{name}^{power}" for name, power in powers(unit))


def _exact(value: Interval) -> str:
    ends = ", ".join(map(exact_text, value.ends))
    return ends if value.is_point else f"[{ends}]"
