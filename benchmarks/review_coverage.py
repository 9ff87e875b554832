"""How much of the truly safe gain plane `certify review` proves, and how fast.

    python benchmarks/review_coverage.py [OPTION OF REVIEW]...

The truth shares no code with the package. In models/hess.toml the reference rests at V_nom, so the
voltage error obeys z̈ + k₂ż + k₁z = w with |w| ≤ 3, |z(0)| ≤ 0.3 and ż(0) = 0. With g its impulse
response, the worst n-th derivative at time t is 0.3·|free response| + 3·∫₀ᵗ |g⁽ⁿ⁾|. The load adds
5.5 A to I_S and 25 A/s to u_S, and the battery, sent to 1.5 A at once, adds its current and its
input. Admissible trajectories reach all of these, so no truly safe gains are counted as unsafe.
"""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

DESIGN = Path(__file__).parent.parent / "models" / "hess.toml"
K1, K2, GRID = (200, 1500), (10, 90), 130
TIMES = np.linspace(0, 3, 3001)


def true_margins(k1, k2):
    """The share of each allowance that the worst trajectory leaves."""
    gap = np.sqrt(complex(k2**2 - 4 * k1)) or 1e-4
    a, b = (gap - k2) / 2, (-gap - k2) / 2
    slow, fast = np.exp(a * TIMES), np.exp(b * TIMES)
    g = [((a**n * slow - b**n * fast) / gap).real for n in range(3)]
    free = [g[1] + k2 * g[0], k1 * g[0], k1 * g[1]]
    areas = [np.cumsum([0, *(abs(x[1:]) + abs(x[:-1]))]) * TIMES[1] / 2 for x in g]
    z = [0.3 * abs(start) + 3 * area for start, area in zip(free, areas, strict=True)]
    lag = np.exp(-25 * TIMES)
    return {
        "settling": 1 - z[0][TIMES >= 0.5].max() / 0.0133,
        "I_S": 1 - (z[1] + 5.5 + 1.5 * (1 - lag)).max() / 12,
        # u_S = z̈ − w − ḋ − u_B, so w acts only through the loop.
        "u_S": 1 - (z[2] + 25 + 37.5 * lag).max() / 720,
    }


def is_safe(k1, k2):
    return min(true_margins(k1, k2).values()) >= 0


def main():
    vary = ["--vary", "k1={}:{}".format(*K1), "--vary", "k2={}:{}".format(*K2)]
    with TemporaryDirectory() as out:
        command = ["-m", "certify", "review", DESIGN, *vary, "--out", out, "--json", *sys.argv[1:]]
        began = time.monotonic()
        run = subprocess.run([sys.executable, *command], stdout=subprocess.PIPE, check=True)
        seconds = time.monotonic() - began
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    review = json.loads(run.stdout)
    print(f"wall time {seconds:.0f} s, CPU time {usage.ru_utime + usage.ru_stime:.0f} s")

    centres = [low + (np.arange(GRID) + 0.5) * (high - low) / GRID for low, high in (K1, K2)]
    k1, k2 = np.meshgrid(*centres)
    safe = np.vectorize(is_safe)(k1, k2)
    print(f"truly safe: {safe.mean():.1%} of the map, on a grid of {GRID} × {GRID}")
    faults = 0
    for verdict in ("proved", "violated", "unproved"):
        boxes = [box for box in review["boxes"] if box["verdict"] == verdict]
        inside = np.zeros_like(safe)
        for box in boxes:
            (left, right), (low, high) = box["ranges"]["k1"], box["ranges"]["k2"]
            inside |= (left <= k1) & (k1 < right) & (low <= k2) & (k2 < high)
            if verdict == "proved":
                faults += not all(is_safe(x, y) for x in (left, right) for y in (low, high))
            if verdict == "violated":
                faults += is_safe(**box["point"])
        faults += (inside & ~safe).sum() if verdict == "proved" else 0
        shares = (inside[part].mean() for part in (safe, ~safe))
        print(
            "{}: {} boxes, {:.1%} of the safe area, {:.1%} of the rest".format(
                verdict, len(boxes), *shares
            )
        )
    print(f"false claims: {faults}")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
