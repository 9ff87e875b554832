"""The file that replays a run: the design, the controllers' witness and the scenario."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

from certify.design import to_document
from certify.design.schema import Design
from certify.simulate.record import Breach
from certify.simulate.scenario import Scenario

FORMAT = "certify replay"
VERSION = 1


def dumps(
    design: Design, witness: Mapping[str, Any], scenario: Scenario, breaches: Sequence[Breach]
) -> str:
    """The file's text, a line for each part. `breaches` is for readers: a replay finds its own."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "breaches": [breach.summary() for breach in breaches],
        "title": scenario.title,
        "duration": scenario.duration,
        "values": scenario.values,
        "inputs": {
            name: {"held": p.held, "times": p.times.tolist(), "values": p.values.tolist()}
            for name, p in scenario.inputs.items()
        },
        "design": to_document(design),
        "witness": witness,
    }
    lines = (f' "{key}": {json.dumps(part, allow_nan=False)}' for key, part in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"
