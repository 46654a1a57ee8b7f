"""Writes fits_format_2.pkl. It was run for version 0.2.0, and its output is never written again."""

import pickle
from pathlib import Path

import numpy as np
from make_fit_54512bc import SOIL, Y, model

import numpyro_lincon as lc

DATA = {
    "y": Y,
    "x": np.linspace(1, 4, 12),
    "soil": ["clay", "loam", "sand"] * 4,
    "sown": ["early"] * 5 + ["late"] * 7,
    "farm": [1, 1, 2, 2, 3, 3, 4, 4, 1, 2, 3, 4],
}
FORMULA = "y ~ log(x) + soil + sown + (x | farm)"

if __name__ == "__main__":
    options = {"num_chains": 2, "num_samples": 20, "min_ess": None}
    formula = lc.fit(0, lc.Regression(FORMULA, DATA, priors={"soil": lc.horseshoe}), **options)
    stored = {
        "written": lc.fit(0, model, SOIL, y=Y, **options),
        "formula": formula,
        "differences": formula.effect("soil").differences(),
    }
    (Path(__file__).parent / "fits_format_2.pkl").write_bytes(pickle.dumps(stored))
