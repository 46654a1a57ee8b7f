"""Log-contrast regression: which parts of a composition go with a response?

The coefficients of the log counts sum to zero, so each sample's total does not matter. With no
file, the data are simulated, and taxon_03, taxon_04, taxon_17 and taxon_18 matter.
"""

import argparse
import sys

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from tables import Table

import numpyro_lincon as lc


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("csv", nargs="?", help="one row per sample; columns not named below hold counts")
    add("--response", help="the column to explain")
    add("--covariates", nargs="+", default=[], help="other numeric predictors")
    add("--ignore", nargs="+", default=[], help="columns to leave out, such as a numeric id")
    add("--groups", help="a CSV whose first column names the parts; each group then sums to zero")
    add("--group-column", help="the column of that file that holds each part's group")
    add("--pseudocount", type=float, default=0.5, help="added to each count (default 0.5)")
    add("--check", action="store_true", help="describe the data, and stop before fitting")
    options = parser.parse_args()
    if bool(options.csv) != bool(options.response):
        parser.error("give a file and --response together")
    if bool(options.groups) != bool(options.group_column):
        parser.error("give --groups and --group-column together")
    if not options.pseudocount > 0:
        parser.error("--pseudocount must be above 0")
    return options


def simulate(samples=150, parts=30):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(3, 1, (samples, parts)) + rng.normal(size=(samples, 1))))
    y = np.log(counts[:, [3, 4, 17, 18]] + 0.5) @ [1.0, -0.7, 0.5, -0.8] + rng.normal(size=samples)
    return [f"taxon_{k:02}" for k in range(parts)], counts, np.zeros((samples, 0)), y


def read(options):
    table = Table(options.csv, options.response)
    for name in options.ignore:
        table.text(name)
    rest = [
        n
        for n in table.columns
        if n not in (options.response, *options.covariates, *options.ignore)
    ]
    names = [name for name in rest if table.has_numbers(name)]
    if len(names) < len(rest):
        print(
            f"Note: these columns hold no numbers, and are not used: {sorted({*rest} - {*names})}"
        )
    y = np.array(table.numbers(options.response))
    if len(names) < 2 or not y.std():
        raise ValueError(f"{options.csv} needs two columns of counts and a response that varies.")
    counts = np.transpose([table.numbers(name, counts=True) for name in names])
    covariates = np.reshape([table.numbers(name) for name in options.covariates], (-1, len(y))).T
    return names, counts, covariates, y


def read_groups(options, names):
    table = Table(options.groups, options.group_column)
    group_of = {}
    for part, group in zip(
        next(iter(table.columns.values())), table.text(options.group_column), strict=True
    ):
        if group_of.setdefault(part, group) != group:
            raise ValueError(f"{options.groups} puts {part!r} in two groups. Keep one.")
    missing = [name for name in names if not group_of.get(name)]
    if missing:
        raise ValueError(f"{options.groups} gives no group for {missing[:8]}. Add them.")
    return [group_of[name] for name in names]


def model(constraint, logs, covariates, y=None):
    sigma = numpyro.sample("sigma", dist.HalfNormal(1))
    mean = numpyro.sample("intercept", dist.Normal(0, 1))
    if covariates.size:
        mean += covariates @ numpyro.sample(
            "gamma", dist.Normal(0, 1).expand(covariates.shape[1:]).to_event(1)
        )
    beta = lc.regularized_horseshoe("beta", constraint, global_scale=0.1, slab_scale=1.0)
    numpyro.sample("y", dist.Normal(mean + logs @ beta, sigma), obs=y)


def standardize(x):
    return (x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1)


def main():
    options = parse_arguments()
    try:
        names, counts, covariates, y = read(options) if options.csv else simulate()
        groups = read_groups(options, names) if options.groups else None
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    # One row for each group, whose columns give the coefficients their names.
    membership = pd.get_dummies(pd.Series(groups or 0, names), dtype=float).T.sort_index(axis=1)
    constraint, counts = lc.linear(membership), pd.DataFrame(counts, columns=names)
    print(
        f"{len(y)} samples, {len(names)} parts in {constraint.rank} group(s), "
        f"{counts.to_numpy().sum():.0f} counts, mean response {y.mean():.4f}"
    )
    if options.check:
        return
    logs = np.log(counts[membership.columns].to_numpy() + options.pseudocount)
    fit = lc.fit(0, model, constraint, logs - logs.mean(0), standardize(covariates), standardize(y))
    print(fit)
    print(f"\nThe largest effects, as the change in {options.response or 'y'} per log count:")
    for label, row in sorted(fit.summary("beta").items(), key=lambda item: -abs(item[1].mean))[:8]:
        mean, lower, upper = y.std() * np.array([row.mean, row.lower, row.upper])
        print(f"  {label:32} {mean:+.2f}  [{lower:+.2f}, {upper:+.2f}]")
    fit.plot("beta").savefig("log_contrast.png")


if __name__ == "__main__":
    main()
