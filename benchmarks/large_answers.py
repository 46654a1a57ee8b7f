"""Time a fit's answers beside the fit, on a million distinct rows.

python benchmarks/large_answers.py gaussian|binomial
"""

import pickle
import sys
import time

from formulas import MILLION, simulated_rows
from timing import peak_megabytes, print_versions

import numpyro_lincon as lc


def timed(label, work):
    start = time.perf_counter()
    result = work()
    print(f"{label:12} {time.perf_counter() - start:6.1f} s, peak {peak_megabytes():,.0f} MB")
    return result


def main(family):
    print_versions()
    table = simulated_rows(family)
    model = timed("model", lambda: lc.Regression(MILLION, table, family=family))
    fit = timed("fit", lambda: lc.fit(0, model, progress_bar=False))
    timed("print", lambda: str(fit))
    timed("pickle", lambda: pickle.loads(pickle.dumps(fit)))
    timed("effect of a", lambda: fit.effect("a"))
    timed("effect of x", lambda: fit.effect("x"))
    timed("average", lambda: fit.average(table, by="a"))
    timed("by group", lambda: fit.average(table, by="g"))
    timed("slope", lambda: fit.slope("x"))
    timed("r2", fit.r2)


if __name__ == "__main__":
    main(sys.argv[1])
