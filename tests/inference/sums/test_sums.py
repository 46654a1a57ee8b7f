"""The design that is read from a trace, its root, and the densities that they give."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.special

import numpyro_lincon as lc
from numpyro_lincon._base.tracing import HostRun, Staged, TracedFunction, affine_form
from numpyro_lincon._inference.sums import SweptTarget
from numpyro_lincon._inference.sums.design import RowDesign
from numpyro_lincon._inference.sums.root import root_of

from .models import ROWS, normal_mixed, table, targets

pytestmark = pytest.mark.quick

D = table()
X = np.column_stack([D["x"], D["noise"], 1e3 + D["w"]])
SHAPES = {"u": (70,), "v": (210,), "pairs": (70, 2), "beta": (3,), "tau": ()}

PREDICTORS = {
    "lookups": lambda p: p["tau"] + p["u"][D["a"]] - p["v"][D["b"]] / 3 + D["x"],
    "nested": lambda p: p["u"][D["a"]] + p["v"][D["c"]] + p["tau"],
    "a matrix on either side": lambda p: X @ p["beta"] - p["u"][:3] @ X.T,
    "a summed product": lambda p: (X * p["beta"]).sum(1),
    "a gain on the rows": lambda p: jnp.exp(p["tau"]) * (p["u"][D["a"]] + D["x"]),
    "varying slopes": lambda p: (p["pairs"][D["a"]] * X[:, :2]).sum(-1) + X @ p["beta"],
    "a table's cells": lambda p: p["pairs"][D["a"], D["b"] % 2] - p["u"][-1 - D["b"]],
    "a curve in the coefficients": lambda p: jnp.tanh(p["u"].cumsum())[D["a"]] * D["x"],
    "paired comparisons": lambda p: p["u"][D["a"]] - p["u"][D["b"]],
    "a table of rows": lambda p: p["v"][:, None] + p["u"] * np.arange(70.0),
}


def design_of(predictor):
    examples = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in SHAPES.items()}
    graph = TracedFunction(predictor, examples)
    return graph, RowDesign(affine_form(graph.outputs.variable, HostRun({})), graph.outputs.shape)


@pytest.mark.parametrize("name", PREDICTORS)
def test_the_design_and_its_root_give_the_predictor_and_its_squares(name, x64):
    graph, design = design_of(PREDICTORS[name])
    rng = np.random.default_rng(1)
    values = {key: rng.normal(size=shape) for key, shape in SHAPES.items()}
    run = HostRun({graph.inputs[key]: x for key, x in values.items()})
    theta = design.coefficients(jax.tree.map(lambda x: run(x.variable), design.inputs))
    varying, weights = design.times(theta), rng.uniform(size=design.num_rows)
    assert design.is_tall
    np.testing.assert_allclose(
        varying + design.known, run(graph.outputs.variable).ravel(), 1e-9, 1e-9
    )
    products = design.products(weights)
    np.testing.assert_allclose(products @ theta, design.totals(weights * varying), 1e-9, 1e-6)

    root = root_of(products, design.sizes)
    rows = root.times(theta)
    np.testing.assert_allclose(rows @ rows, weights @ varying**2, 1e-9)
    np.testing.assert_allclose(Staged(root.traced_times, theta).in_numpy(theta), rows, 1e-9, 1e-7)
    np.testing.assert_allclose(root.solve_transposed(products @ theta), rows, 1e-5, 1e-3)
    np.testing.assert_allclose(design.times(root.solve(rows)), varying, 1e-5, 1e-5)


@pytest.mark.parametrize(
    "predictor",
    [
        lambda p: jnp.exp(p["u"][D["a"]] * D["x"]),
        lambda p: p["u"][D["a"]] * p["v"][D["b"]],
        lambda p: p["u"].at[D["c"]].get(mode="fill", fill_value=1.0),
        lambda p: p["u"][(D["x"] > p["tau"]).astype(int)],
    ],
    ids=["a curve", "a product", "a filled lookup", "a latent index"],
)
def test_what_is_not_linear_gives_no_design(predictor, x64):
    assert not design_of(predictor)[1].is_tall


@pytest.mark.parametrize(
    ("name", "num_turns"), [("one", 1), ("crossed", 2), ("in few", 1), ("nested", 0), ("slopes", 0)]
)
def test_only_crossed_terms_take_turns_and_all_can_be_summed(name, num_turns):
    *swept, summed = targets(normal_mixed(name))
    assert [len(target.moves) for target in swept] == [num_turns] * bool(num_turns)
    assert not isinstance(summed, SweptTarget)
    assert not summed.has_stand_in
    assert summed.traced.graph.largest_size(summed.roles.likelihood) < 1000


def test_a_model_with_few_rows_is_left_alone():
    rows = {name: column[:2000] for name, column in D.items()}
    assert list(targets(lc.Regression("mean ~ x + (1 | a)", rows))) == []


def test_one_term_is_integrated_out_exactly(dtype):
    model = normal_mixed("one")
    target = next(targets(model))
    points = np.random.default_rng(0).normal([0.06, -0.7], [0.02, 1.5], (6, 2))
    potential = jax.jit(lambda x: target.potential(target.turn(0, target.first_state), x))
    gaps = [float(potential(x.astype(dtype))) - model.given(x)[0] for x in points]
    assert np.ptp(gaps) < (0.01 if dtype is np.float32 else 1e-6)


def logistic(y, columns):
    y, codes = y.copy(), D["a"].copy()

    def model():
        effects = numpyro.sample("effects", dist.Normal().expand([70]))
        slopes = numpyro.sample("slopes", dist.Normal(0, 10).expand([columns.shape[1]]))
        numpyro.sample("y", dist.BernoulliLogits(effects[codes] + columns @ slopes), obs=y)

    return model


EVENTS = np.random.default_rng(2).random(ROWS) < scipy.special.expit(D["mean"] - 2)


def test_a_stand_in_and_its_remainder_add_up_to_the_likelihood(dtype):
    columns = np.column_stack([np.ones(ROWS), D["x"]])
    (target,) = targets(logistic(EVENTS, columns))
    graph, parts = target.traced.graph, target.traced.parts
    rng, gaps = np.random.default_rng(0), []
    for _ in range(4):
        effects, slopes = rng.normal(0, 0.3, 70), rng.normal([-2, 0.4], 0.1)
        run = HostRun({graph.inputs["effects"]: effects, graph.inputs["slopes"]: slopes})
        found = sum(float(run(x.variable)) for x in (parts.potentials["y"], parts.remainder))
        linear = effects[D["a"]] + columns @ slopes
        gaps.append(found - (np.logaddexp(0, linear) - EVENTS * linear).sum())
    assert np.ptp(gaps) < (0.005 if dtype is np.float32 else 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["student_t", "ordinal", "zero_inflated_poisson", "weibull"])
def test_a_family_with_parameters_gets_a_stand_in(family):
    d, rng = table(), np.random.default_rng(1)
    y = {
        "student_t": 1e6 + 1e4 * (d["mean"] + rng.standard_t(4, ROWS)),
        "ordinal": np.digitize(d["mean"] + rng.logistic(size=ROWS), [-1, 0, 2]),
        "zero_inflated_poisson": rng.poisson(np.exp(d["mean"])) * (rng.random(ROWS) < 0.7),
        "weibull": np.exp(d["mean"]) * rng.weibull(1.5, ROWS),
    }[family]
    (target,) = targets(lc.Regression("y ~ x + (1 | b)", d | {"y": y}, family=family))
    assert target.has_stand_in


def test_a_separated_column_gets_no_stand_in():
    is_marked = ~EVENTS & (np.arange(ROWS) < 300)
    assert list(targets(logistic(EVENTS, np.column_stack([np.ones(ROWS), is_marked])))) == []
