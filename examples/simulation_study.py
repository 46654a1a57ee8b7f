"""Seven ways to estimate 20 effects that sum to zero, on sparse and dense truths.

Each level is observed twice with unit noise. The three rivals are all horseshoes. Every method is
scored on its effects less their mean, which is all that the data identify beside the intercept.
"""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from matplotlib.figure import Figure

import numpyro_lincon as lc

K, REPEATS, TRUTHS = 20, 2, ("sparse", "dense")


def free_horseshoe(size):
    return lc.horseshoe("free", lc.linear(np.zeros((0, size))))


def reference_coding():
    return jnp.append(0.0, free_horseshoe(K - 1))


def last_is_minus_sum():
    free = free_horseshoe(K - 1)
    return jnp.append(free, -free.sum())


def soft_constraint():
    beta = free_horseshoe(K)
    numpyro.factor("sum", dist.Normal(0, 0.001 * K).log_prob(beta.sum()))
    return beta


CONSTRAINED = (lc.ridge, lc.hierarchical_ridge, lc.horseshoe, lc.regularized_horseshoe)
METHODS = {p.__name__.replace("_", " "): partial(p, "beta", lc.sum_to_zero(K)) for p in CONSTRAINED}
RIVALS = {
    "reference coding": reference_coding,
    "last = minus the sum": last_is_minus_sum,
    "soft constraint": soft_constraint,
}


def model(prior, y):
    intercept, beta = numpyro.sample("intercept", dist.Normal(0, 5)), prior()
    numpyro.deterministic("effect", beta - beta.mean())
    numpyro.sample(
        "y", dist.Normal(intercept + beta, numpyro.sample("sigma", dist.HalfNormal(2))), obs=y
    )


def summarize(draws):
    effect = draws["effect"].reshape(-1, K)
    return effect.mean(0), *jnp.quantile(effect, jnp.array([0.05, 0.95]), axis=0)


def simulate(replicates):
    """The sparse truth is 4, -2.5 and -1.5 at random places; the dense one is a centred normal."""
    rng = np.random.default_rng(0)
    sparse = rng.permuted(np.tile(np.pad([4, -2.5, -1.5], (0, K - 3)), (replicates, 1)), axis=1)
    dense = rng.normal(size=(replicates, K))
    truth = np.concatenate([sparse, dense - dense.mean(1, keepdims=True)])
    return truth, truth[:, None] + rng.normal(size=(len(truth), REPEATS, K))


def score(truth, mean, low, high):
    """RMSE, coverage and width, each with its Monte Carlo standard error over replicates."""
    each = np.mean([(mean - truth) ** 2, (low <= truth) & (truth <= high), high - low], -1)
    estimate, error = each.mean(1), each.std(1, ddof=1) / np.sqrt(len(truth))
    estimate[0] **= 0.5
    error[0] /= 2 * estimate[0]
    return estimate, error


def plot(scores):
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    names = list(dict.fromkeys(name for name, _ in scores))
    titles = "RMSE", "coverage of 90% intervals", "interval width"
    for j, axes in enumerate(figure.subplots(1, 3, sharey=True)):
        for shift, kind in zip((-0.12, 0.12), TRUTHS, strict=True):
            estimate, error = np.transpose([scores[name, kind] for name in names])[j]
            axes.errorbar(
                estimate, np.arange(len(names)) + shift, xerr=2 * error, fmt="o", ms=4, label=kind
            )
        axes.set(xlabel=titles[j], yticks=range(len(names)), yticklabels=names)
    figure.axes[1].axvline(0.9, color="0.6", linewidth=0.8)
    axes.invert_yaxis()
    axes.legend(title="truth")
    figure.suptitle("20 effects that sum to zero; bars are two Monte Carlo standard errors")
    figure.savefig("simulation_study.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="4 short replicates, as a check")
    replicates, draws = (4, 100) if parser.parse_args().quick else (200, 500)
    truth, y = simulate(replicates)
    scores = {}
    print("| Method | Truth | RMSE | Coverage | Width | Fits that diverged |\n" + "|---" * 6 + "|")
    for name, prior in {**METHODS, **RIVALS}.items():
        result = lc.batch_mcmc(
            jax.random.key(0),
            partial(model, prior),
            {"y": y},
            num_warmup=draws,
            num_samples=draws,
            adapt="dense" if prior is soft_constraint else True,  # its penalty couples all effects
            summarize=summarize,
        )
        for i, kind in enumerate(TRUTHS):
            rows = result.ok & (np.arange(len(y)) // replicates == i)
            scores[name, kind] = score(truth[rows], *(x[rows] for x in result.summary))
            cells = " | ".join(
                f"{x:.3f} ± {e:.3f}" for x, e in zip(*scores[name, kind], strict=True)
            )
            diverged = (result.diagnostics["divergences"][rows] > 0).sum()
            print(f"| {name} | {kind} | {cells} | {diverged} of {rows.sum()} |", flush=True)
    plot(scores)


if __name__ == "__main__":
    main()
