"""The worst admissible runs of a single loop."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from certify.check.exact import Refused
from certify.check.loop.system import Limit, System
from certify.check.outcome import Outcome
from certify.design.schema import Design
from certify.search.loop.adversary import INSTANT, Adversary, linear_worst, points
from certify.search.loop.clock import Clock, TimeUp
from certify.search.loop.plant import Run, ends
from certify.simulate.counterexample import Counterexample
from certify.simulate.loop.motion import Numbers
from certify.simulate.loop.run import run_loop
from certify.simulate.scenario import Profile, Scenario
from certify.symbolic.loop import LinearLoop

_MOST_STEPS = 400_000
_ROUNDS = 5


def find_loop_counterexample(
    design: Design, witness: Mapping[str, Any], outcome: Outcome
) -> Counterexample | None:
    """A candidate counts only if its replay passes the limit by more than its error."""
    search = _Search(System(design))
    refused = {o.id: o for o in outcome.obligations if not o.proved}
    limits = [limit for limit in search.system.limits if f"safety.{limit.name}" in refused]
    with suppress(TimeUp):
        for limit in sorted(limits, key=lambda limit: refused[f"safety.{limit.name}"].margin):
            for excess, scenario in search.scenarios(limit):
                if excess > 0:
                    simulation = run_loop(design, witness, outcome, scenario)
                    if found := [b for b in simulation.breaches if b.quantity == limit.name]:
                        breach = max(found, key=lambda b: abs(b.value - b.limit))
                        return Counterexample(design, witness, simulation, breach)
    return None


def worst_loop_scenarios(
    design: Design, witness: Mapping[str, Any], outcome: Outcome
) -> list[Scenario]:
    """The worst run towards each end of each limit, after one of command reversals if governed."""
    search, found = _Search(System(design)), []
    with suppress(TimeUp):
        if witness.get("governor") and outcome.bounds:
            found.append(search.reversals())
        for limit in search.system.limits:
            found += [scenario for _, scenario in search.scenarios(limit)]
    return found


class _Search:
    def __init__(self, system: System) -> None:
        self.system, self.clock = system, Clock(system.model.seconds)
        resting = {name: system.start[name] for name in system.bands}
        self.points = points({**system.parameters, **resting}, 16 if system.linear else 4)
        self._adversaries: dict[int, Adversary] = {}

    def adversary(self, index: int) -> Adversary:
        if index not in self._adversaries:
            outputs = list(self.system.model.limits.values())
            self._adversaries[index] = Adversary(
                self.system, outputs, self.points[index], self.clock
            )
        return self._adversaries[index]

    def scenarios(self, limit: Limit) -> Iterator[tuple[float, Scenario]]:
        """For each end, how far the worst run passes it, and the run."""
        for side, end in limit.ends.items():
            sign = 1 if side == "high" else -1
            with np.errstate(all="ignore"):
                runs = list(self._runs(limit, sign, sign * float(end)))
            if runs:
                value, run = max(runs, key=lambda found: found[0])
                title = f"{limit.name} driven {'up' if sign > 0 else 'down'}"
                yield value - sign * float(end), self._scenario(title, run)

    def _runs(self, limit: Limit, sign: int, end: float) -> Iterator[tuple[float, Run]]:
        system, output = self.system, self.system.limits.index(limit)
        for index, point in enumerate(self.points):
            self.clock.left()
            if not system.linear:
                yield self.adversary(index).worst(output, sign, end, _ROUNDS)
                continue
            with suppress(Refused):  # The equations divide by 0 at this point.
                yield self._linear(system.linear, point, output, sign, end)

    def _linear(
        self, loop: LinearLoop, point: Mapping[str, float], output: int, sign: int, end: float
    ) -> tuple[float, Run]:
        system = self.system
        numbers = Numbers.at(system, loop, point)
        (low, high), inputs = ends(system.start), ends(system.disturbances)
        row, direct = sign * numbers.c[output], sign * numbers.d[output]
        kick = np.where(direct[:-1] > 0, *inputs[::-1])
        offset = float(direct @ np.append(kick, 1.0))
        kept = np.array([name in loop.rates for name in system.rates])
        value, run = 0.0, Run(point, low[kept], np.zeros(2), kick[None])
        if row.any():
            start = low[kept], high[kept]
            value, run = linear_worst(
                numbers.a, numbers.b, row, start, inputs, end - offset, _MOST_STEPS
            )
        low[kept] = run.start
        run = Run(point, low, run.times, run.inputs)
        if direct[:-1].any() or not run.times[-1]:
            run = run.then(kick, INSTANT * (run.times[-1] or 1.0))
        return value + offset, run

    def _scenario(self, title: str, run: Run) -> Scenario:
        system = self.system
        values = {f"initial.{x}": float(at) for x, at in zip(system.rates, run.start, strict=True)}
        values |= {
            f"initial.{x}" if x in system.bands else x: at for x, at in run.constants.items()
        }
        inputs = {}
        for name, column in zip(system.disturbances, run.inputs.T, strict=True):
            changes = np.append(True, np.diff(column) != 0)
            inputs[name] = Profile.of(run.times[:-1][changes], column[changes], held=True)
        return Scenario(title, values, inputs, float(run.times[-1]))

    def reversals(self) -> Scenario:
        """Commands beyond each end of the band in turn, and once reversed in mid-flight."""
        system = self.system
        with np.errstate(all="ignore"):
            adversary = self.adversary(0)
        horizon = adversary.horizon
        times = np.linspace(0, 4 * horizon, 18)
        pushes = np.array([adversary.inputs[k % 2] for k in range(len(times) - 1)])
        run = Run(self.points[0], adversary.start[1], times, pushes)
        scenario = self._scenario("command reversals", run)
        commands = {}
        for name, low, high in zip(system.bands, *ends(system.bands), strict=True):
            up, down = high + (high - low) / 4, low - (high - low) / 4
            commands[name] = Profile.of(horizon * np.array([0, 1.2, 1.4, 2]), [up, down] * 2, True)
        return Scenario(scenario.title, scenario.values, {**scenario.inputs, **commands}, times[-1])
