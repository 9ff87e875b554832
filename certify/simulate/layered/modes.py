"""The plant's linear response with the governor frozen: its time scales, sizes and worst inputs."""

from __future__ import annotations

from collections.abc import Mapping
from math import ceil

import numpy as np
from scipy.linalg import expm

from certify.check.slew import Commands
from certify.interval import Interval
from certify.search.response import Array
from certify.simulate.layered.plant import Plant
from certify.symbolic.closed_loop import rate_of
from certify.symbolic.layers import start_of

_DECAYS = 13.0  # A mode is followed until it has shrunk by e to this power,
_GROWTH = 25.0  # or grown by it to this,
_RINGING = 1500.0  # or turned by this many radians.
_FINEST = 0.04  # Radians a step.
_MOST_STEPS = 4000  # For each mode.
_ROUNDING = 1e-15


class Modes:
    """ξ̇ = J ξ + B u, with ξ the states that feed back and the signals, and u what drives them.

    `flow[k]` is e^{J·lags[k]}. `scale` and `noise` give, for each entry of a point, the size of
    the smallest motion that matters and of what rounding does to it.
    """

    def __init__(self, plant: Plant, box: Mapping[str, Interval], commands: Commands) -> None:
        equations, layers, model = plant.equations, plant.layers, plant.model
        self.plant, core = plant, [*layers.fast, *layers.lags]
        self.states = equations.at([*core, *model.signals])
        self.inputs = equations.at([*model.disturbances, *map(rate_of, model.signals)])
        self.point = plant.start({})
        self.slopes = plant.slopes(self.point)
        rates = np.zeros((len(self.states), len(self.point)))
        rates[: len(core)] = self.slopes[equations.of("rate", core)]
        for row, name in enumerate(model.signals, len(core)):
            rates[row, equations.names.index(rate_of(name))] = 1
        self.j, self.b = rates[:, self.states], rates[:, self.inputs]

        poles = np.asarray(np.linalg.eigvals(self.j[: len(core), : len(core)]), dtype=complex)
        self.fastest = float(max(np.abs(poles).max(), 1 / plant.period))
        self.growth = float(poles.real.max())
        self.stable = self.growth < -1e-12 * self.fastest
        self.lags, self.flow = self._follow(poles)
        self.life = float(self.lags[-1])

        self.radii = np.array([np.ptp(plant.ends(x)) / 2 for x in model.disturbances.values()])
        # How the start moves with each range in `[initial]`, from its middle to its high end.
        moved = [*(n for n in layers.fast if start_of(n) in box), *model.initial]
        self.spreads = {
            key: plant.start({}, {**plant.values, key: float(box[key].high)}) - self.point
            for key in map(start_of, moved)
            if not box[key].is_point
        }
        self.scale = self._scale(commands)
        self.noise = _ROUNDING * np.abs(self.point)
        self.noise[self.states] += _ROUNDING * np.abs(rates) @ np.abs(self.point) / self.fastest

    def _follow(self, poles: Array) -> tuple[Array, Array]:
        """Steps that are short beside every mode that is still alive."""
        sizes = np.abs(poles).clip(1e-3 / self.plant.period)
        spans = np.where(poles.real < 0, _DECAYS, _GROWTH) / np.abs(poles.real).clip(1e-300)
        spans = np.minimum(spans, np.where(poles.real < -1e-9 * sizes, _RINGING, 200) / sizes)
        spans = np.minimum(spans, spans[poles.real > 0].min(initial=np.inf))
        lags, flows = [np.zeros(1)], [np.eye(len(self.j))[None]]
        for end in np.unique(spans):
            length = end - lags[-1][-1]
            if length <= 1e-3 * end:
                continue
            count = min(ceil(length * sizes[spans >= end].max() / _FINEST), _MOST_STEPS)
            powers = expm(self.j * length / count)[None]
            while len(powers) < count:
                powers = np.concatenate([powers, powers @ powers[-1]])
            lags.append(lags[-1][-1] + length * np.arange(1, count + 1) / count)
            flows.append(powers[:count] @ flows[-1][-1])
        return np.concatenate(lags), np.concatenate(flows)

    def _scale(self, commands: Commands) -> Array:
        plant, at = self.plant, self.plant.equations.names.index
        equations, model = plant.equations, plant.model
        allowed = min(plant.value(tracking.tolerance) for tracking in model.tracking.values())
        spread = sum(map(np.abs, self.spreads.values()), np.zeros(len(self.point)))
        for name, signal in model.signals.items():
            spread[at(name)] = np.ptp(plant.ends(signal.range)) / 2
        scale = np.zeros(len(self.point))
        for name, command in commands.items():
            spread[at(plant.layers.follower[name])] = spread[at(name)] = float(command.slew)
            scale[at(name)] = float(command.slew) / 10
        early = slice(None if self.stable else np.searchsorted(self.lags, 1 / self.fastest) + 2)
        flow = self.flow[early]
        pushed = np.abs(flow @ self.b[:, : len(self.radii)]) @ self.radii
        scale[self.states] = np.trapezoid(pushed, self.lags[early], axis=0)
        scale[self.states] += 1e-4 * np.abs(flow).max(axis=0) @ spread[self.states]
        references = equations.at(plant.layers.references)
        scale[references] = min(plant.value(model.governor.smoothing), allowed)
        for name in model.planner.states.keys() - {*plant.layers.fast, *plant.layers.lags}:
            scale[at(name)] = np.abs(self.slopes[equations.rows["rate", name]]) @ spread
            scale[at(name)] *= plant.period / 10
        for name, _, tolerance in plant.goals:
            scale[at(name)] = min(scale[at(name)] or np.inf, tolerance / 10)
        return np.where(scale > 0, scale, 1e-6)
