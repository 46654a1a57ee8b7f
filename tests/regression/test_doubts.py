"""Terms that the data cannot tell apart are told of, and those that they can are not."""

import itertools
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import numpyro_lincon as lc
from tests.regression.frames import frame

DATA = frame(120).assign(
    pair=np.arange(120) // 2,
    visit=np.arange(120) % 2,
    row=np.arange(120),
    alias=lambda d: d.g + "2",
    of_group=lambda d: 1.0 * (d.g < "C"),
    won=lambda d: d.k > 2,
    twice=2,
)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ visit + (visit | pair)", {}, r"'1\|pair' and 'visit\|pair'.*from the noise"),
        ("y ~ (1 | pair/visit)", {}, r"'1\|pair:visit'.*from the noise"),
        ("won ~ (1 | row)", {"family": "binomial"}, "from the noise"),
        ("y ~ (1 | g) + (1 | alias)", {}, r"'1\|alias' has the same groups as '1\|g'"),
        ("k ~ (1 | g/alias)", {"family": "poisson"}, "has the same groups"),
        ("y ~ (of_group | g)", {}, "hardly varies within the groups"),
        ("y ~ g + (1 | g)", {}, r"'1\|g' are spanned by the fixed terms"),
        ("y ~ C(pair) + (1 | pair)", {}, "spanned by the fixed term 'pair'"),
    ],
)
def test_confounded_group_terms_are_told_of(formula, options, message):
    with pytest.warns(UserWarning, match=message):
        lc.Regression(formula, DATA, **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ visit + (visit || pair)", {}),
        ("y ~ z + (z | pair)", {}),
        ("y ~ (1 | row)", {"weights": "twice"}),
        ("k ~ (1 | row)", {"family": "poisson"}),
        ("cbind(k, n) ~ (1 | row)", {"family": "binomial"}),
        ("y ~ of_group + a + (a | g) + (1 | c/b)", {}),
        ("y ~ g + (0 + z | g)", {}),
    ],
)
def test_group_terms_that_the_data_identify_raise_no_alarm(formula, options):
    with warnings.catch_warnings(action="error"):
        lc.Regression(formula, DATA, **options)


def test_a_prior_that_identifies_age_period_and_cohort_raises_no_alarm():
    rows = pd.DataFrame(list(itertools.product(range(4), range(5))) * 2, columns=["age", "period"])
    rows = rows.assign(cohort=rows.period - rows.age, y=np.random.default_rng(0).normal(size=40))

    def with_row(row, name, constraint):
        return lc.ridge(name, constraint & lc.linear(row))

    def build(row):
        priors = {"cohort": partial(with_row, row)}
        return lc.Regression("y ~ C(age) + C(period) + C(cohort)", rows, priors=priors)

    with warnings.catch_warnings(action="error"):
        build(np.arange(8.0) - 3.5)
    with pytest.warns(UserWarning, match="only the priors decide"):
        build((np.arange(8.0) - 3.5) ** 2)
