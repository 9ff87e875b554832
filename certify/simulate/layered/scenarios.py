"""The everyday scenario of a layered design: the paper's case study, scaled to the model."""

from __future__ import annotations

from dataclasses import replace
from math import ceil

import numpy as np

from certify.simulate.layered.controllers import Bench
from certify.simulate.layered.hunt import Hunt
from certify.simulate.scenario import Profile, Scenario
from certify.symbolic.layers import start_of

_MOST_PERIODS = 2000


def usual_start(bench: Bench) -> dict[str, float]:
    """Parameters at their middles, governed states high, the planner's far from their goals."""
    values, box = dict(Hunt(bench, np.inf).middle), bench.design.values
    system = bench.system(values)
    values |= {key: float(box[key].high) for key in system.modes.spreads}
    for name, goal, _ in system.plant.goals:
        if (key := start_of(name)) in box:
            values[key] = max(map(float, reversed(box[key].ends)), key=lambda y: abs(y - goal))
    return values


def paper_scenario(bench: Bench, duration: float | None) -> Scenario:
    """Each signal ramps down by 10/11 of its radius, with a ripple of the other 1/11.

    The ramp runs from τ to 1.6τ and the ripple has the period τ, where τ is the planner's period,
    or longer if the signal's rate demands it. Each disturbance is a sine over its whole range.
    """
    values = usual_start(bench)
    plant = bench.system(values).plant
    inputs, least = {}, 10 * plant.period
    for name, range_ in plant.ranges.items():
        low, high = plant.ends(range_)
        middle, radius = (low + high) / 2, (high - low) / 2
        if name in plant.model.disturbances:
            ripple = radius, 3 * np.pi / plant.period
            inputs[name] = replace(Profile.constant(middle), ripple=ripple)
        elif rate := abs(plant.value(plant.model.signals[name].rate)):
            unit = max(plant.period, radius / rate * 25 / 11)
            ramp = Profile.of([unit, 1.6 * unit], [middle, middle - radius * 10 / 11])
            inputs[name] = replace(ramp, ripple=(radius / 11, 2 * np.pi / unit))
            least = max(least, 4 * unit)
    if duration is None:
        calm = Hunt(bench, np.inf).calm(values).calm
        away = [np.abs(calm.of("state", name) - goal) > near for name, goal, near in plant.goals]
        journey = calm.times[np.any(away, axis=0)].max(initial=0.0)
        duration = (
            ceil(min(max(least, 1.25 * journey) / plant.period, _MOST_PERIODS)) * plant.period
        )
    title = "a ramp with a ripple" if plant.model.signals else "sinusoidal disturbances"
    return Scenario(title, values, inputs, duration)
