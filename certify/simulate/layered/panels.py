"""What is drawn of a layered run. The panels come from the model, and are made when asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from certify.check.outcome import Trace
from certify.search.response import Array
from certify.simulate.layered.integrate import Trajectory
from certify.simulate.layered.judge import band, tracking_title
from certify.simulate.record import Panel


class Figures(Mapping[str, Sequence[Panel]]):
    def __init__(self, run: Trajectory) -> None:
        self.run, self.plant, self.model = run, run.system.plant, run.system.plant.model
        self.outcome = run.system.bench.outcome
        self.own = not run.scenario.inputs.keys() & self.model.commands.keys()
        self._makers = {"simulation": self._signals, "settling": self._settling}
        if len(self.plant.layers.errors) > 1:
            self._makers["phase"] = self._phase

    def __getitem__(self, name: str) -> Sequence[Panel]:
        return list(self._makers[name]())

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def _curve(self, kind: str, name: str) -> tuple[Array, Array]:
        return self.run.times, self.run.of(kind, name)

    def _trace(self, name: str) -> Trace | None:
        return self.outcome.traces.get(name) if self.own else None

    def _signals(self) -> Iterator[Panel]:
        model, plant, layers = self.model, self.plant, self.plant.layers
        for name, limit in model.limits.items():
            curves = {name: self._curve("limit", name)}
            followed = [layers.lags[name].command] if name in layers.lags else []
            if name in model.tracking:
                command = model.tracking[name].command
                references = model.governor.references.items()
                followed = [*(n for n, x in references if x.command == command), command]
            curves |= {other: self._curve("state", other) for other in followed}
            ends = _finite(plant.ends(limit.range))
            yield Panel(name, model.units[name], curves, ends, self._certified(name))
        yield from self._errors(self.run.times, slice(None), "time (s)")
        yield from self._margin()
        for name, state in model.planner.states.items():
            outlines, times = {}, self.run.times[[0, -1]]
            if not state.advisory:
                goal, allowed = plant.value(state.goal), plant.value(state.tolerance)
                ends_ = np.array([-1, -1, np.nan, 1, 1]) * allowed + goal
                outlines["goal ± tolerance"] = np.r_[times, np.nan, times], ends_
            curves, ends = {name: self._curve("state", name)}, _finite(plant.ends(state.range))
            title = f"{name}, advisory" if state.advisory else name
            yield Panel(
                title, model.units[name], curves, ends, self._trace(f"planner.{name}"), outlines
            )
        for name, range_ in plant.ranges.items():
            ends = _finite(plant.ends(range_))
            yield Panel(name, model.units[name], {name: self._curve("state", name)}, ends)

    def _certified(self, name: str) -> Trace | None:
        """The envelope of a limited quantity, cut off at the limit where that is proved too."""
        trace = self._trace(f"limit.{name}")
        if trace is None or f"safety.{name}" in self.run.system.bench.failed:
            return trace
        ends = self.plant.ends(self.model.limits[name].range)
        low, high = np.clip([trace.low, trace.high], *ends).tolist()
        return replace(trace, low=low, high=high)

    def _margin(self) -> Iterator[Panel]:
        run, governor, layers = self.run, self.run.system.governor, self.plant.layers
        if governor:
            errors = np.array([run.of("error", name) for name in layers.errors])
            references = np.array([run.of("state", name) for name in layers.references])
            threshold = governor.threshold(references)
            value = governor.value(errors).clip(1e-9 * threshold.max())
            curves = {"V(z)": (run.times, value), "Γ(v)": (run.times, threshold)}
            level = self._level()
            outlines = {"invariant level": (run.times[[0, -1]], np.full(2, level))} if level else {}
            yield Panel("V against Γ", "", curves, outlines=outlines, logarithmic=bool(value.any()))

    def _level(self) -> float | None:
        """The certified V̄_h."""
        for obligation in self.outcome.obligations:
            if obligation.id == "governor.admissible" and "invariant level" in obligation.numbers:
                return float(obligation.numbers["invariant level"].value)
        return None

    def _errors(self, clock: Array, columns: slice, across: str) -> Iterator[Panel]:
        for name, tracking in self.model.tracking.items():
            allowed, title = (
                self.plant.value(tracking.tolerance),
                tracking_title(name, tracking.command),
            )
            sizes = np.abs(self.run.of("tracking", name)[columns]).clip(allowed / 1000)
            outlines = {}
            if trace := self._trace(f"tracking.{name}"):
                outlines["certified envelope"] = (
                    clock,
                    band(trace, self.run.since[columns])[1].clip(allowed / 1000),
                )
            curves, unit = {title: (clock, sizes)}, self.model.units[name]
            yield Panel(title, unit, curves, (None, allowed), None, outlines, across, True)

    def _settling(self) -> Iterator[Panel]:
        """The first two periods, with the certified settling time and the period marked."""
        bound, period = self.outcome.bounds.get("settling_time"), self.plant.period
        marks = {"period": period} | ({"settling time": float(bound.value)} if bound else {})
        columns = slice(int(np.searchsorted(self.run.times, 2 * period, "right")))
        for panel in self._errors(self.run.times[columns], columns, "time (s)"):
            sizes = panel.curves[panel.title][1]
            span = np.array([sizes.min(), max(sizes.max(), panel.limits[1] or 0)])
            lines = {label: (np.full(2, at), span) for label, at in marks.items()}
            yield replace(panel, outlines={**panel.outlines, **lines})

    def _phase(self) -> Iterator[Panel]:
        """The first two errors, with the shadows of {V ≤ Γ} and {V ≤ V̄_h}; then close up."""
        run, governor, units = self.run, self.run.system.governor, self.model.units
        first, second = self.plant.layers.errors[:2]
        x, y = run.of("error", first), run.of("error", second)
        across = f"{first} ({units[first]})" if units[first] else first
        whole = Panel(second, units[second], {"trajectory": (x, y)}, across=across)
        if not governor:
            yield whole
            return
        angles = np.linspace(0, 2 * np.pi, 200)
        root = np.linalg.cholesky(np.linalg.inv(governor.form)[:2, :2])
        ring = root @ np.array([np.cos(angles), np.sin(angles)])
        references = np.array([run.of("state", name) for name in self.plant.layers.references])
        levels = {"invariant level": level} if (level := self._level()) else {}
        levels["V = Γ at the start"] = governor.threshold(references[:, :1])[0]
        rings = {label: (ring[0] * at**0.5, ring[1] * at**0.5) for label, at in levels.items()}
        yield replace(whole, outlines=rings)
        if level:
            inner = rings["invariant level"]
            near = (np.abs(x) < 2 * inner[0].max()) & (np.abs(y) < 2 * inner[1].max())
            curves = {
                "trajectory, close up": (np.where(near, x, np.nan), np.where(near, y, np.nan))
            }
            yield replace(whole, curves=curves, outlines={"invariant level": inner})


def _finite(ends: tuple[float, float]) -> tuple[float | None, float | None]:
    low, high = (end if np.isfinite(end) else None for end in ends)
    return low, high
