"""Whatever surrounds a constrained site, the joint density is the one that the user wrote.

Each entry point is evaluated alone at two points, which test_priors.py and test_correlated.py hold
to the definitions. Each surrounding then says in NumPy what the joint density must be.
"""

from contextlib import nullcontext
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.contrib import funsor
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import linalg, stats

import numpyro_lincon as lc
from tests.helpers import KEY, trace
from tests.priors.test_priors import PRIORS, slow_except

pytestmark = pytest.mark.usefixtures("x64")

C, PATH = lc.sum_to_zero(3), lc.Graph.from_edges([(0, 1), (1, 2)], 3)
Y, FIXED = np.array([0.5, -1.0, 0.2]), np.array([1.0, -3.0, 2.0])
# The sites that a value of beta determines, given the others.
STANDARD_NORMALS = "beta_base", "beta_theta", "beta_column0_base", "beta_column1_base"
WEIGHTS, KEPT = np.array([0.25, 2.0]), np.array([True, False])


def tau():
    return numpyro.sample("beta_tau", dist.LogNormal())


def constrained_event():
    scale = tau()[..., None] * np.ones(3)
    return numpyro.sample("beta", dist.Normal(0, scale).to_event(1))


def direct():
    return numpyro.sample("beta", lc.ConstrainedNormal(C, 0.0, tau()[..., None]))


# A new prior joins through PRIORS. Any other new entry point needs one row here.
ENTRIES = {name: partial(prior, "beta", C) for name, (prior, _, _) in PRIORS.items()} | {
    "centered": partial(lc.horseshoe, "beta", C, method="centered"),
    "cholesky": partial(lc.horseshoe, "beta", C, method="cholesky"),
    "icar": lambda: lc.icar("beta", PATH, scale=tau()),
    "random_walk": lambda: lc.random_walk("beta", 3, scale=tau()),
    "bym2": partial(lc.bym2, "beta", PATH),
    "constrain": lc.constrain(constrained_event, {"beta": C}),
    "project": partial(lc.horseshoe, "beta", C, impose="project"),
    "weighted project": partial(
        lc.lasso, "beta", lc.sum_to_zero(3, weights=[5, 3, 2]), impose="project"
    ),
    "constrain project": lc.constrain(constrained_event, {"beta": C}, impose="project"),
    "correlated_ridge": lambda: lc.correlated_ridge("beta", C, 2) @ np.array([1.0, 0.5]),
    "SubspaceReparam": handlers.reparam(direct, {"beta": lc.SubspaceReparam()}),
}
GRID = slow_except(ENTRIES, *ENTRIES.keys() - {"weighted project", "constrain project"})


class Alone(NamedTuple):
    """An entry point at two points, along the first axis of every array."""

    latents: dict
    log_prior: np.ndarray
    beta: np.ndarray  # What the entry point returns, with one value for each of Y.
    recorded: np.ndarray  # Its site's value, which may have more axes.

    def at(self, i, prefix=""):
        return {prefix + name: x[i] for name, x in self.latents.items()}


def latents_of(sites):
    return {
        n: s["value"] for n, s in sites.items() if s["type"] == "sample" and not s["is_observed"]
    }


@cache
def alone(entry):
    traces = [trace(ENTRIES[entry], seed=seed) for seed in (1, 2)]
    points = [latents_of(sites) for sites in traces]
    log_prior = [log_density(ENTRIES[entry], (), {}, point)[0] for point in points]
    beta = [handlers.substitute(ENTRIES[entry], point)() for point in points]
    recorded = np.stack([sites["beta"]["value"] for sites in traces])
    latents = jax.tree.map(lambda *x: jnp.stack(x), *points)
    return Alone(latents, np.array(log_prior), np.stack(beta), recorded)


def observe(beta):
    numpyro.sample("y", dist.Normal(beta, 1.0).to_event(1), obs=Y)


def fit_of(beta):
    return stats.norm(beta).logpdf(Y).sum(-1)


class Cell(NamedTuple):
    model: object
    point: dict
    expected: float
    weight: object = 1.0  # What multiplies the prior of each copy.
    plate_scale: float = 1.0
    site: str = "beta"


def once_under(handler, weight):
    def cell(term, a):
        def model():
            with handler():
                beta = term()
            observe(beta)

        return Cell(model, a.at(0), weight * a.log_prior[0] + fit_of(a.beta[0]), weight)

    return cell


def twice_under(handler, weight):
    def cell(term, a):
        def model():
            with numpyro.plate("copies", 2):
                with handler():
                    beta = term()
                observe(beta)

        return Cell(model, a.latents, (weight * a.log_prior + fit_of(a.beta)).sum(), weight)

    return cell


def subsampled(term, a):
    def model():
        with numpyro.plate("copies", 6, subsample_size=2):
            observe(term())

    point = {**a.latents, "copies": jnp.array([4, 1])}
    return Cell(model, point, 3 * (a.log_prior + fit_of(a.beta)).sum(), plate_scale=3.0)


def missing_observations(term, a):
    def model():
        beta = term()
        with numpyro.plate("rows", 3):
            numpyro.sample("y", dist.Normal(beta, 1.0), obs=Y * [1, np.nan, 1], obs_mask=Y > 0)

    return Cell(model, {**a.at(0), "y_unobserved": Y}, a.log_prior[0] + fit_of(a.beta[0]))


def enumerated(term, a):
    def model():
        beta = term()
        with numpyro.plate("rows", 3):
            z = numpyro.sample("z", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
            numpyro.sample("y", dist.Normal(beta + z, 1.0), obs=Y)

    mixture = 0.7 * stats.norm(a.beta[0]).pdf(Y) + 0.3 * stats.norm(a.beta[0] + 1).pdf(Y)
    return Cell(model, a.at(0), a.log_prior[0] + np.log(mixture).sum())


def scoped(term, a):
    model = handlers.scope(lambda: observe(term()), "a")
    return Cell(model, a.at(0, "a/"), a.log_prior[0] + fit_of(a.beta[0]), site="a/beta")


def blocked(term, a):
    hidden = handlers.block(handlers.substitute(term, a.at(0)))
    return Cell(lambda: observe(hidden()), {}, fit_of(a.beta[0]), site=None)


def substituted(term, a):
    """The coefficients are given in place of the site that stands for them."""
    point = {n: x for n, x in a.at(0).items() if n not in ("beta", *STANDARD_NORMALS)}
    model = handlers.substitute(lambda: observe(term()), {"beta": a.recorded[0]})
    return Cell(model, point, a.log_prior[0] + fit_of(a.beta[0]))


def scanned(term, a):
    def model():
        with handlers.scale(scale=0.5):
            scan(lambda carry, _: (carry, observe(term())), None, None, length=2)

    return Cell(model, a.latents, 0.5 * (a.log_prior + fit_of(a.beta)).sum(), site=None)


SURROUNDINGS = {
    "nothing": once_under(nullcontext, 1.0),
    "scale": once_under(partial(handlers.scale, scale=0.25), 0.25),
    "wider scale": once_under(partial(handlers.scale, scale=WEIGHTS), WEIGHTS.sum()),
    "mask": once_under(partial(handlers.mask, mask=False), 0.0),
    "scale by copy": twice_under(partial(handlers.scale, scale=WEIGHTS), WEIGHTS),
    "mask by copy": twice_under(partial(handlers.mask, mask=KEPT), KEPT),
    "subsampling": subsampled,
    "obs_mask": missing_observations,
    "enumeration": enumerated,
    "scope": scoped,
    "block": blocked,
    "substitute": substituted,
    "scan": scanned,
}


def joint(model, point, surrounding="nothing"):
    if surrounding == "enumeration":
        return funsor.log_density(funsor.enum(model, -2), (), {}, point)[0]
    return log_density(handlers.seed(model, 0), (), {}, point)[0]


@pytest.mark.parametrize("surrounding", SURROUNDINGS)
@pytest.mark.parametrize("entry", GRID)
def test_the_joint_density(entry, surrounding):
    cell = SURROUNDINGS[surrounding](ENTRIES[entry], alone(entry))
    np.testing.assert_allclose(joint(cell.model, cell.point, surrounding), cell.expected, 1e-9)


def conditional_density(entry, point, value):
    """The density of `value` given the scales, from the Jacobian of the map that draws it."""
    last = [name for name in point if name in ("beta", "beta_free_base", *STANDARD_NORMALS)]
    others = {name: x for name, x in point.items() if name not in last}
    sites = trace(handlers.substitute(ENTRIES[entry], point))
    total = sum(sites[name]["fn"].log_prob(x).sum() for name, x in others.items())
    if last == ["beta"]:
        return total + sites["beta"]["fn"].log_prob(value), others
    z, unravel = ravel_pytree({name: point[name] for name in last})

    def beta(z):
        sites = trace(handlers.substitute(ENTRIES[entry], {**others, **unravel(z)}))
        return np.ravel(sites["beta"]["value"])

    origin = beta(np.zeros(len(z)))
    columns = np.stack([beta(unit) - origin for unit in np.eye(len(z))], 1)
    z, _, rank, stretches = linalg.lstsq(columns, value.ravel() - origin, 1e-10)
    total += sum(sites[name]["fn"].log_prob(x) for name, x in unravel(z).items())
    # Directions that the map does not see are standard normal, and are integrated out.
    unseen = (len(z) - rank) * stats.norm.logpdf(0)
    return total - unseen - np.log(stretches[:rank]).sum(), others


@pytest.mark.parametrize("entry", [*GRID, "adapt"])
def test_condition_and_do(entry):
    term = ENTRIES.get(entry) or lc.adapt(KEY, ENTRIES["lasso"], information={"beta": (2.0, Y)})
    entry = entry if entry in ENTRIES else "lasso"
    value, beta = alone(entry).recorded[1], alone(entry).beta[1]
    log_prior, others = conditional_density(entry, alone(entry).at(0), value)
    conditioned = handlers.condition(lambda: observe(term()), {"beta": value})
    np.testing.assert_allclose(joint(conditioned, others), log_prior + fit_of(beta), 1e-9)
    # As for any site, `do` keeps the latent and gives the rest of the model the new value.
    intervened = handlers.do(lambda: observe(term()), {"beta": 2 * value})
    found = joint(intervened, {**others, "beta": value})
    np.testing.assert_allclose(found, log_prior + fit_of(2 * beta), 1e-9)


@pytest.mark.parametrize(
    "surrounding", sorted(SURROUNDINGS.keys() - {"block", "scan", "substitute"})
)
@pytest.mark.parametrize("entry", ["horseshoe", "centered", "constrain"])
def test_adapt_adds_its_jacobian_and_nothing_else(entry, surrounding):
    cell = SURROUNDINGS[surrounding](ENTRIES[entry], alone(entry))
    adapted = lc.adapt(KEY, cell.model, information={cell.site: (np.array([1.0, 5.0, 9.0]), Y)})
    own = cell.site if entry == "centered" else f"{cell.site}_base"
    rest = {name: x for name, x in cell.point.items() if name != own}

    def original(u):
        sites = trace(handlers.substitute(adapted, {**rest, f"{cell.site}_adapted": u}))
        return np.asarray(sites[own]["value"])

    # The map is affine, so differences give its Jacobian exactly.
    u = np.full((*cell.point[own].shape[:-1], 2), 0.3)
    columns = np.stack([original(u + unit) - original(u) for unit in np.eye(2)], -1)
    log_det = 0.5 * np.linalg.slogdet(columns.swapaxes(-1, -2) @ columns)[1].sum()
    plain = joint(cell.model, {**rest, own: original(u)}, surrounding)
    found = joint(adapted, {**rest, f"{cell.site}_adapted": u}, surrounding)
    np.testing.assert_allclose(found, plain + cell.plate_scale * log_det, 1e-9)


@pytest.mark.parametrize("surrounding", ["block", "scan", "substitute"])
def test_adapt_where_it_cannot_or_need_not_choose(surrounding):
    cell = SURROUNDINGS[surrounding](ENTRIES["horseshoe"], alone("horseshoe"))

    def model():
        cell.model()
        lc.ridge("other", C)

    information = {"other": (0.0, 0.0)} | ({cell.site: (0.0, 0.0)} if cell.site else {})
    with pytest.warns(UserWarning, match="scan") if surrounding == "scan" else nullcontext():
        adapted = lc.adapt(KEY, model, information=information)
    found = joint(adapted, {**cell.point, "other_adapted": np.zeros(2)})
    np.testing.assert_allclose(found, cell.expected - np.log(2 * np.pi), 1e-9)


def test_handlers_around_an_adapted_model():
    a, model = alone("horseshoe"), lambda: observe(ENTRIES["horseshoe"]())
    adapted = lc.adapt(KEY, model, information={"beta": (4.0, Y)})
    point = {**a.at(0), "beta_adapted": Y[:2]}
    del point["beta_base"]
    base = trace(handlers.substitute(adapted, point))["beta_base"]["value"]
    plain = joint(model, {**point, "beta_base": base})
    log_det = joint(adapted, point) - plain
    tempered = joint(handlers.scale(adapted, 0.3), point)
    np.testing.assert_allclose(tempered, 0.3 * plain + log_det, 1e-9)
    # A value for the base, or a block that names it, keeps the original coordinates.
    np.testing.assert_allclose(joint(adapted, a.at(0)), a.log_prior[0] + fit_of(a.beta[0]), 1e-9)
    assert "beta_adapted" not in trace(
        handlers.block(handlers.seed(adapted, 0), hide=["beta_base"])
    )


@pytest.mark.parametrize(
    "surrounding", ["scale", "wider scale", "scale by copy", "mask by copy", "obs_mask", "scope"]
)
@pytest.mark.parametrize("entry", ["ridge", "centered"])
def test_the_guide_is_a_density_that_can_follow_a_tempered_prior(entry, surrounding):
    """Before it has learned from any data, the guide's conditional is the tempered prior."""
    cell = SURROUNDINGS[surrounding](ENTRIES[entry], alone(entry))
    own = cell.site if entry == "centered" else f"{cell.site}_base"
    guide = lc.AutoShrinkage(cell.model, joint=False)
    name = f"{cell.site}_auto_log_precision"
    drawn = trace(handlers.substitute(guide, {name: trace(guide)[name]["value"] - 80}))
    site = drawn[own]
    prior = trace(handlers.replay(cell.model, drawn))[own]["fn"]
    prior = prior.base_dist if isinstance(prior, dist.MaskedDistribution) else prior
    weight = np.where(cell.weight, cell.weight, 1.0)
    expected = prior.log_prob(np.sqrt(weight)[..., None] * site["value"]) + np.log(weight)
    assert site["scale"] is None
    np.testing.assert_allclose(site["fn"].log_prob(site["value"]), expected, 1e-7)


def test_the_guide_refuses_a_discrete_latent():
    with pytest.raises(ValueError, match="discrete latent 'z'. Sum it out"):  # noqa: RUF043
        trace(lc.AutoShrinkage(enumerated(ENTRIES["ridge"], alone("ridge")).model))


def levels_in_plates(around=nullcontext, scale=lambda: 1.0, rows_dim=-2):
    def model():
        with numpyro.plate("levels", 3, dim=-1), numpyro.plate("copies", 2, dim=-2), around():
            numpyro.sample("beta", dist.Normal(0, scale()))
        with numpyro.plate("rows", 2, dim=rows_dim):
            numpyro.sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})

    return model


@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.parametrize(
    ("handler", "weight"),
    [
        (partial(handlers.scale, scale=WEIGHTS[:, None]), WEIGHTS),
        (partial(handlers.scale, scale=np.full(3, 0.5)), 0.5),
        (partial(handlers.mask, mask=KEPT[:, None]), KEPT),
    ],
)
def test_constrain_moves_weights_with_the_axes_that_it_takes(handler, weight, outside):
    def model():
        inner = nullcontext() if outside else handler()
        with numpyro.plate("levels", 3), numpyro.plate("copies", 2), inner:
            numpyro.sample("beta", dist.Normal())

    constrained, base = lc.constrain(model, {"beta": C}), np.array([[1.0, 2.0], [0.0, -0.5]])
    found = joint(handler(constrained) if outside else constrained, {"beta_base": base})
    np.testing.assert_allclose(found, (weight * stats.norm.logpdf(base).sum(-1)).sum(), 1e-9)


@pytest.mark.quick
@pytest.mark.parametrize("prior", [None, lc.hierarchical_ridge])
def test_constrain_in_plates_beside_an_enumerated_latent(prior):
    model = lc.constrain(levels_in_plates(), {"beta": C}, prior=prior)
    start = numpyro.infer.util.initialize_model(KEY, model)
    point = start.param_info.z
    expected = stats.norm.logpdf(point["beta_base"]).sum()
    if prior:
        expected += (stats.halfcauchy.logpdf(np.exp(point["beta_tau"])) + point["beta_tau"]).sum()
    assert point["beta_base"].shape == (2, 2)
    np.testing.assert_allclose(-start.potential_fn(point), expected, 1e-9)


def spike_and_slab():
    return 0.1 + numpyro.sample("slab", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})


def masked_inside_its_event():
    numpyro.sample("beta", dist.Normal(Y, 1.0).mask(Y > 0).to_event(1))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (levels_in_plates(partial(handlers.scale, scale=Y**2)), "scaled level by level"),
        (levels_in_plates(scale=spike_and_slab), "depends on an enumerated latent"),
        (levels_in_plates(rows_dim=-1), "no room for a plate"),
        (masked_inside_its_event, "masked level by level"),
    ],
)
def test_constrain_refuses_what_treats_its_levels_apart(model, message):
    with pytest.raises(ValueError, match=message):
        numpyro.infer.util.initialize_model(KEY, lc.constrain(model, {"beta": C}))


def test_do_around_a_scan_is_refused():
    model = scanned(ENTRIES["ridge"], alone("ridge")).model
    with pytest.raises(ValueError, match="in the step function"):
        trace(handlers.do(model, {"beta": FIXED}))
