"""Dense covariances, graphs and random walks, against dense formulas."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.sparse as sp
from numpyro import handlers
from numpyro.infer.util import log_density as joint_density
from scipy import linalg, stats
from scipy.sparse.csgraph import laplacian

import numpyro_lincon as lc
from tests.helpers import KEY, assert_moments, nuts, prior_draws, shapes, trace
from tests.reference import case, log_density, moments, parameters

PATH = lc.Graph.from_edges([(0, 1), (1, 2)], 3)


def kernel(size, length=2.0):
    distance = np.abs(np.arange(size)[:, None] - np.arange(size))
    return jnp.exp(-distance / length)


@pytest.mark.parametrize("form", ["covariance_matrix", "precision_matrix", "scale_tril"])
@pytest.mark.parametrize("name", ["dense", "J = K"])
def test_multivariate_normal_matches_the_dense_formulas(name, form, close):
    c, A, b = case(name)
    loc, cov = parameters(c)[0], np.asarray(kernel(A.shape[1]), float)
    matrix = {"c": np.asarray, "p": np.linalg.inv, "s": np.linalg.cholesky}[form[0]](cov)
    mean, conditioned = moments(A, b, loc, cov)
    M = np.asarray(c.basis(), float)
    L, z = np.linalg.cholesky(M.T @ conditioned @ M), np.linspace(-1, 1, M.shape[1])

    @jax.jit
    def run(matrix):
        d = lc.ConstrainedMultivariateNormal(c, loc, **{form: matrix})
        x = d._transform("householder")(z)
        return x, d.mean, d.variance, d.covariance_matrix, d.log_prob(x), d.entropy()

    x = mean + M @ L @ z
    log_prob = log_density(A, b, loc, cov, x)
    expected = x, mean, np.diag(conditioned), conditioned, log_prob, (len(z) - z @ z) / 2 - log_prob
    for value, reference in zip(run(matrix), expected, strict=True):
        close(value, reference)


def test_kl_between_dense_and_diagonal():
    c = case("dense")[0]
    loc, scale = parameters(c)
    dense = lc.ConstrainedMultivariateNormal(c, loc, np.diag(scale**2))
    diagonal, other = lc.ConstrainedNormal(c, loc, scale), lc.ConstrainedNormal(c)
    for p, q, r, s in [(dense, other, diagonal, other), (other, dense, other, diagonal)]:
        np.testing.assert_allclose(dist.kl_divergence(p, q), dist.kl_divergence(r, s), rtol=1e-4)


def test_a_latent_kernel_keeps_its_prior():
    def model():
        length = numpyro.sample("length", dist.LogNormal(0, 0.5))
        numpyro.sample("f", dist.MultivariateNormal(jnp.zeros(4), kernel(4, length)))

    constrained = lc.constrain(model, {"f": lc.sum_to(3.0, 4)}, method="centered")
    assert_moments(np.log(nuts(constrained)["length"]), 0, 0.25)


def random_graph(seed):
    """Weighted, with several components and an island."""
    rng = np.random.default_rng(seed)
    blocks = [np.triu(rng.uniform(0.5, 2, (n, n)) * (rng.random((n, n)) < 0.5), 1) for n in (40, 3)]
    W = linalg.block_diag(*blocks, [[0, 1], [0, 0]], [[0]])
    order = rng.permutation(len(W))
    return (W + W.T)[np.ix_(order, order)]


def field(prior, *args, **options):
    return trace(partial(prior, "x", *args, centered=True, **options))["x"]["fn"]


def assert_field(d, cov, close):
    x, *summary = jax.jit(
        lambda: (
            x := d.sample(KEY, (2,)),
            d.log_prob(x),
            d.variance,
            d.covariance_matrix,
            d.entropy(),
        )
    )()
    values, vectors = np.linalg.eigh(cov)
    kept = values > 1e-9 * values.max()
    reference = stats.multivariate_normal(cov=np.diag(values[kept]))
    expected = reference.logpdf(x @ vectors[:, kept]), np.diag(cov), cov, reference.entropy()
    for value, wanted in zip(summary, expected, strict=True):
        close(value, wanted)


@pytest.mark.parametrize(("seed", "standardize"), [(0, False), (1, True)])
def test_icar_is_the_laplacians_pseudo_inverse(seed, standardize, close):
    W = random_graph(seed)
    graph = pickle.loads(pickle.dumps(lc.Graph.from_adjacency(W)))
    cov = np.linalg.pinv(laplacian(W) + np.diag(W.sum(1) == 0), hermitian=True, rcond=1e-10)
    labels = graph.components
    factors = np.exp(np.bincount(labels, np.log(np.diag(cov))) / np.bincount(labels))
    np.testing.assert_allclose(graph.scaling_factors, factors)
    cov = 4 * cov / (factors[labels] if standardize else 1)
    d = field(lc.icar, graph, scale=2.0, standardize=standardize)
    assert_field(d, cov, close)
    close(dist.kl_divergence(d, d), 0)


@pytest.mark.parametrize(("order", "standardize"), [(1, False), (2, True)])
def test_random_walk_is_its_precisions_pseudo_inverse(order, standardize, close):
    root = np.linalg.pinv(np.diff(np.eye(11), order, axis=0))
    cov = root @ root.T
    cov = 4 * cov / (stats.gmean(np.diag(cov)) if standardize else 1)
    assert_field(
        field(lc.random_walk, 11, order=order, scale=2.0, standardize=standardize), cov, close
    )


@pytest.mark.quick
def test_three_node_path():
    draws = prior_draws(partial(lc.icar, "x", PATH, standardize=False), 20_000)["x"]
    assert lc.sum_to_zero(3)(draws).all()
    assert_moments(draws, 0, np.array([5, 2, 5]) / 9)


def test_a_latent_scale_keeps_its_prior_and_the_base_its_density():
    def model():
        scale = numpyro.sample("scale", dist.LogNormal(0, 0.3))
        lc.icar("centered", PATH, scale=scale, centered=True)
        lc.random_walk("walk", 5, order=2, scale=scale, centered=True)
        lc.icar("x", PATH, standardize=False)

    draws = nuts(model, num_samples=3000)
    assert_moments(np.log(draws["scale"]), 0, 0.09)
    assert_moments(draws["x"], 0, np.array([5, 2, 5]) / 9)


def test_bym2_has_the_stated_covariance():
    graph = lc.Graph.from_edges([(0, 1), (1, 2)], 4)
    fixed = handlers.substitute(partial(lc.bym2, "x", graph), {"x_sigma": 2.0, "x_rho": 0.75})
    icar = np.append(np.array([5, 2, 5]) / 50 ** (1 / 3), 1)
    assert_moments(prior_draws(fixed, 20_000)["x"], 0, 4 * (0.25 + 0.75 * icar))


@pytest.mark.slow
def test_fields_mix_with_shrinkage_in_plates_and_batches():
    def model(y=None):
        with numpyro.plate("copies", 2):
            mean = lc.bym2("space", PATH) + lc.random_walk("time", 3)
        mean += lc.horseshoe("beta", lc.sum_to_zero(3))
        numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    assert shapes(model)["space_phi_base"] == (2, 2)
    batched, options = {"y": np.ones((2, 2, 3))}, {"num_samples": 20, "progress_bar": False}
    for result in (
        lc.batch_mcmc(KEY, model, batched, num_warmup=50, **options),
        lc.batch_svi(KEY, model, batched, num_steps=50, **options),
    ):
        assert result.ok.all()
        assert PATH.constraint()(result.samples["space_phi"]).all()


def test_an_icar_gradient_is_sparse():
    size = 2000
    graph = lc.Graph.from_edges(np.stack([np.arange(size - 1), np.arange(1, size)], 1), size)

    def density(base):
        return joint_density(partial(lc.icar, "x", graph), (), {}, {"x_base": base})[0]

    text = jax.jit(jax.grad(density)).lower(jnp.ones(size - 1)).as_text()
    assert "stablehlo.while" not in text
    assert not any(f"{m}x{n}x" in text for m in (size - 1, size) for n in (size - 1, size))


@pytest.mark.quick
def test_every_way_to_give_a_graph():
    W = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    graphs = [lc.Graph.from_adjacency(form(W)) for form in (np.array, sp.csc_matrix, jnp.array)]
    graphs += [
        lc.Graph.from_adjacency(W > 0),
        lc.Graph.from_edges([(2, 1), (0, 1), (1, 0), (0, 1)], 3),
    ]
    assert all(graph == PATH for graph in graphs)
    assert_moments(prior_draws(partial(lc.icar, "x", lc.Graph.from_edges([], 2)), 4000)["x"], 0, 1)


def multivariate(**matrices):
    return lc.ConstrainedMultivariateNormal(lc.sum_to_zero(3), **matrices)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lc.Graph.from_edges([(1, 2), (2, 3)], 3), "count from 1"),
        (lambda: lc.Graph.from_edges([(0, -1)], 3), "ids -1, outside"),
        (lambda: lc.Graph.from_edges([(1, 1)], 3), "self-loops at the nodes 1"),
        (lambda: lc.Graph.from_edges([(0, 1.5)], 3), "whole numbers"),
        (lambda: lc.Graph.from_edges([[0, 1, 2], [1, 2, 0]], 3), r"must be \(E, 2\)"),
        (lambda: lc.Graph.from_edges([(0, 1), (1, 0)], 2, weights=[1, 2]), "differ between"),
        (lambda: lc.Graph.from_adjacency([[0, 1], [0, 0]]), "asymmetric"),
        (lambda: lc.Graph.from_adjacency([[0, -1], [-1, 0]]), "negative"),
        (lambda: lc.Graph.from_adjacency(np.eye(2)), "self-loops"),
        (lambda: lc.icar("x", np.eye(2)), "must be a Graph"),
        (lambda: lc.random_walk("x", 2, order=2), "at least 3"),
        (lambda: lc.random_walk("x", 9, order=3), "`order` must be one of"),
        (lambda: multivariate(), "exactly one"),
        (lambda: multivariate(covariance_matrix=np.eye(2)), r"must end in \(3, 3\)"),
        (lambda: multivariate(covariance_matrix=np.tri(3)), "symmetric"),
        (lambda: multivariate(covariance_matrix=np.ones((3, 3))), "not positive definite"),
        (lambda: multivariate(scale_tril=np.tri(3).T), "lower triangular"),
        (lambda: multivariate(precision_matrix=np.diag([1, 0, 0])), "singular .* in 1 direction"),
    ],
)
def test_bad_input_is_explained(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
