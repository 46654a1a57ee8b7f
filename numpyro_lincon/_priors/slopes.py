"""Several correlated effects for each level, such as an intercept and a slope."""

from __future__ import annotations

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from .._base.arrays import diagonal, einsum, float_dtype, gram, is_concrete
from .._base.input import as_count, as_positive
from .._base.types import Numeric, Values
from .constraints import LinearConstraint, axes_of, check_constraint, compensated
from .declaration import declare
from .distributions import CorrelatedColumns, conditioned_normal, warn_of_accidental_batch
from .handlers import (
    TOLERANCE,
    Given,
    NewLevels,
    describe_site,
    given_value,
    note_default_scale,
    on_constraint,
    record_extended,
    sample_derived,
    sample_on_subspace,
    unrecorded,
)
from .scales import check_prior


@declare("constraint", kind="normal population", scale_prior="scale prior")
def correlated_ridge(
    name: str,
    constraint: LinearConstraint,
    num_effects: int,
    *,
    scale_prior: dist.Distribution | None = None,
    concentration: ArrayLike = 1.0,
    compensate: bool = True,
) -> Array:
    """A vector of effects for each level, as in lme4's `(1 + days | subject)`.

    Before the constraint the levels are independent, each normal with the sds `{name}_tau` and the
    correlation matrix `{name}_corr`. The result has shape (K, `num_effects`), and each column
    satisfies the constraint. Column j is also the site `{name}_column{j}`, which is sampled given
    the columns before it.

    Args:
        scale_prior: the prior of the sds, HalfCauchy(1) by default. A last batch axis of length
            `num_effects` gives each effect its own.
        concentration: of the LKJ prior on the correlations. 1 is uniform, and more favours 0.
        compensate: as for `ridge`.

    Example:
        >>> with handlers.seed(rng_seed=0):
        ...     lc.correlated_ridge("subject", lc.sum_to_zero(18), 2).shape
        (18, 2)
    """
    check_constraint(constraint)
    num_effects = as_count("num_effects", num_effects)
    concentration = as_positive("concentration", concentration)
    warn_of_accidental_batch(
        "concentration", np.shape(concentration), np.shape(concentration), constraint
    )
    note_default_scale(name, "scale_prior", scale_prior)
    new = NewLevels(name, constraint)
    tau = new.sample_fitted(f"{name}_tau", _each_effect(scale_prior, num_effects), role="scale")
    corr_tril = _sample_correlation(f"{name}_corr", num_effects, concentration, new)
    unit = np.ones((), float_dtype(tau))
    column = conditioned_normal(
        constraint, 0.0, compensated(constraint, unit) if compensate else unit
    )
    fn = CorrelatedColumns(column, tau[..., None] * corr_tril)
    describe_site(name, (*(axes_of(constraint) or [None] * constraint.event_dim), None))
    if not new.number:
        return _sample_columns(name, fn)

    new.check_draws(fn)
    with unrecorded(name):
        old = _sample_columns(name, fn)
    noise = new.standard_normals(fn.batch_shape, (num_effects,))
    deviation, centre_noise = (einsum("...ij,...jk->...ik", fn.scale_tril, z) for z in noise)
    return record_extended(name, new.append(old.mT, 1.0, deviation, centre_noise, compensate).mT)


def _each_effect(prior: Distribution | None, num_effects: int) -> Distribution:
    prior = dist.HalfCauchy(1.0) if prior is None else check_prior("scale_prior", prior)
    if prior.batch_shape[-1:] not in ((), (1,), (num_effects,)):
        raise ValueError(
            f"`scale_prior` has the batch shape {prior.batch_shape}, for {num_effects} effects. "
            "Give one prior for all, or one for each effect on the last axis."
        )
    return prior.expand((*prior.batch_shape[:-1], num_effects)).to_event(1)


def _sample_correlation(name: str, size: int, concentration: Numeric, new: NewLevels) -> Array:
    """Record a correlation matrix, and return its Cholesky factor, which is what is sampled.

    Factorizing the matrix instead would fail in float32 where it is nearly singular.
    """
    describe_site(name, role="correlation")
    if size == 1:
        return numpyro.deterministic(name, jnp.ones((1, 1)))
    prior, factor_name, sampled = dist.LKJ(size, concentration), f"{name}_tril", []

    def draw() -> Array:
        sampled.append(new.sample_fitted(factor_name, dist.LKJCholesky(size, concentration)))
        # Rounding on the diagonal would show as a quantity that varies.
        return jnp.where(np.eye(size, dtype=bool), 1, gram(sampled[0]))

    def parts_of(value: Array) -> Values:
        return {factor_name: jnp.linalg.cholesky(value)}

    def check(given: Given) -> Array:
        return (abs(diagonal(given.value) - 1) < TOLERANCE).all(-1)

    corr, given = sample_derived(name, prior, draw, parts_of, check), given_value(name, prior)
    is_overridden = not sampled or (given is not None and given.all_draws is None)
    return jnp.linalg.cholesky(corr) if is_overridden else sampled[0]


def _sample_columns(name: str, fn: CorrelatedColumns) -> Array:
    """Given the earlier ones a column is a `ConstrainedNormal`, with fitted coordinates."""
    names = [f"{name}_column{j}" for j in range(fn.event_shape[-1])]
    constraint = fn.column.constraint

    def sample(j: int, conditional: Distribution) -> Array:
        describe_site(names[j], role="column", of=name)
        return sample_on_subspace(names[j], conditional, "householder")

    def parts_of(value: Array) -> Values:
        return {part: value[..., j] for j, part in enumerate(names)}

    def check(given: Given) -> Array:
        def column(x: Numeric, j: int) -> Numeric:
            return x if x is None else (np.asarray(x) if is_concrete(x) else x)[..., j]

        columns = (
            Given(column(given.value, j), given.name, column(given.all_draws, j))
            for j in range(len(names))
        )
        return jnp.stack([on_constraint(each, constraint) for each in columns]).all(0)

    return sample_derived(name, fn, partial(fn.in_turn, sample), parts_of, check)
