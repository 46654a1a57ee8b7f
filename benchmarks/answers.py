"""Time poststratification as the table grows, and measure its memory.

python benchmarks/answers.py [rows]
"""

import pickle
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import in_new_process, peak_megabytes, print_versions

import numpyro_lincon as lc

FORMULA = "y ~ x + education + (1 | age) + (1 | area)"


def people(count, areas, seed):
    """No two rows are equal, so none are merged."""
    rng = np.random.default_rng(seed)
    return {
        "x": rng.normal(size=count),
        "education": rng.choice(list("abcde"), count),
        "age": rng.integers(8, size=count),
        "area": rng.integers(areas, size=count),
        "weight": rng.uniform(1, 100, count),
    }


def measure(path, rows, areas):
    fit, table = pickle.loads(Path(path).read_bytes()), people(rows, areas, seed=1)
    start = time.perf_counter()
    fit.average(table, by="education", weights="weight")
    print(time.perf_counter() - start, peak_megabytes())


def main(rows):
    print_versions()
    survey = people(1000, 50, seed=0)
    survey["y"] = survey["x"] + np.sin(survey["area"]) > np.random.default_rng(2).logistic(
        size=1000
    )
    fit = lc.fit(0, lc.Regression(FORMULA, survey, family="binomial"), min_ess=None)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fit.pkl"
        path.write_bytes(pickle.dumps(fit))
        print("4,000 draws. The survey saw 50 areas.")
        for areas in (60, rows):
            runs = {count: in_new_process(path, count, areas) for count in (rows // 10, rows)}
            for count, (seconds, megabytes) in runs.items():
                print(
                    f"{count:>9,} rows in {areas:>7,} areas: {seconds:5.1f} s, {megabytes:,.0f} MB"
                )
            print(
                f"Ten times the rows take {runs[rows][0] / runs[rows // 10][0]:.1f} times as long."
            )


if __name__ == "__main__":
    if len(sys.argv) == 4:
        measure(sys.argv[1], *map(int, sys.argv[2:]))
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 100_000)
