"""Factors from any kind of column, and the scales that match marginals."""

import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import numpyro_lincon as lc
from tests.reference import case, moments

pytestmark = pytest.mark.quick

WORDS = ["b", "c", "a", "b"]


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (WORDS, "abc"),
        (np.array(WORDS), "abc"),
        (pd.Series(WORDS, index=[9, 3, 4, 1]), "abc"),
        (pd.Categorical(WORDS, ["c", "unused", "b", "a"]), "cba"),
        (pd.Series(WORDS, dtype=pd.CategoricalDtype(["c", "b", "a"])), "cba"),
        (pl.Series(WORDS), "abc"),
        (pl.Series(WORDS, dtype=pl.Categorical), "abc"),
        (pl.Series(WORDS, dtype=pl.Enum(["c", "unused", "b", "a"])), "cba"),
        (np.array([10, 9, 10, 100]), [9, 10, 100]),
        (pd.Series([True, False, True], dtype="boolean"), [False, True]),
    ],
)
def test_columns(column, levels):
    factor = lc.Factor(column)
    assert factor.levels.tolist() == list(levels)
    assert factor.levels[factor.codes].tolist() == list(column)
    assert factor.counts.tolist() == [list(column).count(level) for level in levels]
    assert factor.encode(column).tolist() == factor.codes.tolist()


def test_unused_categories_can_be_kept():
    factor = lc.Factor(pd.Categorical(["a"], ["z", "a"]), keep_unused=True)
    assert (factor.levels.tolist(), factor.counts.tolist()) == (["z", "a"], [0, 1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lc.Factor(["a", None, "b", None]), "positions 1, 3"),
        (lambda: lc.Factor(np.array([np.nan, 1, np.nan])), "positions 0, 2"),
        (lambda: lc.Factor(pd.Series([1, None], dtype="Int64")), "positions 1"),
        (lambda: lc.Factor(pd.Categorical(["a", None])), "positions 1"),
        (lambda: lc.Factor(pl.Series(["a", None])), "positions 1"),
        (lambda: lc.Factor(["a", 1]), "mixes 'int', 'str'"),
        (lambda: lc.Factor([]), "empty"),
        (lambda: lc.Factor("abc"), "one column"),
        (lambda: lc.Factor(pd.DataFrame({"x": WORDS})), "one column"),
        (lambda: lc.Factor(WORDS).encode(["a", "z"]), "not seen: 'z'"),
        (lambda: lc.Factor(WORDS).cross(lc.Factor([1])), r"\[4, 1\] observations"),
        (lambda: lc.Factor(WORDS).within(WORDS), "Wrap each"),
    ],
)
def test_bad_labels_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_lookalike_labels_warn():
    with pytest.warns(UserWarning, match=r"\('St Louis', 'st louis '\)"):
        assert len(lc.Factor(["St Louis", "st louis ", "Cook"]).levels) == 3


def test_weighted_effects_average_to_zero_over_observations():
    a, b = lc.Factor(list("xxxyyyzzz")), lc.Factor([1, 1, 2, 1, 2, 3, 2, 3, 3])
    crossed, nested = a.cross(b), b.within(a)
    assert crossed.counts.tolist() == [[2, 1, 0], [1, 1, 1], [0, 1, 2]]
    assert (crossed.constraint().rank, nested.constraint().rank) == (5, 3)
    assert crossed.encode(["x"], [3]) == (0, 2)
    assert nested.encode(["y", "x"], [1, 2]).tolist() == [2, 1]
    for design, margins in [(b, [0 * a.codes]), (crossed, [a.codes, b.codes]), (nested, [a.codes])]:
        beta = lc.ConstrainedNormal(design.constraint(weighted=True)).sample(jax.random.key(0))
        for margin in margins:
            np.testing.assert_allclose(np.bincount(margin, beta[design.codes]), 0, atol=1e-5)


def test_level_names_reach_arviz():
    site, year = lc.Factor(pd.Series(WORDS, name="site")), lc.Factor([1, 2, 1, 2])
    labels = lc.arviz_labels(main=site, both=site.cross(year), inner=year.within(site))
    rng = np.random.default_rng(0)
    sizes = {"main": (3,), "both": (3, 2), "inner": (4,)}
    draws = {name: rng.normal(size=(2, 50, *size)) for name, size in sizes.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ announces its own changes on import
        import arviz as az

        posterior = draws if az.__version__.startswith("0.") else {"posterior": draws}
        rows = az.summary(az.from_dict(posterior, **labels)).index
    assert {"main[a]", "both[c, 2]", "inner[b/1]"} <= set(rows)


@pytest.mark.parametrize("name", ["plain", "weighted", "two-way"])
def test_matched_marginals(name, close):
    c, A, b = case(name)
    size = A.shape[1]
    sd = np.sqrt(np.diag(moments(A, b, np.zeros(size), np.linspace(0.5, 3, size))[1]))
    scale = np.asarray(lc.match_marginals(c, sd.reshape(c.shape)), float).ravel()
    close(np.diag(moments(A, b, np.zeros(size), scale)[1]), sd**2)


def test_matched_marginals_are_differentiable(x64):
    c, sd = lc.sum_to_zero(4), np.array([1.0, 1.0, 1.2, 1.8])

    def reached(sd):
        return lc.ConstrainedNormal(c, scale=lc.match_marginals(c, sd)).variance ** 0.5

    np.testing.assert_allclose(jax.jit(jax.jacrev(reached))(sd), np.eye(4), atol=1e-7)


def test_marginals_with_a_pair_and_a_pinned_coefficient():
    c = case("grouped")[0]
    variance = lc.ConstrainedNormal(c, scale=lc.match_marginals(c, 2.0)).variance
    np.testing.assert_allclose(variance, [4, 4, 4, 0, 4, 4], rtol=1e-4)
    with pytest.raises(ValueError, match="0 for a pinned"):
        lc.match_marginals(c, np.ones(6))


def test_impossible_marginals_are_explained():
    c, sd = lc.sum_to_zero(3), np.array([1.0, 1.5, 1.0])
    with pytest.raises(ValueError, match=r"coefficient 1 .* sum of the others"):
        lc.match_marginals(c, sd)
    assert np.isnan(jax.jit(lambda sd: lc.match_marginals(c, sd))(sd)).all()


def test_unseen_labels_are_appended_in_order_of_appearance():
    factor, new = lc.Factor(["b", "a"]), ["z", "a", "c", "z"]
    assert (factor.encode(new, unseen="append").tolist(), factor.new_levels(new)) == (
        [2, 0, 3, 2],
        2,
    )
    with pytest.raises(ValueError, match='unseen="append"'):
        factor.encode(new)
    with pytest.raises(ValueError, match="`unseen` must be one of"):
        factor.encode(["a"], unseen="ignore")
    for old, lookalike in [("a", "A "), (7, "7")]:
        with pytest.warns(UserWarning, match="only in case, spaces or type"):
            lc.Factor([old]).encode([lookalike], unseen="append")


def indicators(*columns):
    """One column of zeros and ones for each combination of labels that occurs."""
    codes = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
    return np.eye(codes.max() + 1)[codes]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_terms_of_a_deep_design_split_its_cells_without_overlap(seed, weighted, x64):
    """Each term spans what its own cells add to the terms above it, as in an ANOVA table."""
    rng = np.random.default_rng(seed)
    pupils = np.unique(rng.integers(3, size=(14, 3)), axis=0)
    rows = np.array([(*pupil, year) for pupil in pupils for year in range(3)])
    rows = rng.permutation(np.r_[rows, rows[rng.integers(len(rows), size=10)]])
    s, r, p, t = rows.T
    school, room, pupil, year = map(lc.Factor, rows.T)
    rooms = room.within(school)
    pupils = pupil.within(rooms)
    assert pupils.levels.tolist() == pupil.within(room).within(school).levels.tolist()
    assert pupils.levels[pupils.codes].tolist() == list(zip(s, r, p, strict=True))
    for term, own, above in [
        (pupils, (s, r, p), [(s, r)]),
        (rooms.cross(year), (s, r, t), [(s, r), (s, t)]),
        (year.cross(pupils), (t, s, r, p), [(s, r, p), (s, r, t)]),
        (room.within(school.cross(year)), (s, t, r), [(s, t)]),
    ]:
        np.testing.assert_array_equal(term.encode(*own), term.codes)
        constraint = term.constraint(weighted)
        effects = np.asarray(constraint.basis()).reshape(*constraint.shape, -1)[term.codes]
        coarser = np.hstack([indicators(*columns) for columns in above])
        rank = indicators(*own).shape[1] - np.linalg.matrix_rank(coarser)
        assert effects.shape[1] == np.linalg.matrix_rank(effects) == rank
        weight = 1 if weighted else 1 / term.counts[term.codes]
        np.testing.assert_allclose(weight * coarser.T @ effects, 0, atol=1e-10)


def test_deep_designs_name_their_columns():
    school, room, year = (lc.Factor(pd.Series([1, 2], name=name)) for name in ("s", "r", "t"))
    with pytest.raises(TypeError, match="Pass 3, one per factor: 's', 'r', 't'"):
        room.within(school).cross(year).encode([1], [1])
    with pytest.raises(TypeError, match="nested in a table"):
        room.within(school.cross(year)).within(school)
    assert lc.arviz_labels(x=year.within(room.within(school)))["coords"] == {
        "s_r_t_level": ["1/1/1", "2/2/2"]
    }
