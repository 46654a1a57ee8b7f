"""Input as people have it: labelled, lazy, counted from 1, or far too large."""

import datetime
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray
from scipy.sparse.csgraph import laplacian

import numpyro_lincon as lc
from numpyro_lincon._priors.fields import fill
from numpyro_lincon._priors.fields import laplacian as factorization
from tests.helpers import KEY, shapes, trace

C = lc.sum_to_zero(3)
SOIL = lc.Factor(list("abbbcc"))
SHUFFLED = pd.Series({"b": 2.0, "c": 3.0, "a": 1.0})


def test_a_series_follows_the_levels_of_a_factor():
    fn = lc.ConstrainedNormal(SOIL.constraint(), SHUFFLED, SHUFFLED)
    assert fn.loc.tolist() == fn.scale.tolist() == [1, 2, 3]
    table = pd.DataFrame(np.diag(SHUFFLED), SHUFFLED.index, SHUFFLED.index)
    dense = lc.ConstrainedMultivariateNormal(SOIL.constraint(), covariance_matrix=table)
    np.testing.assert_allclose(dense.variance, [5 / 6, 4 / 3, 3 / 2], rtol=1e-5)
    model = partial(lc.ridge, "beta", SOIL.constraint())
    found = lc.adapt(0, model, information={"beta": (SHUFFLED, 0.0)}).information["beta"]
    assert found.precision.tolist() == [1, 2, 3]


def test_totals_and_sides_follow_their_labels():
    by_group = lc.sum_to(SHUFFLED, 3, groups=list("cab"))
    np.testing.assert_allclose(lc.ConstrainedNormal(by_group).mean, [3, 1, 2])
    by_row = lc.linear(pd.DataFrame(np.eye(3), list("cab")), SHUFFLED)
    np.testing.assert_allclose(lc.ConstrainedNormal(by_row).mean, [3, 1, 2])
    edges = pd.DataFrame([(0, 1), (1, 2), (2, 3)], list("cab"))
    assert lc.Graph.from_edges(edges, 4, weights=SHUFFLED).weights.tolist() == [3, 1, 2]


@pytest.mark.parametrize(
    "build",
    [
        lambda: lc.sum_to_zero(3, weights=SHUFFLED),
        lambda: lc.sum_to_zero(3, groups=SHUFFLED),
        lambda: lc.ConstrainedNormal(C, scale=SHUFFLED),
        lambda: lc.match_marginals(C, SHUFFLED),
        lambda: lc.linear(np.eye(3), SHUFFLED),
        lambda: trace(partial(lc.student_t, "beta", C, df=SHUFFLED)),
        lambda: lc.ConstrainedNormal(SOIL.constraint(), SHUFFLED.rename({"a": "z"}).sort_index()),
        lambda: lc.Factor(SHUFFLED).cross(lc.Factor(SHUFFLED.sort_index())),
        lambda: lc.Graph.from_adjacency(pd.DataFrame(1 - np.eye(2), list("ab"), list("bc"))),
        lambda: lc.batch_svi(
            0, lambda y, x: 0, {"y": SHUFFLED, "x": SHUFFLED[::-1]}, num_steps=1, num_samples=1
        ),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(build):
    with pytest.raises(ValueError, match="labels"):
        build()


def test_the_columns_of_a_set_the_order_and_say_so():
    with pytest.warns(UserWarning, match="out of order"):
        c = lc.linear(SHUFFLED)
    assert lc.ConstrainedNormal(c, SHUFFLED.sort_index()).loc.tolist() == [2, 3, 1]
    with pytest.raises(ValueError, match="two orders"):
        c & SOIL.constraint()


def test_graphs_from_tables_stored_zeros_iterators_and_sets():
    table = pd.DataFrame([[0, 1, 0], [1, 0, 1], [0, 1, 0]], columns=list("012"))
    stored = sp.csr_array(np.ones((3, 3)))
    stored.data[:] = table.to_numpy().ravel()
    graphs = [
        lc.Graph.from_adjacency(table[list("201")]),
        lc.Graph.from_adjacency(stored),
        lc.Graph.from_edges(zip([0, 1], [1, 2], strict=True), 3, weights=iter([1, 1])),
        lc.Graph.from_edges({frozenset([0, 1]), frozenset([1, 2])}, 3),
        lc.Graph.from_edges([(1, 2), (2, 3)], 3, first_id=1),
    ]
    assert [graph.edges.tolist() for graph in graphs] == [[[0, 1], [1, 2]]] * 5
    assert lc.sum_to_zero(iter([2, 3]), axis={1}, weights=(w for w in [1, 2, 3])).rank == 2
    with pytest.raises(TypeError, match="no order"):
        lc.sum_to_zero(2, weights={1, 2})


def test_ids_that_may_count_from_one():
    with pytest.warns(UserWarning, match="count from 1"):
        lc.Graph.from_edges([(1, 2), (2, 3)], 4)
    assert lc.Graph.from_edges([(1, 2)], 3, first_id=0).components.tolist() == [0, 1, 1]


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_edge_weights_do_not_matter(unit):
    def density_and_draw(unit):
        weights = unit * np.array([1.0, 2.0, 0.5, 1.0, 3.0])
        graph = lc.Graph.from_edges([(0, 1), (1, 2), (0, 2), (2, 3), (5, 6)], 7, weights=weights)
        site = trace(partial(lc.icar, "x", graph, centered=True))["x"]
        return np.append(site["value"], [site["fn"].log_prob(site["value"]), *site["fn"].variance])

    np.testing.assert_allclose(density_and_draw(unit), density_and_draw(1.0), atol=1e-5)


def test_weights_that_float64_cannot_tell_apart_are_refused():
    graph = lc.Graph.from_edges([(0, 1), (1, 2), (2, 3)], 4, weights=[1e12, 1e-12, 1e12])
    with pytest.raises(ValueError, match="differ too much"):
        _ = graph.scaling_factors


def test_a_factorization_that_pivots_is_refused(monkeypatch):
    class Pivoted:
        perm_r, perm_c = np.array([1, 0]), np.array([0, 1])
        solve = staticmethod(np.ones_like)

    monkeypatch.setattr(factorization, "splu", lambda *_, **__: Pivoted)
    with pytest.raises(RuntimeError, match="pivoted"):
        _ = lc.Graph.from_edges([(0, 1), (1, 2)], 3).scaling_factors


def tangled(size, edges_per_node=5):
    pairs = np.random.default_rng(0).integers(size, size=(edges_per_node * size, 2))
    return lc.Graph.from_edges(pairs[pairs[:, 0] != pairs[:, 1]], size, first_id=0)


def test_a_tangled_graph_has_components_but_is_not_factorized(monkeypatch):
    monkeypatch.setattr(factorization, "splu", None)
    graph = tangled(30_000)
    assert graph.constraint().rank == (np.bincount(graph.components) > 1).sum()
    with pytest.raises(ValueError, match="too tangled"):
        _ = graph.scaling_factors
    monkeypatch.setattr(fill, "WORK_LIMIT", 1e6)
    with pytest.raises(ValueError, match="multiplications"):
        _ = tangled(2500).scaling_factors


def test_a_dense_core_a_star_and_a_tree_are_factorized():
    graph = tangled(200)
    W = sp.coo_array((graph.weights, graph.edges.T), (200, 200)).toarray()
    expected = np.exp(np.log(np.diag(np.linalg.pinv(laplacian(W + W.T)))).mean())
    np.testing.assert_allclose(graph.scaling_factors, expected)
    child = np.arange(1, 10_000)
    for parent in (0 * child, (child - 1) // 3):
        assert lc.Graph.from_edges(np.c_[parent, child], 10_000).scaling_factors > 0


def test_long_chains_of_rows_are_refused():
    with pytest.raises(ValueError, match="4,999 overlapping rows"):
        lc.linear(sp.eye_array(4999, 5000) - sp.eye_array(4999, 5000, k=1))


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (partial(lc.horseshoe, "x", C, global_scale=np.ones(3)), "global_scale"),
        (partial(lc.lasso, "x", C, tau=np.ones(1)), "tau"),
        (partial(lc.ridge, "x", C, scale=np.ones((3, 1))), "scale"),
        (partial(lc.ridge, "x", C, loc=np.ones((3, 1))), "loc"),
        (partial(lc.r2d2, "x", C, noise_scale=np.ones(3)), "noise_scale"),
        (
            partial(lc.hierarchical_ridge, "x", C, scale_prior=dist.HalfNormal(np.ones(3))),
            "scale_prior",
        ),
        (partial(lc.random_walk, "x", 3, scale=np.ones(3)), "scale"),
    ],
)
def test_an_accidental_batch_gets_one_warning(model, name):
    with pytest.warns(UserWarning, match=f"`{name}` has shape .* makes a batch") as caught:
        batch = shapes(model)["x"][0]
    assert len(caught) == 1
    assert shapes(numpyro.plate("copies", batch)(model))["x"] == (batch, 3)


def test_each_batch_element_has_its_own_local_sites():
    assert shapes(partial(lc.r2d2, "x", C, noise_scale=np.ones(2)))["x_phi"] == (2, 3)
    slabs = partial(lc.regularized_horseshoe, "x", C, slab_scale=np.ones(2))
    assert shapes(slabs)["x_lambda"] == (2, 3)
    path = lc.Graph.from_edges([(0, 1), (1, 2)], 3)
    found = shapes(partial(lc.bym2, "x", path, scale_prior=dist.HalfNormal(np.ones(2))))
    assert found["x_theta"] == found["x_phi"] == (2, 3)


@pytest.mark.parametrize(
    "column",
    [
        pd.cut(pd.Series([5, 15]), [0, 10, 20]),
        pd.Series(pd.period_range("2020-01", periods=2, freq="M"), name="a/b"),
        pd.Series(pd.date_range("2020-01-01", periods=2, tz="UTC")),
        pd.Series(pd.date_range("2020-01-01", periods=2)),
        [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)],
        [(1, "a"), (1, "b")],
        [False, True],
        [1, 2.5],
    ],
)
def test_labels_survive_netcdf(column, tmp_path):
    labels = lc.arviz_labels(beta=lc.Factor(column))
    saved = xarray.Dataset({"beta": (labels["dims"]["beta"], np.zeros(2))}, labels["coords"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        saved.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
        assert xarray.load_dataset(tmp_path / "fit.nc", engine="h5netcdf").equals(saved)


def test_keys_of_either_style_and_seeds():
    from numpyro_lincon._base.input.checks import as_key

    assert all(as_key(key) == KEY for key in (0, np.int64(0), KEY, jax.random.PRNGKey(0)))
    for wrong in (0.5, None, "0", jax.random.split(KEY), jnp.ones(2), trace):
        with pytest.raises(TypeError, match="`rng_key` must be one JAX key"):
            as_key(wrong)
