"""Eight ways to estimate 20 effects that sum to zero, on five kinds of truth.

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

K, REPEATS = 20, 2

# The effects that are not 0 before centring. The dense truth is standard normal instead.
SPARSE = {
    "one outlier": [5],
    "three up": [4, 3, 2],
    "balanced pairs": [4, -4, 2, -2],
    "one against two": [4, -2.5, -1.5],
}
TRUTHS = [*SPARSE, "dense"]
MEASURES = "RMSE", "Coverage of 90% intervals", "Interval width"


def constrained(prior, size, **options):
    return prior("beta", lc.sum_to_zero(size), **options)


def free_horseshoe(size):
    return lc.horseshoe("free", lc.linear(np.zeros((0, size))))


def reference_coding(size):
    return jnp.append(0.0, free_horseshoe(size - 1))


def last_is_minus_sum(size):
    free = free_horseshoe(size - 1)
    return jnp.append(free, -free.sum())


def soft_constraint(size):
    beta = free_horseshoe(size)
    numpyro.factor("sum", dist.Normal(0, 0.001 * size).log_prob(beta.sum()))
    return beta


METHODS = {
    "ridge": partial(constrained, lc.ridge),
    "hierarchical ridge": partial(constrained, lc.hierarchical_ridge),
    "horseshoe": partial(constrained, lc.horseshoe),
    "projected horseshoe": partial(constrained, lc.horseshoe, impose="project"),
    "regularized horseshoe": partial(constrained, lc.regularized_horseshoe),
    "reference coding": reference_coding,
    "last = minus the sum": last_is_minus_sum,
    "soft constraint": soft_constraint,
}


def model(prior, y):
    intercept, beta = numpyro.sample("intercept", dist.Normal(0, 5)), prior(y.shape[-1])
    numpyro.deterministic("effect", beta - beta.mean())
    numpyro.sample(
        "y", dist.Normal(intercept + beta, numpyro.sample("sigma", dist.HalfNormal(2))), obs=y
    )


def summarize(draws):
    effect = jnp.concatenate(draws["effect"])
    return effect.mean(0), *jnp.quantile(effect, jnp.array([0.05, 0.95]), axis=0)


def simulate(size, replicates):
    """Each kind of truth in turn, with its effects at random places, and the observations."""
    rng = np.random.default_rng(0)
    sparse = np.repeat([np.pad(x, (0, size - len(x))) for x in SPARSE.values()], replicates, 0)
    truth = np.concatenate([rng.permuted(sparse, axis=1), rng.normal(size=(replicates, size))])
    truth -= truth.mean(1, keepdims=True)
    return truth, truth[:, None] + rng.normal(size=(len(truth), REPEATS, size))


def score(truth, mean, low, high):
    """RMSE, coverage and width, each with its Monte Carlo standard error over replicates."""
    each = np.mean([(mean - truth) ** 2, (low <= truth) & (truth <= high), high - low], -1)
    estimate, error = each.mean(1), each.std(1, ddof=1) / np.sqrt(len(truth))
    estimate[0] **= 0.5
    error[0] /= 2 * estimate[0]
    return estimate, error


def study(replicates, draws):
    """For each method, `score` by truth. Also prints the tables."""
    truth, y = simulate(K, replicates)
    scores, diverged = {}, {}
    for name, prior in METHODS.items():
        result = lc.batch_mcmc(
            jax.random.key(0),
            partial(model, prior),
            {"y": y},
            num_warmup=draws,
            num_samples=draws,
            adapt="dense" if name == "soft constraint" else True,  # its penalty couples all effects
            summarize=summarize,
        )
        kinds = [result.ok & (np.arange(len(y)) // replicates == i) for i in range(len(TRUTHS))]
        scores[name] = np.array([score(truth[k], *(x[k] for x in result.summary)) for k in kinds])
        has_diverged = result.diagnostics["divergences"] > 0
        diverged[name] = [f"{has_diverged[k].sum()} of {k.sum()}" for k in kinds]
    for j, measure in enumerate(MEASURES):
        cells = {n: [f"{x:.3f} ± {e:.3f}" for x, e in s[..., j]] for n, s in scores.items()}
        print_table(measure, cells)
    print_table("Fits that diverged", diverged)
    return scores


def print_table(title, rows):
    print(f"\n| {title} | {' | '.join(TRUTHS)} |\n" + "|---" * (len(TRUTHS) + 1) + "|")
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def plot(scores):
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    places = np.arange(len(scores))
    for j, axes in enumerate(figure.subplots(1, 3, sharey=True)):
        for i, kind in enumerate(TRUTHS):
            estimate, error = np.transpose([found[i, :, j] for found in scores.values()])
            axes.errorbar(
                estimate, places + 0.14 * (i - 2), xerr=2 * error, fmt="o", ms=4, label=kind
            )
        axes.set(xlabel=MEASURES[j], yticks=places, yticklabels=list(scores))
    figure.axes[1].axvline(0.9, color="0.6", linewidth=0.8)
    axes.invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(TRUTHS))
    figure.suptitle("20 effects that sum to zero; bars are two Monte Carlo standard errors")
    figure.savefig("simulation_study.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 short replicates, as a check")
    replicates, draws = (2, 100) if parser.parse_args().quick else (100, 500)
    plot(study(replicates, draws))


if __name__ == "__main__":
    main()
