"""The reference governor as it is deployed."""

from __future__ import annotations

from collections.abc import Sequence
from math import copysign, hypot
from operator import mul

import numpy as np

from certify.check.lyapunov import Quadratic
from certify.check.threshold import Threshold
from certify.search.response import Array
from certify.simulate.layered.plant import Plant

# The projection onto the band is spread over this share of η, which keeps v̇ continuous.
_EDGE = 1e-3


class Governor:
    """v̇ = κ·max(0, Γ(v) − V(z))·((r − v)/max(η, |r − v|) + Σ ηᵢnᵢ), kept in the band.

    nᵢ is the unit direction in which the room to the i-th end of a limit grows.
    """

    def __init__(self, plant: Plant, form: Quadratic, threshold: Threshold) -> None:
        declared = plant.model.governor
        self.gain, self.radius = plant.value(declared.gain), plant.value(declared.smoothing)
        self.form, self._bands = np.array(form.rows, dtype=float), plant.bands
        self._origin = [float(at) for at in threshold.origin]
        self._rows = [(float(x[0]), [float(s) for s in x[1:]]) for x in threshold.rows.values()]
        self._sloped = [row for row in self._rows if any(row[1])]
        self._flat = min((level for level, s in self._rows if not any(s)), default=np.inf)
        self._terms = [
            (i, j, float(entry) * (1 + (i != j)))
            for i, row in enumerate(form.rows)
            for j, entry in enumerate(row[: i + 1])
        ]
        push = np.zeros(len(self._origin))
        for name, strengths in declared.repulsion.items():
            rise = np.array([plant.value(x) for x in plant.layers.limits[name].references])
            ends = plant.ends(plant.model.limits[name].range)
            for sign, strength, end in zip((1, -1), strengths, ends, strict=True):
                if rise.any() and np.isfinite(end):
                    push += sign * plant.value(strength) * rise / hypot(*rise)
        self.repulsion: list[float] = push.tolist()

    def field(self, references: Sequence[float], commands: Sequence[float]) -> list[float]:
        gaps = [r - v for v, r in zip(references, commands, strict=False)]
        length = max(hypot(*gaps), self.radius)
        field = []
        for v, gap, push, (low, high) in zip(
            references, gaps, self.repulsion, self._bands, strict=False
        ):
            part = gap / length + push
            room = (high - v if part > 0 else v - low) / (_EDGE * self.radius)
            field.append(copysign(min(abs(part), room), part) if room > 0 else 0.0)
        return field

    def rates(
        self, errors: Sequence[float], references: Sequence[float], commands: Sequence[float]
    ) -> list[float]:
        root, shift = self._flat, [v - at for v, at in zip(references, self._origin, strict=False)]
        for level, slopes in self._sloped:
            root = min(root, level + sum(map(mul, slopes, shift)))
        room = root * root if root > 0 else 0.0
        for i, j, entry in self._terms:
            room -= entry * errors[i] * errors[j]
        speed = self.gain * room if room > 0 else 0.0
        return [speed * part for part in self.field(references, commands)]

    def value(self, errors: Array) -> Array:
        """V, of errors in columns."""
        return np.asarray((errors * (self.form @ errors)).sum(axis=0))

    def threshold(self, references: Array) -> Array:
        """Γ, of references in columns."""
        shift = references - np.array(self._origin)[:, None]
        roots = [level + np.array(slopes) @ shift for level, slopes in self._rows]
        return np.asarray(np.min(roots, axis=0).clip(0) ** 2)
