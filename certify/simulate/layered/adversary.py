"""The start, disturbance and signal that drive a quantity furthest, by the maximum principle.

A calm run under the real planner gives the commands. About it the plant is taken as linear, with
the governor frozen. That only proposes a scenario: what counts is its run on the real plant.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from scipy.integrate import cumulative_trapezoid

from certify.search.response import Array
from certify.simulate.layered.integrate import Trajectory
from certify.simulate.scenario import Profile, Scenario
from certify.symbolic.closed_loop import rate_of

_NEGLIGIBLE = 2e-5  # The share of the effect that inputs long before the end are left out for.
_SIGNAL_NODES = 48


@dataclass(frozen=True)
class Aim:
    """Make sign·quantity large."""

    kind: str  # "limit", "sample", "settling", "ultimate", "mismatch" or "goal".
    name: str
    sign: int


@dataclass(frozen=True)
class Attack:
    promise: float  # The excess over what is allowed, or the value, that the linear model expects.
    scenario: Scenario


@dataclass(frozen=True)
class _Costate:
    """How the aim changes with ξ and with the inputs, at each lag before the end."""

    lags: Array
    states: Array
    inputs: Array


class Adversary:
    def __init__(self, calm: Trajectory) -> None:
        self.calm, self.plant, self.modes = calm, calm.system.plant, calm.system.modes
        self.equations, self.model = self.plant.equations, self.plant.model
        self.box = calm.system.bench.design.values

    def attacks(self, aim: Aim) -> list[Attack]:
        if aim.kind == "mismatch":
            return self._mismatch(aim)
        kind = {"limit": "limit", "goal": "state"}.get(aim.kind, "tracking")
        row = aim.sign * self.modes.slopes[self.equations.rows[kind, aim.name]]
        costate = self._costate(row)
        values = aim.sign * self.calm.of(kind, aim.name) - self._allowed(aim)
        times, period = self.calm.times, self.plant.period
        worst = values + self._gain(costate, times)
        if aim.kind in ("ultimate", "goal"):
            return [self._late(aim, row, costate, values)]
        if aim.kind == "settling":
            return self._settling(aim, row, costate, worst)
        columns = self.calm.samples[0][1:] if aim.kind == "sample" else np.arange(len(times))
        if not len(columns):
            return []
        worst = worst[columns]
        if not self.modes.stable and (far := worst > abs(values[0])).any():
            k = columns[np.argmax(far)]
        else:
            near = min(
                1e-5 * (np.ptp(worst) + np.ptp(self._gain(costate, times))), abs(worst.max()) / 10
            )
            k = columns[np.argmax(worst >= worst.max() - near)]
        attack = self._attack(aim, costate, times[k], values[k], row)
        duration = attack.scenario.duration
        if aim.kind == "limit":
            duration += min(period, self.modes.life) / 20
        return [Attack(attack.promise, replace(attack.scenario, duration=duration))]

    def _allowed(self, aim: Aim) -> float:
        if aim.kind == "limit":
            return aim.sign * self.plant.ends(self.model.limits[aim.name].range)[aim.sign > 0]
        if aim.kind == "goal":
            state = self.model.planner.states[aim.name]
            return aim.sign * self.plant.value(state.goal) + self.plant.value(state.tolerance)
        return self.plant.value(self.model.tracking[aim.name].tolerance)

    def _costate(self, row: Array) -> _Costate:
        states = row[self.modes.states] @ self.modes.flow
        return _Costate(self.modes.lags, states, states @ self.modes.b)

    def _gain(self, costate: _Costate, ends: Array) -> Array:
        """What the start and the disturbances can add by each of these times."""
        gain = self._forced(costate)
        for spread in self.modes.spreads.values():
            gain = gain + np.abs(costate.states @ spread[self.modes.states])
        return np.asarray(np.interp(ends, costate.lags, gain))

    def _forced(self, costate: _Costate) -> Array:
        pushes = np.abs(costate.inputs[:, : len(self.modes.radii)]) @ self.modes.radii
        return np.asarray(cumulative_trapezoid(pushes, costate.lags, initial=0))

    def _late(self, aim: Aim, row: Array, costate: _Costate, values: Array) -> Attack:
        """From rest to the worst and back to rest, so that it can be repeated for ever."""
        calm, period, life = self.calm, self.plant.period, self.modes.life
        names = [*self.plant.layers.references, *(self.plant.layers.planned * (aim.kind == "goal"))]
        rows = self.equations.at(names)
        gaps = np.abs(calm.points[rows] - calm.points[rows, -1:]).T
        moves = gaps > 1e-6 * self.modes.scale[rows]
        rest = calm.times[moves.any(axis=1)].max(initial=0.0) + 1.5 * life + period
        end = ceil((rest + life) / period) * period
        attack = self._attack(aim, costate, end, values[-1], row, returns=True)
        duration = ceil((end + 1.5 * life) / period + 1 + 30 * (aim.kind == "goal")) * period
        return Attack(attack.promise, replace(attack.scenario, duration=duration))

    def _settling(self, aim: Aim, row: Array, costate: _Costate, worst: Array) -> list[Attack]:
        """Aim at the latest time after a change of command at which the error can be too large."""
        times, since = self.calm.times, self.calm.since
        over = np.flatnonzero(worst[:-1] > 0)
        if not len(over):
            return []
        k = over[since[over].argmax()]
        share = worst[k] / (worst[k] - worst[k + 1]) if worst[k + 1] < 0 else 0.0
        end = times[k] + 0.9 * share * (times[k + 1] - times[k])
        return [Attack(since[k] + end - times[k], self._attack(aim, costate, end, 0, row).scenario)]

    def _mismatch(self, aim: Aim) -> list[Attack]:
        """In the first period, and in the later one in which the calm run strays most."""
        calm, rows, period = self.calm, self.equations.rows, self.plant.period
        before, after = calm.samples
        errors = calm.of("state", aim.name)[before[1:]] - calm.of("next", aim.name)[after[:-1]]
        errors *= aim.sign
        later = errors[1:] >= errors[1:].max(initial=-np.inf) - 1e-3 * np.abs(errors).max(initial=0)
        attacks = []
        for k in [0, *(1 + np.flatnonzero(later)[:3][-1:])][: len(errors)]:
            span = slice(after[k], before[k + 1] + 1)
            mean = np.asarray(np.trapezoid(calm.points[:, span], calm.times[span]) / period)
            slopes = aim.sign * self.plant.slopes(mean)
            row = slopes[rows["state", aim.name]]
            if self.equations.at([aim.name])[0] in self.modes.states:
                costate = self._costate(row)
            else:
                costate = self._integrated(slopes[rows["rate", aim.name]])
            sampled = -slopes[rows["next", aim.name]]
            attacks.append(self._attack(aim, costate, (k + 1) * period, errors[k], row, sampled))
        return attacks

    def _integrated(self, row: Array) -> _Costate:
        """The costate of ∫ row·point over the last period."""
        modes, period = self.modes, self.plant.period
        lags = np.unique(np.r_[modes.lags, modes.lags + period, period * (1 - 1e-9)])
        rates = row[modes.states] @ modes.flow
        known = np.append(modes.lags, lags[-1])
        areas = cumulative_trapezoid(np.vstack([rates, rates[-1]]), known, axis=0, initial=0)
        states = _at(lags, known, areas) - _at(lags - period, known, areas)
        return _Costate(lags, states, states @ modes.b + np.outer(lags < period, row[modes.inputs]))

    def _attack(
        self,
        aim: Aim,
        costate: _Costate,
        end: float,
        base: float,
        row: Array,
        sampled: Array | None = None,
        returns: bool = False,
    ) -> Attack:
        """`row` acts on the point at the end, and `sampled` on that a period earlier."""
        plant, modes, scenario = self.plant, self.modes, self.calm.scenario
        first = _at(np.array([end]), costate.lags, costate.states)[0]
        values = dict(scenario.values)
        for key, spread in modes.spreads.items():
            values[key] = float(self.box[key].ends[int(first @ spread[modes.states] >= 0)])
        gain = float(self._gain(costate, np.array([end]))[0])
        forced = self._forced(costate)
        total = np.interp(end, costate.lags, forced)
        reach = min(end, costate.lags[np.searchsorted(forced, total * (1 - _NEGLIGIBLE))])
        instant = 1e-5 / modes.fastest
        inputs = dict(scenario.inputs)
        for column, (name, range_) in enumerate(self.model.disturbances.items()):
            direct = row[modes.inputs[column]]
            signs = _switches(costate.lags, costate.inputs[:, column], end, reach)
            signs |= {end: np.sign(direct)} if direct else {}
            signs |= {end + instant: 0.0} if returns else {}
            low, high = plant.ends(range_)
            levels = [high if s > 0 else low if s < 0 else (low + high) / 2 for s in signs.values()]
            inputs[name] = Profile.of(list(signs), levels, held=True)
            gain += abs(direct) * (high - low) / 2
        for name in self.model.signals:
            inputs[name], more = self._signal(name, costate, end, first, row, sampled, gain)
            gain += more
        side = "highest" if aim.sign > 0 else "lowest"
        title = _TITLES[aim.kind].format(name=aim.name, side=side)
        title += f", with {scenario.title}" if scenario.inputs else ""
        return Attack(base + gain, Scenario(title, values, inputs, end + instant))

    def _signal(
        self,
        name: str,
        costate: _Costate,
        end: float,
        first: Array,
        row: Array,
        sampled: Array | None,
        others: float,
    ) -> tuple[Profile, float]:
        """The best course of a signal within its range and its rate, and what it gains."""
        plant, modes, period = self.plant, self.modes, self.plant.period
        signal, (entry, slot) = self.model.signals[name], self.equations.at([name, rate_of(name)])
        (low, high), rate = plant.ends(signal.range), abs(plant.value(signal.rate))
        middle = (low + high) / 2
        lags = costate.lags[costate.lags < end]
        lags = np.r_[0.0, lags[:: len(lags) // _SIGNAL_NODES + 1], lags[-1:], end]
        if sampled is not None:
            crossing = period - (high - low) / rate if rate else 0.0
            lags = np.r_[lags, np.linspace(0, period, _SIGNAL_NODES // 2), max(crossing, 0.0)]
        lags = np.unique(lags.clip(max=end))[::-1]
        lags = lags[np.append(True, -np.diff(lags) > 1e-9 * end)]

        # The aim is Σ slopeₖ·(dₖ₊₁ − dₖ) + opening·d₀, which is Σ weightₖ·dₖ.
        known = np.union1d(costate.lags, lags)
        effect = np.interp(known, costate.lags, costate.inputs[:, modes.inputs.index(slot)])
        areas = cumulative_trapezoid(effect, known, initial=0)
        slopes = np.diff(np.interp(lags, known, areas)) / np.diff(lags)
        opening = first @ (plant.start({name: middle + 1}) - modes.point)[modes.states]
        weights = -np.diff(np.r_[opening, slopes, 0.0])
        if sampled is not None:
            weights[np.abs(lags - period).argmin()] += sampled[entry]
        sizes = np.abs(weights) * (high - low)
        kept = sizes > 1e-6 * (others + sizes.max() + abs(row[slot]) * rate)
        kept[-1] = True
        times, weights = end - lags[kept], weights[kept]

        # The rate itself may count at the end, so the signal keeps room for one more instant.
        instant = min(1e-3 / modes.fastest, 1e-5 * (high - low) / rate) if rate else 0.0
        last = rate * instant * np.sign(row[slot])
        values = _best_course(
            weights, rate * np.diff(times), low - min(last, 0), high - max(last, 0)
        )
        gain = float(weights @ (values - middle) + abs(row[slot]) * rate)
        if last:
            times, values = (
                np.append(times, times[-1] + instant),
                np.append(values, values[-1] + last),
            )
        return _within(times, values, rate), gain


_TITLES: Mapping[str, str] = {
    "limit": "the {side} {name}",
    "sample": "the {side} error of {name} at a sample",
    "settling": "the slowest settling of {name}, from its {side}",
    "ultimate": "the {side} ultimate error of {name}",
    "mismatch": "the {side} mismatch of {name}",
    "goal": "the {side} {name} about its goal",
}


def _at(times: Array, known: Array, table: Array) -> Array:
    return np.column_stack([np.interp(times, known, column) for column in table.T])


def _switches(lags: Array, effect: Array, end: float, reach: float) -> dict[float, float]:
    """The sign of effect(end − t), by the time from which it holds. It is 0 before end − reach."""
    felt = np.abs(effect) > 1e-13 * np.abs(effect).max()
    lags, effect = lags[felt], effect[felt]
    if not len(lags):
        return {0.0: 0.0}
    turns = np.flatnonzero(np.diff(np.sign(effect)))
    zeros = lags[turns] + np.diff(lags)[turns] * effect[turns] / -np.diff(effect)[turns]
    backs = np.append(zeros[zeros < reach], reach)
    signs = np.sign(effect[0]) * (-1.0) ** np.arange(len(backs))
    return {0.0: 0.0} | dict(zip((end - backs[::-1]).tolist(), signs[::-1].tolist(), strict=True))


def _best_course(weights: Array, steps: Array, low: float, high: float) -> Array:
    """Maximise Σ weightₖ·dₖ with low ≤ dₖ ≤ high and |dₖ₊₁ − dₖ| ≤ stepₖ.

    The best sum so far is concave and piecewise linear in the latest value.
    """
    knots, sums, tops = np.array([low, high]), np.zeros(2), []
    for weight, step in zip(weights, [*steps, 0.0], strict=True):
        sums = sums + weight * knots
        top = int(sums.argmax())
        tops.append(knots[top])
        wide = np.concatenate([knots[: top + 1] - step, knots[top:] + step])
        knots = np.concatenate([[low], wide[(wide > low) & (wide < high)], [high]])
        sums = np.interp(knots, wide, np.concatenate([sums[: top + 1], sums[top:]]))
    for k in reversed(range(len(steps))):
        tops[k] = min(max(tops[k], tops[k + 1] - steps[k]), tops[k + 1] + steps[k])
    return np.array(tops)


def _within(times: Array, values: Array, rate: float) -> Profile:
    """The course with no needless points, and with no slope past the rate through rounding."""
    slopes = np.diff(values) / np.diff(times)
    bends = np.abs(np.diff(np.r_[0.0, slopes, 0.0])) > 1e-6 * rate
    bends[0] |= not bends.any()
    times, values = times[bends], values[bends]
    for k, step in enumerate(rate * np.diff(times)):
        step = max(step - 4 * np.spacing(abs(values[k]) + step), 0.0)
        values[k + 1] = min(max(values[k + 1], values[k] - step), values[k] + step)
    return Profile(times, values)
