"""Count the verdicts of many random designs, and attack every proof by simulation.

python benchmarks/campaign.py [--designs 1000] [--first 0] [--jobs 1] [--show SEED]
"""

from __future__ import annotations

import random
from collections import Counter

from random_designs import Dice, Values, command_line, design_of, random_values
from seeds import each_seed, parser_for

import certify
from certify.errors import ToolFault
from certify.simulate.worst import worst_runs


def values_of(seed: int) -> Values:
    """One limit in eight is on the wrong side of its prediction."""
    dice = Dice(random.Random(seed).random)
    values = random_values(
        dice, lambda: dice.between(0.85, 1) if dice.chance(1 / 8) else dice.between(1, 2)
    )
    if dice.chance(0.04):
        values["C_bus"] = [factor * values["C_bus"] for factor in (0.95, 1.05)]
    return values


def trial(seed: int) -> tuple[str, str, int]:
    """The verdict or "false proof", its cause, and how many runs attacked the proof."""
    try:
        result = certify.prove(design_of(values_of(seed)), quick=True)
    except ToolFault as fault:
        return "false proof", str(fault), 0
    if result.counterexample:
        return "violated", result.counterexample.obligation, 0
    if result.verdict == "unproved":
        return "unproved", result.outcome.tightest[0].id, 0
    runs = list(worst_runs(result.design, result.witness, result.outcome, commands=1))
    for run in runs:
        for breach in (*run.escapes, *run.breaches):
            cause = f"{breach.obligation} under {run.scenario.title}: {breach.describe()}"
            return "false proof", cause, len(runs)
    return "proved", "", len(runs)


def main() -> int:
    options = parser_for(__doc__, 1000).parse_args()
    if options.show is not None:
        print(command_line(values_of(options.show)))
        return 0
    verdicts = Counter(dict.fromkeys(("proved", "violated", "unproved", "false proof"), 0))
    causes: Counter[tuple[str, str]] = Counter()
    attacks, total = 0, 0.0
    for seed, seconds, (verdict, cause, runs) in each_seed(trial, options):
        total += seconds
        print(f"{seed:5} {seconds:5.1f} s  {verdict} {cause}", flush=True)
        verdicts[verdict] += 1
        causes[verdict, cause] += 1
        attacks += runs
    print(f"\n{options.designs} designs, {attacks} attacks, {total:.0f} s of CPU")
    for verdict, count in verdicts.items():
        kinds = [f"{cause} {n}" for (v, cause), n in causes.most_common() if v == verdict and cause]
        print(f"{verdict}: {count}" + (f" ({', '.join(kinds)})" if kinds else ""))
    return int(verdicts["false proof"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())
