"""The start and the disturbance that drive an output furthest, by the maximum principle."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import product

import numpy as np
from scipy.integrate import RK45, Radau
from scipy.linalg import expm, matrix_balance
from scipy.optimize import root
from sympy import Expr

from certify.check.loop.system import System
from certify.interval import Interval
from certify.search.loop.clock import Clock
from certify.search.loop.plant import Function, Path, Run, ends, flow, held, integrate
from certify.search.response import Array

Box = tuple[Array, Array]

INSTANT = 2.0**-30  # Of a run's length.
_DECAYS = 10.0  # A stable loop is followed until its slowest mode has shrunk by e to this power.
_MOST_UNSTABLE = 40_000  # Steps of a linear loop that never settles.
_MOST_SWITCHES = 300  # Of a nonlinear run, each of which restarts the integrator.


def corners(box: Box, most: int) -> list[Array]:
    """Every corner or, if there are too many, a seeded sample of them."""
    low, high = box
    if 2 ** int((low < high).sum()) <= most:
        return [
            np.array(corner) for corner in product(*map(sorted, map(set, zip(*box, strict=True))))
        ]
    return list(np.where(np.random.default_rng(0).random((most, len(low))) < 0.5, low, high))


def points(box: Mapping[str, Interval], most: int) -> list[dict[str, float]]:
    """The middle of a box of constants, and its corners."""
    low, high = ends(box)
    chosen = [(low + high) / 2, *(corners((low, high), most) if (low < high).any() else ())]
    return [dict(zip(box, point.tolist(), strict=True)) for point in chosen]


def linear_worst(
    a: Array, b: Array, c: Array, start: Box, inputs: Box, end: float, most_steps: int
) -> tuple[float, Run]:
    """The greatest c·x(t) of ẋ = A x + B·(u, 1): each step's u follows the sign of c·e^{As}·Γ.

    An unstable loop is followed until c·x is well past `end`.
    """
    poles = np.linalg.eigvals(a)
    decay, fastest = -poles.real.max(), np.abs(poles).max() or 1.0
    stable = decay > 1e-12 * fastest
    scale = matrix_balance(a, permute=False, separate=True)[1][0]
    low, high = (np.append(side, 1.0) for side in inputs)
    jump = cache(lambda power: flow(a, b, 2.0**power))
    row, power, forced = c, math.frexp(0.002 / fastest)[1], 0.0
    times, values, chosen = [0.0], [np.maximum(c * start[0], c * start[1]).sum()], []
    largest = size = 0.0
    for step in range(most_steps if stable else min(most_steps, _MOST_UNSTABLE)):
        if step % 8 == 0:
            ringing = np.linalg.norm(row @ a @ a * scale) * 4.0 ** (power + 1)
            largest = max(largest, size := float(np.linalg.norm(row * scale)))
            power += bool(ringing <= 0.03 * size and 2.0**power < times[-1] / 100)
        moved = row @ jump(power)
        row, gains = moved[: len(a)], moved[len(a) :]
        pushes = np.where(gains > 0, high, low)
        forced += float(gains @ pushes)
        if not np.isfinite(value := forced + np.maximum(row * start[0], row * start[1]).sum()):
            break
        chosen.append(pushes[:-1])
        times.append(times[-1] + 2.0**power)
        values.append(value)
        settled = times[-1] * decay > _DECAYS and size < 1e-3 * largest
        if times[-1] * fastest > 1e15:
            break
        if settled if stable else value > end + max(abs(end), end - values[0]):
            break
    # The first time that comes close to the peak keeps the run short.
    peak = max(values)
    near = min(1e-4 * (peak - min(values)), abs(peak - end) / 10)
    last = int(np.argmax(np.array(values) >= peak - near))
    if not last:
        return values[0], Run({}, np.where(c > 0, *start[::-1]), np.zeros(2), inputs[0][None])
    corner = np.where(c @ expm(a * times[last]) > 0, *start[::-1])
    backwards = times[last] - np.array(times[last::-1])
    return values[last], held({}, corner, backwards, np.array(chosen[last - 1 :: -1]))


class Adversary:
    """Runs of a nonlinear loop, in its own coordinates, with any references at rest."""

    def __init__(
        self, system: System, outputs: Sequence[Expr], constants: Mapping[str, float], clock: Clock
    ) -> None:
        model = system.model
        groups = list(model.rates), model.disturbances, list(constants)
        self.rates = Function(list(model.rates.values()), *groups)
        self.outputs = Function(outputs, *groups)
        self.constants, self.clock = constants, clock
        self.fixed = np.array(list(constants.values()))
        self.start = ends([system.start[name] for name in model.rates])
        self.inputs = ends(system.disturbances)
        self.calm = calm = (self.inputs[0] + self.inputs[1]) / 2

        self.rest = guess = (self.start[0] + self.start[1]) / 2
        solution = root(lambda x: self.rates(x, calm, self.fixed), guess)
        if np.isfinite(solution.x).all() and (solution.success or not solution.fun.any()):
            self.rest = solution.x
        self.a, self.b = (
            np.nan_to_num(self.rates.slopes(k, self.rest, calm, self.fixed), posinf=0, neginf=0)
            for k in (0, 1)
        )
        sizes = np.maximum(*(np.abs(side - self.rest) for side in self.start))
        self.horizon, stiff = self._pace()
        self.method = Radau if stiff else RK45
        sizes += np.abs(self.b) @ (self.inputs[1] - calm) * self.horizon / _DECAYS
        self.scale = sizes.clip(min=1e-3 * sizes.max()) if sizes.any() else sizes + 1
        self._steady: list[tuple[Run, Path]] = []

    def _pace(self) -> tuple[float, bool]:
        """How long to follow the loop, and whether it is stiff over that time."""
        poles = np.linalg.eigvals(self.a)
        fastest = float(np.abs(poles).max())
        slowest = float(np.abs(poles.real).min())
        if slowest <= 1e-8 * fastest or fastest < 1e-9:
            return 100 / (fastest if fastest > 1e-9 else 1.0), False
        ringing = float(np.abs(poles.imag).max())
        horizon = _DECAYS / max(slowest, ringing / 100) * (1 if poles.real.max() < 0 else 3)
        return horizon, fastest * horizon > 3000

    def path(self, run: Run, tolerance: float = 1e-6) -> Path:
        self.clock.left()
        return integrate(
            lambda x, w: self.rates(x, w, self.fixed), run, self.scale, self.method, tolerance
        )

    def values(self, path: Path) -> Array:
        """Each output along the path, a row each."""
        return self.outputs(path.states.T, path.inputs.T, self.fixed)

    def steady(self) -> list[tuple[Run, Path]]:
        """Runs from the start's corners, under constant disturbances."""
        if not self._steady:
            for start, value in product(corners(self.start, 16), corners(self.inputs, 2)):
                run = Run(self.constants, start, np.array([0, self.horizon]), value[None])
                self._steady.append((run, path := self.path(run)))
                if not path.whole and sum(not p.whole for _, p in self._steady) > 2:
                    break
        return self._steady

    def worst(self, output: int, sign: int, end: float, rounds: int) -> tuple[float, Run]:
        """The greatest sign·output that was found, and the run that ends with it."""
        guess = self._linear_guess(output, sign, end)
        firsts = [
            max((self._peak(*run, output, sign, end) for run in self.steady()), key=_value),
            self._peak(guess, self.path(guess), output, sign, end),
        ]
        found = [*firsts, *(x for f in firsts for x in self._climb(f, output, sign, end, rounds))]
        return max(found, key=_value)

    def _peak(self, run: Run, path: Path, output: int, sign: int, end: float) -> tuple[float, Run]:
        """The run up to its peak or, if it runs away, until it is well past the end."""
        kicks = np.array(corners(self.inputs, 8))  # An output may feel the last input directly.
        felt = [sign * self.outputs(path.states.T, kick, self.fixed)[output] for kick in kicks]
        table = np.nan_to_num(felt, nan=-np.inf)
        values = table.max(axis=0)
        far = values > end + max(abs(end), abs(end - values[0])) / 2
        last = int(np.argmax(far if far.any() and not path.whole else values))
        cut, kick = run.until(path.times[last]), kicks[table[:, last].argmax()]
        if np.ptp(table[:, last]) or not last:
            cut = cut.then(kick, INSTANT * (path.times[last] or self.horizon))
        return float(values[last]), cut

    def _linear_guess(self, output: int, sign: int, end: float) -> Run:
        at = self.rest, self.calm, self.fixed
        row = sign * np.nan_to_num(self.outputs.slopes(0, *at)[output], posinf=0, neginf=0)
        drift = np.nan_to_num(self.rates(*at), posinf=0, neginf=0) - self.b @ self.calm
        start = self.start[0] - self.rest, self.start[1] - self.rest
        room = end - sign * self.outputs(*at)[output]
        b = np.column_stack([self.b, drift])
        _, run = linear_worst(self.a, b, row, start, self.inputs, room, 3000)
        recent = np.searchsorted(run.times[1:], run.times[-1] - 2 * self.horizon)
        first = max(int(recent), len(run.inputs) - _MOST_SWITCHES)
        times = (run.times[first:] - run.times[-1]).clip(min=-2 * self.horizon)
        corner = np.clip(run.start + self.rest, *self.start)
        guess = Run(self.constants, corner, times - times[0], run.inputs[first:])
        return guess.until(guess.times[-1] * 1.05)

    def _climb(
        self, first: tuple[float, Run], output: int, sign: int, end: float, rounds: int
    ) -> Iterator[tuple[float, Run]]:
        """Each round pushes along the costate of the last run, for as long as that gains."""
        best, run = first
        for _ in range(rounds):
            path = self.path(run)
            at = path.states.T, path.inputs.T, self.fixed
            a, b = (self.rates.slopes(k, *at) for k in (0, 1))
            costates = [sign * self.outputs.slopes(0, *at)[-1, output]]
            if len(path.times) < 2 or not np.isfinite(a).all():
                return
            for jump in expm((a[1:] + a[:-1]) / 2 * np.diff(path.times)[:, None, None])[::-1]:
                costates.append(costates[-1] @ jump)
            gains = np.einsum("ki,kij->kj", np.array(costates[::-1]), b)
            pushes = np.where(gains[1:] + gains[:-1] > 0, *self.inputs[::-1])
            start = np.where(costates[-1] > 0, *self.start[::-1])
            trial = held(self.constants, start, path.times, pushes).until(path.times[-1] * 1.05)
            if len(trial.inputs) > _MOST_SWITCHES:
                return
            value, run = self._peak(trial, self.path(trial), output, sign, end)
            if not value > best + 1e-6 * abs(best):
                return
            best = value
            yield best, run


def _value(found: tuple[float, Run]) -> float:
    return found[0]
