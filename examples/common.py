"""What the examples share: a fit with its diagnostics, and a plot of intervals."""

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import summary
from numpyro.infer import MCMC, NUTS

import numpyro_lincon as lc

numpyro.set_host_device_count(4)  # one per chain; this must come before JAX's first array


def fit(model, *args):
    """Four chains in adapted coordinates. Prints the diagnostics, and returns the draws."""
    pilot_key, chain_key = jax.random.split(jax.random.key(0))
    print("Fitting the coordinates, then sampling ...", flush=True)
    adapted = lc.adapt(pilot_key, model, *args)
    mcmc = MCMC(NUTS(adapted), num_warmup=1000, num_samples=1000, num_chains=4)
    mcmc.run(chain_key, *args)
    with np.errstate(invalid="ignore", divide="ignore"):  # a pinned coefficient has no R-hat
        sites = summary(mcmc.get_samples(group_by_chain=True)).values()
    r_hat, ess = (np.concatenate([np.ravel(s[key]) for s in sites]) for key in ("r_hat", "n_eff"))
    print(
        f"\ndivergences: {mcmc.get_extra_fields()['diverging'].sum()}, "
        f"largest R-hat: {np.nanmax(r_hat):.3f}, least ESS: {np.nanmin(ess):.0f}"
    )
    return jax.device_get(mcmc.get_samples())


def print_standouts(names, draws, level=0.9):
    """The coefficients whose central interval excludes 0."""
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    mean = draws.mean(0)
    found = [k for k in np.argsort(-abs(mean)) if low[k] > 0 or high[k] < 0]
    print(f"{len(found)} of {len(mean)} have a {level:.0%} interval that excludes 0:")
    for k in found:
        print(f"  {names[k]!s:28} {mean[k]:+7.2f}  [{low[k]:+.2f}, {high[k]:+.2f}]")


def plot_intervals(axes, names, draws, label, most=30):
    """Means with 50% and 90% intervals, for the `most` largest coefficients."""
    mean = draws.mean(0)
    shown = sorted(np.argsort(-abs(mean))[:most], key=mean.__getitem__)
    low, lower, upper, high = np.quantile(draws[:, shown], [0.05, 0.25, 0.75, 0.95], axis=0)
    rows, colours = np.arange(len(shown)), np.where((low > 0) | (high < 0), "C3", "C0")
    axes.axvline(0, color="0.6", linewidth=0.8)
    axes.hlines(rows, low, high, colours, linewidth=1)
    axes.hlines(rows, lower, upper, colours, linewidth=3)
    axes.scatter(mean[shown], rows, 14, "black", zorder=3)
    axes.set_yticks(rows, [str(names[k]) for k in shown], fontsize=8, parse_math=False)
    axes.set_xlabel(f"{label}\nmean, 50% and 90% intervals; red excludes 0", fontsize=8)


def save(figure, name):
    figure.savefig(name, dpi=130)
    print(f"Saved {name}")
