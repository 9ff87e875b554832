"""Hold a trajectory against the specification, and against all that the checker has certified."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from certify.check.outcome import Trace
from certify.design.schema import Range
from certify.rounding import show
from certify.search.response import Array
from certify.simulate.layered.integrate import Trajectory
from certify.simulate.record import Breach

_SAME = 1e-5  # Two states are the same if they differ by this share of their scale.


@dataclass(frozen=True)
class Finding:
    """The point at which a claim comes nearest to failing, or fails most."""

    breach: Breach  # Its error is what the integrator's tolerances and rounding can do.
    excess: float
    evidence: Sequence[str]  # The obligations that prove the claim; none for a certified bound.

    @property
    def key(self) -> tuple[str, str, bool]:
        return self.breach.obligation, self.breach.quantity, bool(self.evidence)


class Judge:
    """Under a command that is not the planner's, only safety is claimed."""

    def __init__(self, run: Trajectory) -> None:
        self.run, self.system = run, run.system
        self.plant, self.outcome = run.system.plant, run.system.bench.outcome
        self.model, self.modes = self.plant.model, run.system.modes
        self.own = not run.scenario.inputs.keys() & self.model.commands.keys()
        self.reached: dict[str, float] = {}
        self.findings: list[Finding] = []
        self._safety()
        if self.own:
            self._tracking()
            self._transit()
            self._mismatch()
            self._planner()
            self._goals()

    def _noise(self, kind: str, name: str) -> float:
        modes = self.modes
        sizes = self.run.tolerance * modes.scale + 4 * modes.noise
        return float(30 * np.abs(modes.slopes[self.plant.equations.rows[kind, name]]) @ sizes)

    def _near(self, kind: str, name: str) -> float:
        """Two values of an output that differ by no more than this count as the same."""
        sizes = _SAME * self.modes.scale + 20 * self.modes.noise
        return float(np.abs(self.modes.slopes[self.plant.equations.rows[kind, name]]) @ sizes)

    def _watch(
        self,
        claim: Breach,
        values: Array,
        ends: tuple[float | Array, float | Array],
        columns: np.ndarray | slice = slice(None),
        evidence: Sequence[str] = (),
    ) -> None:
        """`values` are those at the columns, and must lie between the ends."""
        times = self.run.times[columns]
        low, high = (np.broadcast_to(end, values.shape) for end in ends)
        excess = np.where(times <= self.run.faithful, np.maximum(low - values, values - high), -inf)
        if not len(excess) or not np.isfinite(worst := excess.max()):
            return
        k = int(np.argmax(excess >= worst - 1e-6 * abs(worst)))
        limit = float(low[k] if low[k] - values[k] > values[k] - high[k] else high[k])
        past = values[: k + 1]
        error = float(
            claim.error + 10 * self.run.tolerance * np.ptp(past) + 1e-9 * np.abs(past).max()
        )
        breach = replace(
            claim, time=float(times[k]), value=float(values[k]), limit=limit, error=error
        )
        self.findings.append(Finding(breach, float(excess[k]), evidence))

    def _claim(self, name: str, kind: str, of: str, quantity: str = "", note: str = "") -> Breach:
        unit = self.model.units[of]
        return Breach(name, quantity or of, 0, 0, 0, unit, self._noise(kind, of), note)

    def _bound(
        self, claim: Breach, sizes: Array, columns: np.ndarray | slice = slice(None)
    ) -> None:
        """Sizes that the bound of the claim's name must cover."""
        if len(sizes) and self.run.times[columns][-1] <= self.run.faithful:
            self.reached[claim.obligation] = max(
                float(sizes.max()), self.reached.get(claim.obligation, -inf)
            )
        if bound := self.outcome.bounds.get(claim.obligation):
            self._watch(claim, sizes, (-inf, float(bound.value)), columns)

    def _trace(
        self, claim: Breach, values: Array, clock: Array, columns: np.ndarray | slice
    ) -> None:
        if trace := self.outcome.traces.get(claim.obligation):
            self._watch(claim, values, band(trace, clock), columns)

    def _deadline(self, claim: Breach, sizes: Array, allowed: float, clock: Array) -> None:
        """A bound on the time after which the sizes are within what is allowed."""
        name = claim.obligation
        if self.run.faithful == inf:
            last = clock[sizes > allowed + claim.error].max(initial=0.0)
            self.reached[name] = max(float(last), self.reached.get(name, 0.0))
        if bound := self.outcome.bounds.get(name):
            late = np.flatnonzero(clock >= float(bound.value) * (1 + 1e-12))
            self._watch(claim, sizes[late], (-inf, allowed), late)

    def _evidence(self, guarantee: str, *first: str) -> list[str]:
        found = (g for c in self.outcome.contracts for g in c.guarantees if g.id == guarantee)
        return [*first, *(name for g in found for name in g.by), "handshake.downward"]

    def _safety(self) -> None:
        run = self.run
        for name, limit in self.model.limits.items():
            values, (low, high) = run.of("limit", name), self.plant.ends(limit.range)
            claim = self._claim(f"safety.{name}", "limit", name)
            evidence = self._evidence(f"safe.{name}", claim.obligation)
            self._watch(claim, values, (low, high), evidence=evidence)
            if self.own:
                sizes = values if low == -inf else -values if high == inf else np.abs(values)
                self._bound(replace(claim, obligation=f"peak.{name}"), sizes)
                self._trace(
                    replace(claim, obligation=f"limit.{name}"), values, run.times, slice(None)
                )
        handshake = ["handshake.downward"]
        references = self.model.governor.references.items()
        for (name, reference), ends in zip(references, self.plant.bands, strict=True):
            for watched in (name, *[reference.command] * self.own):
                note = f"That is outside the band of {name}."
                claim = self._claim(handshake[0], "state", watched, note=note)
                self._watch(claim, run.of("state", watched), ends, evidence=handshake)
        for name in self.plant.layers.planned if self.own else ():
            claim = self._claim(handshake[0], "state", name, note="That is outside its range.")
            ends = self.plant.ends(self.model.commands[name].range or Range(None, None))
            self._watch(claim, run.of("state", name), ends, evidence=handshake)

    def _tracking(self) -> None:
        run, samples = self.run, self.run.samples[0][1:]
        for name, tracking in self.model.tracking.items():
            errors, allowed = run.of("tracking", name), self.plant.value(tracking.tolerance)
            sizes, title = np.abs(errors), tracking_title(name, tracking.command)
            claim = self._claim(f"ultimate.{name}", "tracking", name, title)
            evidence = self._evidence(
                f"track.{name}", claim.obligation, "timing.transit", "timing.settling"
            )
            note = "That is at a sample, where it must have settled."
            self._watch(
                replace(claim, note=note), sizes[samples], (-inf, allowed), samples, evidence
            )
            self._trace(
                replace(claim, obligation=f"tracking.{name}"), errors, self.run.since, slice(None)
            )
            self._deadline(
                replace(claim, obligation="settling_time"), sizes, allowed, self.run.since
            )
            loop = self._loop(self.plant.layers.references, errors=True)
            if len(loop):  # The bound is for a command that is held.
                loop = loop[run.times[loop] >= (run.times - run.since)[loop[-1]]]
            if len(loop) and np.ptp(run.times[loop]) * -self.modes.growth >= 3:
                slack = claim.error + 2 * self._near("tracking", name)
                self._bound(
                    replace(claim, obligation=f"ultimate_error.{name}", error=slack),
                    sizes[loop],
                    loop,
                )

    def _transit(self) -> None:
        plant, references = self.plant, self.model.governor.references
        gaps = [
            self.run.of("state", n) - self.run.of("state", x.command) for n, x in references.items()
        ]
        near = [self.model.governor.smoothing, *(x.tolerance for x in self.model.tracking.values())]
        box = [self.system.bench.setting.of(expression) for expression in near]
        allowed = float(max(box[0].high, min(tolerance.low for tolerance in box[1:])))
        name = plant.layers.references[0]
        claim = self._claim(
            "transit_time", "state", name, "the reference's distance from its command"
        )
        self._deadline(claim, np.linalg.norm(gaps, axis=0), allowed, self.run.since)

    def _mismatch(self) -> None:
        before, after = self.run.samples
        for name in self.model.planner.states:
            states = self.run.of("state", name)
            claim = self._claim(f"mismatch.{name}", "state", name, f"the mismatch of {name}")
            sizes = np.abs(states[before[1:]] - self.run.of("next", name)[after[:-1]])
            error = claim.error + 1e-14 * float(np.abs(states).max())
            self._bound(replace(claim, error=error), sizes, before[1:])

    def _planner(self) -> None:
        """With a planner that stands in for the deployed one, only the first sample counts."""
        run, system = self.run, self.system
        samples = run.samples[0][: None if system.witnessed else 1]
        for name, _, _ in self.plant.goals:
            claim = self._claim(
                "planner.feasibility", "state", name, note="That is outside its range."
            )
            evidence = self._evidence(f"feasible.{name}", claim.obligation)
            values = run.of("state", name)[samples]
            ends = self.plant.ends(self.model.planner.states[name].range)
            self._watch(claim, values, ends, samples, evidence)
            self._trace(
                replace(claim, obligation=f"planner.{name}", note=""),
                values,
                run.times[samples],
                samples,
            )
        if run.stuck and run.stuck[0] <= (run.faithful if system.witnessed else 0):
            self.findings += self._no_plan(*run.stuck, evidence)

    def _no_plan(self, time: float, point: Array, evidence: Sequence[str]) -> Iterator[Finding]:
        note = "So the planner has no plan, and holds its last command."
        if self.system.mpc and (overrun := self.system.mpc.overrun(point)):
            name, size = overrun
            quantity = f"the least amount by which a plan overruns the planner's limits on {name}"
            unit = self.model.units.get(name, "")
            breach = Breach("planner.feasibility", quantity, time, size, 0, unit, 1e-6 * size, note)
            yield Finding(breach, size, evidence)
        elif self.system.has_terminal_set:
            quantity = "the number of plans that keep the limits and end in the terminal set"
            yield Finding(
                Breach("planner.feasibility", quantity, time, 0, 1, "", 0, note), 1, evidence
            )

    def _goals(self) -> None:
        run, layers = self.run, self.plant.layers
        if not self.system.witnessed:
            return
        names = [name for name, _, _ in self.plant.goals]
        loop = self._loop(
            [
                *layers.fast,
                *layers.lags,
                *layers.references,
                *layers.planned,
                *names,
                *self.model.signals,
            ]
        )
        for name, goal, allowed in self.plant.goals:
            sizes = np.abs(run.of("state", name) - goal)
            claim = self._claim("goal_time", "state", name, f"|{name} − its goal|")
            self._deadline(claim, sizes, allowed, run.times)
            if not len(loop):
                continue
            # A slow approach may pass for a repetition, and still have this far to go.
            claim = replace(claim, error=claim.error + 1e3 * self._near("state", name))
            first, last = (show(run.times[k], "nearest") for k in (loop[0], loop[-1]))
            note = f"The state at {last} s is that at {first} s, so this can recur for ever."
            evidence = self._evidence(f"live.{name}", "liveness.goal")
            live = replace(claim, obligation="liveness.goal", note=note)
            self._watch(live, sizes[loop], (-inf, allowed), loop, evidence)
            samples = np.intersect1d(loop, run.samples[0])
            for bound, columns in (("goal_error", loop), ("sample_error", samples)):
                for key in [bound, *[f"{bound}.{name}"] * (len(names) > 1)]:
                    self._bound(replace(claim, obligation=key), sizes[columns], columns)

    def _loop(self, names: Sequence[str], errors: bool = False) -> np.ndarray:
        """The columns from the first sample that the last one repeats, if that is long enough.

        The same inputs then give the same stretch again, for ever.
        """
        run, modes = self.run, self.modes
        keys = [("state", name) for name in names]
        keys += [("error", name) for name in self.plant.layers.errors if errors]
        samples = run.samples[0]
        same = np.ones(len(samples), dtype=bool)
        for key in keys:
            values = run.of(*key)[samples]
            same &= np.abs(values - values[-1]) <= self._near(*key)
        first = samples[np.argmax(same)]
        if not modes.stable or (run.times[samples[-1]] - run.times[first]) * -modes.growth < 3:
            return np.zeros(0, dtype=int)
        return np.arange(first, samples[-1] + 1)


def tracking_title(name: str, command: str) -> str:
    return f"|{name} − {command}|"


def band(trace: Trace, times: Array) -> tuple[Array, Array]:
    """The trace at each time. Next to one of its steps, the wider of the two sides."""
    early, late = (
        (np.searchsorted(trace.times, times * factor, "right") - 1).clip(0)
        for factor in (1 - 1e-9, 1 + 1e-9)
    )
    low, high = np.array(trace.low), np.array(trace.high)
    return np.minimum(low[early], low[late]), np.maximum(high[early], high[late])
