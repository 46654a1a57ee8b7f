"""Log-contrast regression: which parts of a composition go with a response?

The coefficients of the log counts sum to zero, so each sample's total does not matter. With no
file, the data are simulated, and taxon_03, taxon_04, taxon_17 and taxon_18 matter. Columns are
found in any letter case.
"""

import argparse
import sys

import numpy as np
from tables import Table, folded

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
    if not 0 < options.pseudocount < np.inf:
        parser.error("--pseudocount must be above 0")
    return options


def simulate(samples=150, parts=30):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(3, 1, (samples, parts)) + rng.normal(size=(samples, 1))))
    y = np.log(counts[:, [3, 4, 17, 18]] + 0.5) @ [1.0, -0.7, 0.5, -0.8] + rng.normal(size=samples)
    return y, {}, {f"taxon_{k:02}": counts[:, k] for k in range(parts)}


def read(options):
    """The response, and by name the covariates and the counts."""
    table = Table(options.csv, options.response)
    response = table.find(options.response)
    covariates = [table.find(name) for name in options.covariates]
    if response in covariates:
        raise ValueError(f"{response!r} is both the response and a covariate. Name it once.")
    named = {response, *covariates, *map(table.find, options.ignore)}
    rest = [name for name in table.columns if name not in named]
    parts = [name for name in rest if table.has_numbers(name)]
    if unused := sorted({*rest} - {*parts}):
        print(f"Note: these columns hold no numbers, and are not used: {unused}")
    if len(parts) < 2:
        raise ValueError(f"{options.csv} needs two columns of counts.")
    counts = {name: table.numbers(name, counts=True) for name in parts}
    if len(table.lines) > 2 and all(x[-1] == sum(x[:-1]) for x in counts.values()):
        raise ValueError(f"{options.csv}, line {table.lines[-1]} holds the totals. Remove it.")
    return table.numbers(response), {name: table.numbers(name) for name in covariates}, counts


def read_groups(options, parts):
    """The parts in each group."""
    table = Table(options.groups, options.group_column)
    group_of, groups = {}, {}
    names = next(iter(table.columns.values()))
    for part, group in zip(names, table.text(options.group_column), strict=True):
        if group_of.setdefault(folded(part), group) != group:
            raise ValueError(f"{options.groups} puts {part!r} in two groups. Keep one.")
    if missing := [part for part in parts if not group_of.get(folded(part))]:
        raise ValueError(f"{options.groups} gives no group for {missing[:8]}. Add them.")
    for part in parts:
        groups.setdefault(folded(group_of[folded(part)]), []).append(part)
    return list(groups.values())


def regression(response, y, covariates, counts, groups, pseudocount):
    """A formula is code, so each name from the file goes into it between backticks."""

    def joined(names, separator):
        if unsafe := [name for name in names if "`" in name]:
            raise ValueError(f"The columns {unsafe} have a backtick in their names. Rename them.")
        return separator.join(f"`{name}`" for name in names)

    contrast = f"composition({joined(counts, ', ')}, pseudocount={pseudocount})"
    return lc.Regression(
        f"{joined([response], '')} ~ {contrast} + {joined(covariates, ' + ') or 1}",
        {response: y, **covariates, **counts},
        priors={"composition": lc.regularized_horseshoe},
        constraints=[f"{joined(group, ' + ')} = 0" for group in groups],
    )


def main():
    options = parse_arguments()
    response = options.response or "y"
    try:
        y, covariates, counts = read(options) if options.csv else simulate()
        groups = read_groups(options, counts) if options.groups else []
        model = regression(response, y, covariates, counts, groups, options.pseudocount)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    print(
        f"{len(y)} samples, {len(counts)} parts in {len(groups) or 1} group(s), "
        f"{sum(map(sum, counts.values())):.0f} counts, mean response {np.mean(y):.4f}"
    )
    if options.check:
        return
    fit = lc.fit(0, model)
    print(fit)
    print(f"\nThe largest effects, as the change in {response} per log count:")
    effects = fit.summary("composition").items()
    for label, row in sorted(effects, key=lambda item: -abs(item[1].mean))[:8]:
        print(f"  {label:40} {row.mean:+.2f}  [{row.lower:+.2f}, {row.upper:+.2f}]")
    fit.plot("composition").savefig("log_contrast.png")


if __name__ == "__main__":
    main()
