"""Whole-process time and memory: against the baseline, and at ten times the usual sizes.

python benchmarks/speed.py
"""

import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
MODELS = HERE.parent / "models"
CERTIFY = str(Path(sys.executable).with_name("certify"))
HESS = str(MODELS / "hess.toml")


def measure(command):
    """Wall seconds and peak megabytes of one run, which must succeed."""
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"exit {process.returncode} from {' '.join(command)}")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def table(commands, rounds):
    """The commands take turns, so that all meet the same machine. The first round is a warm-up."""
    runs = [[measure(command) for command in commands.values()] for _ in range(rounds + 1)][1:]
    medians = {}
    for name, results in zip(commands, zip(*runs, strict=True), strict=True):
        medians[name] = statistics.median(seconds for seconds, _ in results)
        print(f"{name:42}{medians[name]:7.2f} s {max(size for _, size in results):6.0f} MB")
    return medians


def chain(folder, masses):
    """A design: masses on springs in a row, the first one pushed."""
    lines = ["[dynamics]"]
    for i in range(masses):
        pulls = "".join(f" + x{j}" for j in (i - 1, i + 1) if 0 <= j < masses)
        lines += [f'x{i} = "v{i}"', f'v{i} = "-3*x{i} - v{i}{pulls}{" + w" * (i == 0)}"']
    lines += ["[disturbances]", "w = [-1, 1]", "[initial]"]
    lines += [f"{name}{i} = 0" for i in range(masses) for name in "xv"]
    path = folder / f"chain{masses}.toml"
    path.write_text("\n".join([*lines, "[limits]", "x0 = [-1.2, 1.2]"]))
    return str(path)


def load(folder, rows):
    """A load file of one sample a second."""
    path = folder / f"load{rows}.csv"
    path.write_text(
        "time [s],current [A]\n" + "".join(f"{t},{math.sin(t):.4f}\n" for t in range(rows))
    )
    return str(path)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prove = [CERTIFY, "prove", "--out", name]
        seconds = table(
            {
                "baseline": [sys.executable, str(HERE / "baseline.py")],
                "prove": [*prove, HESS],
                "prove --no-pdf": [*prove, "--no-pdf", HESS],
                "check": [CERTIFY, "check", str(folder / "certificate.json")],
                "--help": [CERTIFY, "--help"],
            },
            rounds=7,
        )
        for command, target in (("prove --no-pdf", 1.5), ("check", 1.0)):
            ratio = seconds[command] / seconds["baseline"]
            print(f"{command}: {ratio:.2f} of the baseline; the target is {target}")
        print()
        prove.append("--no-pdf")
        simulate = [CERTIFY, "simulate", "--out", name, HESS, "--load"]
        table(
            {
                "microgrid, goal 700 steps away": [*prove, str(MODELS / "hess-microgrid.toml")],
                "goal 100,000 steps away": [
                    *prove,
                    HESS,
                    "--set=E_B_goal=75000",
                    "--set=E_B_max=1e5",
                ],
                "horizon 200": [*prove, HESS, "--set=N=200"],
                "C_bus ± 20%": [*prove, HESS, "--set=C_bus=1 F ± 20%"],
                **{f"single loop of {2 * n} states": [*prove, chain(folder, n)] for n in (1, 10)},
                **{f"load file of {n} rows": [*simulate, load(folder, n)] for n in (600, 6000)},
            },
            rounds=1,
        )


if __name__ == "__main__":
    main()
