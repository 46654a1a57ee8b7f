"""Models with many rows, and their posteriors by plain linear algebra."""

import itertools

import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.linalg
import scipy.sparse as sp

import numpyro_lincon as lc
from numpyro_lincon._inference.coordinates import Target, TracedModel
from numpyro_lincon._inference.sums import quick_targets

ROWS = 17_000


def table(seed=0, sizes=(70, 40)):
    """Crossed factors a and b, and c within a. The last level of a has one row, and b has an
    empty one."""
    rng = np.random.default_rng(seed)
    a = np.append(
        rng.choice(sizes[0] - 1, ROWS - 1, p=rng.dirichlet([2] * (sizes[0] - 1))), sizes[0] - 1
    )
    b = rng.integers(sizes[1] - 1, size=ROWS)
    columns = {"a": a, "b": b, "c": 3 * a + rng.integers(3, size=ROWS)}
    columns |= {"x": rng.normal(size=ROWS) + a / sizes[0], "w": rng.integers(1, 4, ROWS)}
    effects = rng.normal(0, 0.5, sizes[0])[a] + rng.normal(0, 0.3, sizes[1])[b]
    return columns | {"mean": 0.4 * columns["x"] + effects, "noise": rng.normal(size=ROWS)}


def targets(model, may_sweep=True):
    return quick_targets(TracedModel(model, (), {}), Target, may_sweep)


class NormalMixed:
    """y = intercept + slope x + terms, with sds sigma / sqrt(w). Every sd is standard log-normal.

    Args:
        terms: by name, the codes, the size, the column that it multiplies, and its kind.
    """

    def __init__(self, y, x, w, terms):
        self.y, self.x, self.w, self.terms = y, x, w, terms
        self.scales = ["sigma", *(f"{name}_sd" for name in terms)]
        self._bases = [np.eye(2)]
        columns = [sp.csr_array(np.column_stack([np.ones(ROWS), x]))]
        for codes, size, column, kind in terms.values():
            entries = np.broadcast_to(column, ROWS), (np.arange(ROWS), codes)
            columns.append(sp.csr_array(entries, (ROWS, size)))
            self._bases.append(scipy.linalg.helmert(size).T if kind == "zero sum" else np.eye(size))
        self.design, self._basis = sp.hstack(columns, "csr"), scipy.linalg.block_diag(*self._bases)
        self._gram = self._basis.T @ (self.design.T @ (self.design * w[:, None])) @ self._basis
        self._score = (w * y) @ self.design @ self._basis

    def __call__(self):
        sds = {name: numpyro.sample(name, dist.LogNormal()) for name in self.scales}
        fixed = numpyro.sample("fixed", dist.Normal(0, 2).expand([2]))
        mean = fixed[0] + fixed[1] * self.x
        for name, (codes, size, column, kind) in self.terms.items():
            sd = sds[f"{name}_sd"]
            if kind == "zero sum":
                effects = lc.ridge(name, lc.sum_to_zero(size), scale=sd, compensate=False)[codes]
            elif kind == "centred":
                effects = numpyro.sample(name, dist.Normal(0, sd).expand([size]))[codes]
            else:
                z = numpyro.sample(f"{name}_z", dist.Normal().expand([size]))
                numpyro.deterministic(name, sd * z)
                effects = sd * z[codes]
            mean = mean + effects * column
        numpyro.sample("y", dist.Normal(mean, sds["sigma"] / np.sqrt(self.w)), obs=self.y)

    def given(self, logs):
        """At these log sds: their potential, and the coefficients' means and variances."""
        sigma, *sds = np.exp(logs)
        prior = np.repeat([2.0, *sds], [basis.shape[1] for basis in self._bases])
        lower = np.linalg.cholesky(self._gram / sigma**2 + np.diag(prior**-2))
        root = scipy.linalg.solve_triangular(lower, self._basis.T, lower=True)
        free = scipy.linalg.cho_solve((lower, True), self._score / sigma**2)
        mean = self._basis @ free
        squares = (
            self.w @ (self.y - self.design @ mean) ** 2 / sigma**2 + ((free / prior) ** 2).sum()
        )
        potential = (
            (squares + logs @ logs) / 2 + ROWS * logs[0] + np.log(prior * lower.diagonal()).sum()
        )
        return potential, mean, (root**2).sum(0)

    def moments(self, log_draws):
        """The means and variances of log sds and coefficients, on a grid about the draws."""
        centre, root = log_draws.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(log_draws.T)))
        steps = itertools.product(np.linspace(-4.8, 4.8, 9), repeat=len(centre))
        grid = centre + np.array(list(steps)) @ root.T
        potentials, means, variances = map(np.array, zip(*map(self.given, grid), strict=True))
        weights = np.exp(potentials.min() - potentials)
        means, weights = np.hstack([grid, means]), weights / weights.sum()
        variances = np.hstack([0 * grid, variances]) + (means - weights @ means) ** 2
        return weights @ means, weights @ variances


def normal_mixed(name):
    d = table()
    y, w, noise = d["mean"] + d["noise"] / np.sqrt(d["w"]), d["w"], d["noise"]
    a, b = (d["a"], 70, 1.0), (d["b"], 40, 1.0)
    terms = {
        "one": {"a": (*a, "zero sum")},
        "one free": {"a": (*a, "non-centred")},
        "crossed": {"a": (*a, "zero sum"), "b": (*b, "centred")},
        "no spread": {"a": (*a, "non-centred"), "b": (d["b"][::-1], 40, 1.0, "zero sum")},
        "nested": {"a": (*a, "zero sum"), "c": (d["c"], 210, 1.0, "centred")},
        "in few": {"a": (*a, "zero sum"), "c": (d["a"] // 5, 14, 1.0, "centred")},
        "slopes": {"a": (*a, "zero sum"), "s": (d["a"], 70, d["x"], "non-centred")},
        "sharp": {"a": (*a, "zero sum"), "b": (*b, "zero sum")},
    }[name]
    y = d["mean"] + 1e-4 * noise / np.sqrt(w) if name == "sharp" else y
    return NormalMixed(y, d["x"], w, terms)
