"""Cut parameter ranges into cells until each is good enough. See `check.cells`."""

from __future__ import annotations

import heapq
import time
from collections.abc import Callable, Collection
from itertools import count
from typing import Any

from certify.check.cells import Values
from certify.interval import Interval

# A cell's leaf witness and its score: a margin, so that larger is better and above 0 is a pass.
Attempt = Callable[[Values], tuple[dict[str, Any], float]]


def search_cells(
    values: Values, keys: Collection[str], attempt: Attempt, most: int = 64, seconds: float = 20.0
) -> dict[str, Any]:
    """Halve the worst cell along one of `keys` until all pass, or a single point of it fails."""
    deadline = time.process_time() + seconds
    root, score = attempt(values)
    ranged = [key for key in keys if not values[key].is_point]
    if score > 0 or not ranged:
        return root
    # A range matters as much as the score gains when it alone shrinks to its middle.
    gains = {key: abs(attempt(_centred(values, [key]))[1] - score) + 1e-3 for key in ranged}
    order = count()
    heap = [(score, next(order), values, gains, root)]
    while heap[0][0] <= 0 and len(heap) < most and time.process_time() < deadline:
        _, _, box, gains, node = heapq.heappop(heap)
        if attempt(_centred(box, ranged))[1] <= 0:
            break
        key = max(gains, key=gains.__getitem__)
        node.clear()
        node.update(split=key, halves=[])
        for half in box[key].halves():
            part = {**box, key: half}
            leaf, score = attempt(part)
            node["halves"].append(leaf)
            heapq.heappush(heap, (score, next(order), part, {**gains, key: gains[key] / 2}, leaf))
    return root


def _centred(values: Values, keys: Collection[str]) -> Values:
    return {**values, **{key: Interval.of(values[key].mid) for key in keys}}
