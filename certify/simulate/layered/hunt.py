"""Choose the scenarios that try a design hardest, over its starts, parameters and commands."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby, product
from math import ceil

import numpy as np

from certify.simulate.layered.adversary import Adversary, Aim, Attack
from certify.simulate.layered.controllers import Bench, System
from certify.simulate.layered.integrate import Trajectory, integrate
from certify.simulate.scenario import Profile, Scenario
from certify.symbolic.layers import start_of

COARSE = 1e-7  # The tolerance of the integrator in a search.
EFFORT = 2500  # The most stretches of a run in a search.

_CALM_EFFORT = 160
_MOST_PERIODS = 300_000
_ALL_CORNERS = 4  # With more ranges than this, each is first moved alone.
_INSIDE = 6

Values = Mapping[str, float]


class Hunt:
    """It stops proposing when its processor time is used up."""

    def __init__(self, bench: Bench, seconds: float) -> None:
        self.bench, self.model = bench, bench.layers.model
        self.end = time.process_time() + seconds
        self._half, self._share = self.end - seconds / 2, seconds / 4
        box = bench.design.values
        self.middle = self._whole({key: float(value.mid) for key, value in box.items()})
        # The ranges that the linear adversary does not choose in.
        advisory = (name for name, state in self.model.planner.states.items() if state.advisory)
        settled = {*bench.system(self.middle).modes.spreads, *map(start_of, advisory)}
        self._open = {
            key: (float(value.low), float(value.high))
            for key, value in box.items()
            if not value.is_point and key not in settled
        }
        self._calm: dict[tuple[float, ...], Adversary] = {}

    @property
    def over(self) -> bool:
        return time.process_time() > self.end

    @property
    def aims(self) -> list[Aim]:
        model, plant = self.model, self.bench.system(self.middle).plant
        aims = [
            Aim("limit", name, sign)
            for name, limit in model.limits.items()
            for sign, end in ((1, limit.range.high), (-1, limit.range.low))
            if end is not None
        ]
        groups = [(kind, list(model.tracking)) for kind in ("sample", "settling", "ultimate")]
        groups += [("mismatch", list(model.planner.states)), ("goal", [g[0] for g in plant.goals])]
        return aims + [Aim(k, n, sign) for k, names in groups for n in names for sign in (1, -1)]

    def calm(self, values: Values) -> Adversary:
        """About the run from this point with every input at the middle of its range."""
        key = tuple(values.values())
        if key not in self._calm:
            system = self.bench.system(values)
            scenario = Scenario("no disturbance", values, {}, _arrival(system, values))
            self._calm[key] = Adversary(self._follow(system, scenario))
        return self._calm[key]

    @cached_property
    def bases(self) -> list[Adversary]:
        found = []
        for values in self._points():
            found.append(self.calm(values))
            if time.process_time() > self._half:
                break
        return found

    def attacks(self, aims: Sequence[Aim]) -> Iterator[Scenario]:
        """The most promising scenario for each quantity, at whichever end that is."""
        for _, pair in groupby(aims, lambda aim: (aim.kind, aim.name)):
            if self.over:
                return
            found = [attack for aim in pair for attack in self._attacks(aim)]
            if found:
                yield max(found, key=lambda attack: attack.promise).scenario

    def _attacks(self, aim: Aim) -> list[Attack]:
        tried = [(attack, base) for base in self.bases for attack in base.attacks(aim)]
        found = [attack for attack, _ in tried]
        if len(self._open) > _ALL_CORNERS and tried:
            found += self.calm(self._together(tried)).attacks(aim)
        return found

    def pushes(self, journeys: int) -> Iterator[Scenario]:
        """The longest journeys to the goal, under constant inputs at each end of their ranges."""
        far = sorted(self.bases, key=lambda base: -base.calm.scenario.duration)
        for base, end in product(far[:journeys], (0, -1)):
            scenario, plant = base.calm.scenario, base.plant
            box = self.bench.design.values
            values = {**scenario.values, **{k: float(box[k].ends[end]) for k in base.modes.spreads}}
            inputs = {n: Profile.constant(plant.ends(x)[end]) for n, x in plant.ranges.items()}
            title = f"every input at its {'highest' if end else 'lowest'}"
            yield Scenario(title, values, inputs, scenario.duration)

    def commands(self, aims: Sequence[Aim], courses: int, most: int) -> Iterator[Scenario]:
        """Limits under commands outside the band, held and reversed: `most` for each course."""
        limits = self.bench.layers.limits
        aims = [aim for aim in aims if aim.kind == "limit" and limits[aim.name].governed]
        if not aims or self.bench.system(self.middle).governor is None:
            return
        attacks = [(attack, base) for base in self.bases for attack in base.attacks(aims[0])]
        values = max(attacks, key=lambda pair: pair[0].promise)[1].calm.scenario.values
        for signs in list(product((1, -1), repeat=len(self.model.governor.references)))[:courses]:
            if self.over:
                return
            base = Adversary(self._reversing(values, signs))
            attacks_ = [(aim, attack) for aim in aims for attack in base.attacks(aim)]
            attacks_.sort(key=lambda pair: -pair[1].promise / self._width(base, pair[0]))
            yield from (attack.scenario for _, attack in attacks_[:most])

    def _width(self, base: Adversary, aim: Aim) -> float:
        values = base.calm.of("limit", aim.name)
        end = base.plant.ends(self.model.limits[aim.name].range)[aim.sign > 0]
        return abs(end - float(values[0])) or 1.0

    def _reversing(self, values: Values, signs: Sequence[int]) -> Trajectory:
        """Out to one end of the band; to and fro at the loop's own pace; then out to the other."""
        system = self.bench.system(values)
        plant, modes, governor = system.plant, system.modes, system.governor
        assert governor
        bands = np.array(plant.bands)
        widths = np.ptp(bands, axis=1) + governor.radius
        speed = governor.gain * governor.threshold(bands.mean(axis=1)[:, None])[0]
        crossing = np.linalg.norm(widths) / speed if speed else 0.0
        stay = min(10 * crossing + 20 * modes.life, 2000 * plant.period)
        times = np.r_[0, stay + np.arange(5) * np.pi / modes.fastest]
        turns = (-1.0) ** np.arange(len(times))
        inputs = {
            reference.command: Profile(times, band.mean() + sign * width * turns, held=True)
            for reference, band, width, sign in zip(
                self.model.governor.references.values(), bands, widths, signs, strict=True
            )
        }
        scenario = Scenario("commands that leave the band and reverse", values, inputs, 2 * stay)
        return self._follow(system, scenario)

    def _follow(self, system: System, scenario: Scenario) -> Trajectory:
        return integrate(system, scenario, COARSE, _CALM_EFFORT, time.process_time() + self._share)

    def _points(self) -> Iterator[Values]:
        ranges, middle = self._open, self.middle
        if len(ranges) <= _ALL_CORNERS:
            for corner in product(*ranges.values()):
                yield middle | dict(zip(ranges, corner, strict=True))
        else:
            yield from (middle | {key: end} for key, ends in ranges.items() for end in ends)
        if ranges.keys() & self.model.parameters.keys():
            yield middle
            draw = np.random.default_rng(0).uniform
            for _ in range(_INSIDE):
                yield self._whole(middle | {key: draw(*ends) for key, ends in ranges.items()})

    def _together(self, tried: Sequence[tuple[Attack, Adversary]]) -> Values:
        """Each range at the end that promised more when it was moved alone."""
        promises = {tuple(base.calm.scenario.values.values()): a.promise for a, base in tried}

        def better(key: str) -> float:
            points = {end: tuple((self.middle | {key: end}).values()) for end in self._open[key]}
            return max(points, key=lambda end: promises.get(points[end], -np.inf))

        return self.middle | {key: better(key) for key in self._open}

    def _whole(self, values: dict[str, float]) -> dict[str, float]:
        counts = (name for name, p in self.model.parameters.items() if p.domain == "count")
        return values | {name: float(round(values[name])) for name in counts}


def _arrival(system: System, values: Values) -> float:
    """A generous time for the planner to reach its goal and for everything to come to rest."""
    plant, modes, mpc = system.plant, system.modes, system.mpc
    periods = 30 + 2.5 * modes.life / plant.period
    if mpc:
        point = plant.start({}, values)
        reach = np.abs(mpc.b) @ np.minimum(mpc.high, -mpc.low).clip(mpc.slew)
        for row, (name, goal, _) in enumerate(plant.goals):
            step = reach[row] if mpc.a[row, row] else np.abs(mpc.b[row]) @ mpc.slew
            periods += 1.5 * abs(point[plant.equations.at([name])[0]] - goal) / (step or np.inf)
        periods += 3 * ((mpc.high - mpc.low) / mpc.slew).max()
    return ceil(min(periods, _MOST_PERIODS)) * plant.period
