"""How far the certified bounds are above the truth, and how many roomy designs are proved.

python benchmarks/tightness.py [--designs 300] [--first 0] [--show SEED]

The truth is the worst that adversarial simulation reaches, so each ratio errs on the high side.
A design has real room if no run breaks anything, and I_S_max, U_S_max, eps_L and T_s are each at
least 10% above the truth. The first two are set to exactly that, and the others often are.
"""

from __future__ import annotations

import argparse
import random
import time
from collections import Counter, defaultdict
from statistics import median

from random_designs import Dice, Values, command_line, design_of, random_values

import certify
from certify.simulate.layered.controllers import Bench
from certify.simulate.layered.hunt import Hunt
from certify.simulate.layered.runs import run_layered
from certify.simulate.worst import greatest, worst_runs

ROOM = 1.1
SIZED = {"I_S_max": "peak.I_S", "U_S_max": "peak.u_S"}
ALLOWED = SIZED | {"eps_L": "ultimate_error.V_gr", "T_s": "settling_time"}
# The true goal error is 0 wherever the planner comes to rest, so it has no ratio.
COMPARED = (*ALLOWED.values(), "mismatch.E_B", "mismatch.E_S", "goal_time")


def values_of(seed: int) -> Values:
    """A random design, with the limits on the supercapacitor set from a first simulation."""
    values = random_values(Dice(random.Random(seed).random), lambda: 1.005 * ROOM)
    result = certify.prove(design_of(values), refute=False)
    bench = Bench(result.design, result.witness, result.outcome)
    hunt = Hunt(bench, 30)
    scenarios = hunt.attacks([aim for aim in hunt.aims if f"peak.{aim.name}" in SIZED.values()])
    peaks = greatest(run_layered(bench, scenario).reached for scenario in scenarios)
    return values | {
        key: 1.005 * ROOM * peaks[name] for key, name in SIZED.items() if name in peaks
    }


def trial(seed: int) -> tuple[str, dict[str, float]]:
    """What became of a design, and each of its bounds over the truth."""
    values = values_of(seed)
    result = certify.prove(design_of(values), refute=False)
    runs = list(worst_runs(result.design, result.witness, result.outcome, commands=0))
    for run in runs:
        run.require_no_escape()
    truth = greatest(run.reached for run in runs)
    ratios = {
        name: float(result.bounds[name].value) / truth[name]
        for name in COMPARED
        if name in result.bounds and truth.get(name)
    }
    roomy = all(values[key] >= ROOM * truth.get(name, 0) for key, name in ALLOWED.items())
    if not roomy or any(run.breaches for run in runs):
        return "no room", ratios
    if result.verdict == "proved":
        return "proved", ratios
    causes = (o.id for o in result.obligations if not o.proved and not o.rests_on)
    return f"missed: {', '.join(causes)}", ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one design's command")
    options = parser.parse_args()
    if options.show is not None:
        print(command_line(values_of(options.show)))
        return
    fates: Counter[str] = Counter()
    ratios = defaultdict(list)
    for seed in range(options.first, options.first + options.designs):
        fate, found = trial(seed)
        print(
            f"{seed:4} {' '.join(f'{found.get(n, 0):6.3f}' for n in COMPARED)}  {fate}", flush=True
        )
        fates[fate] += 1
        for name, ratio in found.items():
            for group in ("all", *["proved"] * (fate == "proved")):
                ratios[group, name].append((ratio, seed))
    print(f"\n{options.designs} designs, {time.process_time():.0f} s of CPU")
    for (group, name), pairs in sorted(ratios.items()):
        (worst, seed), middle = max(pairs), median(ratio for ratio, _ in pairs)
        figures = f"median {middle:.3f}, worst {worst:.3f} (seed {seed})"
        print(f"{group:7} {name:20} {figures} of {len(pairs)}")
    roomy = options.designs - fates["no room"]
    print(f"proved: {fates['proved']} of {roomy} with room ({fates['proved'] / max(roomy, 1):.1%})")
    for fate, count in fates.most_common():
        if fate.startswith("missed"):
            print(f"{count:4} {fate}")


if __name__ == "__main__":
    main()
