"""Writes regressions_format_2.pkl. Its output is never written again."""

import pickle
import warnings

import numpyro_lincon as lc
from tests.stored.make_07ec1c6 import HERE, WALK, frame, meaning

MODELS = {
    "splines": (
        "y ~ bs(x, df=6) + ns(z, df=3) + cc(month, df=4, period=12) + I(f + g) + (v | farm)",
        {"priors": {"bs(x, df=6)": WALK}, "weights": "losses"},
    ),
    "widened": ("answer ~ dose + versus(farm, wins) + arm", {"family": "binomial"}),
    "inequalities": (
        "end ~ x + z + increasing(level) + simplex('otu_*') + arm",
        {"family": "gamma", "constraints": ["x >= z >= -1", "arm[p] = arm[q]"]},
    ),
}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    fits = {}
    for name, (formula, options) in MODELS.items():
        model = lc.Regression(formula, frame(), **options)
        fit = lc.fit(0, model, num_chains=1, num_samples=6, min_ess=None, progress_bar=False)
        fits[name] = {"fit": pickle.dumps(fit), **meaning(fit)}
    (HERE / "regressions_format_2.pkl").write_bytes(pickle.dumps(fits))
