"""Race rstanarm from the call to the result: python benchmarks/peers/rstanarm_race.py [name ...]

It needs `Rscript` on the path, with rstanarm; conda-forge has `r-rstanarm`. Both sides run four
chains of 1,000 draws at their defaults, on all cores, in a new process for each fit. They take
turns, and each time is the median over the seeds. Set SEEDS=1 for a quick run.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent.parent))
from tests.regression.textbook import write_tables  # noqa: E402

NAMES = [
    "tooth",
    "salaries",
    "quine",
    "cbpp",
    "radon",
    "sleep",
    "contraception",
    "aggression",
    "nests",
    "trees",
    "food",
    "motorcycle",
]


def last_line(*command):
    done = subprocess.run([*map(str, command)], check=True, capture_output=True, text=True)
    return [float(word) for word in done.stdout.strip().splitlines()[-1].split()]


def race(name, folder):
    ours, theirs, cores = [], [], min(os.cpu_count(), 4)
    for seed in range(1, 1 + int(os.environ.get("SEEDS", 3))):
        ours.append(
            last_line(sys.executable, HERE.parent / "formulas.py", "alone", "formula", name, seed)
        )
        theirs.append(
            last_line("Rscript", HERE / "rstanarm.R", name, folder / f"{name}.csv", seed, cores)
        )
    (seconds, _, ess, _), (their_seconds, their_ess, _) = np.median(ours, 0), np.median(theirs, 0)
    print(
        f"{name:14} {seconds:6.1f} s (ESS {ess:5,.0f}, converged {sum(x[1] for x in ours):.0f} of "
        f"{len(ours)})  rstanarm {their_seconds:6.1f} s (ESS {their_ess:5,.0f}, divergences "
        f"{sum(x[2] for x in theirs):.0f})  ratio {seconds / their_seconds:.2f}",
        flush=True,
    )
    return seconds / their_seconds


if __name__ == "__main__":
    names = sys.argv[1:] or NAMES
    if unknown := [name for name in names if name not in NAMES]:
        sys.exit(f"There is no race for {unknown}. Choose among {NAMES}.")
    with tempfile.TemporaryDirectory() as folder:
        write_tables(folder, names)
        ratios = [race(name, Path(folder)) for name in names]
    print(f"Geometric mean of the ratios: {np.exp(np.mean(np.log(ratios))):.2f}")
