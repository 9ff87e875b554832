"""The planner with a terminal set: its bounds, cost and size on the shipped models."""

import json
import time
from pathlib import Path

import certify

MODELS = Path(__file__).parent.parent / "models"
FAR = {"E_B_goal": "606 A*h", "E_B_max": "1000 A*h"}
CASES = [
    ("hess", "tube", {}),
    ("hess", "open-loop", {}),
    ("hess-microgrid", "tube", {}),
    ("hess-microgrid", "tube", FAR),
    ("servo", "tube", {}),
    ("drone", "tube", {}),
]


def main() -> None:
    certify.prove(MODELS / "servo.toml")  # Imports are not what is measured.
    print(
        "design, tightening, verdict, goal_error, goal_time (s), CPU (s), planner witness (bytes)"
    )
    for name, tightening, changes in CASES:
        choices = {"planner.terminal": "lmi", "planner.tightening": tightening}
        start = time.process_time()
        result = certify.prove(MODELS / f"{name}.toml", set=choices | changes, refute=False)
        seconds, bounds = time.process_time() - start, result.outcome.bounds
        figures = [
            f"{float(bounds[n].value):.4g}" for n in ("goal_error", "goal_time") if n in bounds
        ]
        size = len(json.dumps(result.witness["planners"]))
        label = f"{name}, 100,000 steps away" if changes else name
        print(label, tightening, result.verdict, *figures, f"{seconds:.1f}", size, sep=", ")


if __name__ == "__main__":
    main()
