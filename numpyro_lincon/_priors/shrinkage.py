"""Gaussian scale mixtures on a constraint. Each draws its scales, and then its coefficients.

The scales keep the priors stated here, and the coefficients given the scales are a
`ConstrainedNormal`, or a projected normal.
"""

from __future__ import annotations

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from .._base.input import as_probability, as_real, require
from .._base.types import Numeric
from .constraints import LinearConstraint
from .declaration import GLOBAL_SCALE, SPARSITY, declare
from .distributions import check_parameters
from .handlers import DEFAULT_SCALE, coefficients_on, note_default_scale
from .polyhedra import Polyhedron, equalities_of
from .scales import Scales, is_one


@declare("constraint", scale="wide sd")
def ridge(
    name: str,
    constraint: LinearConstraint | Polyhedron,
    *,
    scale: ArrayLike = DEFAULT_SCALE,
    loc: ArrayLike = 0.0,
    compensate: bool = True,
    method: str = "householder",
    impose: str = "condition",
) -> Array:
    """Normal(loc, scale) given the constraint. With latent scales, any Gaussian scale mixture.

    Args:
        name: the site that records the coefficients.
        constraint: what they must satisfy. On a `Polyhedron`, the whole prior under the equations,
            with any latent that it depends on, is conditioned on the inequalities.
        scale: the standard deviation: a scalar, one per coefficient, or latent.
        loc: the mean before conditioning.
        compensate: multiply the variances by K/(K - J) in each independent block, so that
            under sum-to-zero at equal scales each coefficient has sd `scale`.
        method: "householder" or "cholesky" samples `{name}_base` and makes `name`
            deterministic; "centered" makes `name` a sample site. All are the same prior.
        impose: "condition" is the prior given the constraint. "project" draws the prior without
            it, as `{name}_free`, and then subtracts each sum's mean. That suits a factor in which
            a few levels differ from the rest in one direction.

    Example:
        >>> with handlers.seed(rng_seed=0):
        ...     lc.ridge("beta", lc.sum_to_zero(4), scale=2.0).shape
        (4,)
    """
    note_default_scale(name, "scale", scale)
    loc, scale, _ = check_parameters(equalities_of(constraint), loc, scale)
    return coefficients_on(constraint, name, compensate, method, impose).sample(loc, scale)


@declare("constraint", kind="normal population", scale_prior="scale prior")
def hierarchical_ridge(
    name: str,
    constraint: LinearConstraint | Polyhedron,
    *,
    scale_prior: dist.Distribution | None = None,
    loc: ArrayLike = 0.0,
    compensate: bool = True,
    method: str = "householder",
    impose: str = "condition",
) -> Array:
    """One scale `{name}_tau` ~ `scale_prior` for all coefficients; HalfCauchy(1) by default."""
    scales = Scales(name, constraint, loc, compensate, method, impose)
    note_default_scale(name, "scale_prior", scale_prior)
    prior = dist.HalfCauchy(1.0) if scale_prior is None else scale_prior
    tau = scales.shared("tau", scales.prior_option("scale_prior", prior), "scale")
    return scales.coefficients(tau)


@declare("constraint", **GLOBAL_SCALE)
def horseshoe(
    name: str,
    constraint: LinearConstraint | Polyhedron,
    *,
    global_scale: ArrayLike = DEFAULT_SCALE,
    local_df: ArrayLike = 1,
    global_df: ArrayLike = 1,
    tau: ArrayLike | None = None,
    loc: ArrayLike = 0.0,
    compensate: bool = True,
    method: str = "householder",
    impose: str = "condition",
) -> Array:
    """The horseshoe of Carvalho, Polson and Scott (2010), with scales tau * lambda_k.

    `{name}_tau` ~ half-t(`global_df`, 0, `global_scale`) and `{name}_lambda` ~
    half-t(`local_df`, 0, 1). Passing `tau` uses that value instead, so that several terms can
    share one global scale. The other options are those of `ridge`.

    Example:
        >>> model = lambda: lc.horseshoe("beta", lc.sum_to_zero(5))
        >>> list(handlers.trace(handlers.seed(model, 0)).get_trace())
        ['beta_tau', 'beta_lambda', 'beta_base', 'beta']
    """
    scales = Scales(name, constraint, loc, compensate, method, impose)
    tau = scales.tau(tau, global_scale, global_df)
    local = scales.half_t("lambda", local_df)
    return scales.coefficients(tau * local)


@declare("constraint", slab_scale="wide sd", **GLOBAL_SCALE, **SPARSITY)
def regularized_horseshoe(
    name: str,
    constraint: LinearConstraint | Polyhedron,
    *,
    global_scale: ArrayLike = DEFAULT_SCALE,
    local_df: ArrayLike = 1,
    global_df: ArrayLike = 1,
    slab_scale: ArrayLike = 2.0,
    slab_df: ArrayLike = 4.0,
    expected_nonzero: ArrayLike | None = None,
    num_obs: ArrayLike | None = None,
    noise_scale: ArrayLike | None = None,
    tau: ArrayLike | None = None,
    loc: ArrayLike = 0.0,
    compensate: bool = True,
    method: str = "householder",
    impose: str = "condition",
) -> Array:
    """The horseshoe with a slab, of Piironen and Vehtari (2017).

    The scales are (1/(tau lambda_k)^2 + 1/c^2)^(-1/2), where `{name}_c2` ~
    InverseGamma(`slab_df`/2, `slab_df` * `slab_scale`^2/2). Instead of `global_scale`, give
    `expected_nonzero` (p0, from 1 to K - 1), `num_obs` (n) and `noise_scale` (sigma, default 1,
    may be latent) for a global scale of p0/(K - p0) * sigma/sqrt(n). The rest is as `horseshoe`.
    """
    scales = Scales(name, constraint, loc, compensate, method, impose)
    if any(option is not None for option in (expected_nonzero, num_obs, noise_scale)):
        if tau is not None or not is_one(global_scale):
            raise ValueError(
                "`expected_nonzero`, `num_obs` and `noise_scale` set the global scale, but "
                "`global_scale` or `tau` is given too. Pass one or the other."
            )
        global_scale = _sparsity_scale(
            scales, constraint.size, expected_nonzero, num_obs, noise_scale
        )
    shape = scales.option("slab_df", slab_df) / 2
    rate = shape * scales.size("slab_scale", slab_scale) ** 2
    tau = scales.tau(tau, global_scale, global_df)
    local = scales.half_t("lambda", local_df)
    c2 = scales.shared("c2", dist.InverseGamma(shape, rate))
    # Past this ratio the result is c to every digit, and the square below would overflow.
    ratio = jnp.minimum(tau * local / jnp.sqrt(c2), 1e9)
    scale = jnp.sqrt(c2) * ratio / jnp.sqrt(1 + ratio**2)
    return scales.coefficients(scale)


def _sparsity_scale(
    scales: Scales, size: int, nonzero: Numeric, num_obs: Numeric, noise: Numeric
) -> Numeric:
    if nonzero is None or num_obs is None:
        raise ValueError(
            f"The global scale needs both `expected_nonzero` and `num_obs`, but got {nonzero!r} "
            f"and {num_obs!r}. Pass both, or `global_scale` alone."
        )
    nonzero = as_real("expected_nonzero", nonzero)
    require(
        "expected_nonzero",
        nonzero,
        lambda p: (p >= 1) & (p <= size - 1),
        f"from 1 to K - 1 = {size - 1}",
        "Give the number of coefficients that you expect to be far from zero.",
    )
    nonzero = scales.option("expected_nonzero", nonzero)
    noise = 1.0 if noise is None else scales.option("noise_scale", noise)
    return nonzero / (size - nonzero) * noise / scales.option("num_obs", num_obs) ** 0.5


@declare("constraint", **GLOBAL_SCALE)
def horseshoe_plus(
    name: str,
    constraint: LinearConstraint | Polyhedron,
    *,
    global_scale: ArrayLike = DEFAULT_SCALE,
    global_df: ArrayLike = 1,
    tau: ArrayLike | None = None,
    loc: ArrayLike = 0.0,
    compensate: bool = True,
    method: str = "householder",
    impose: str = "condition",
) -> Array:
    """The horseshoe+ of Bhadra, Datta, Polson and Willard (2017).

    The scales are tau * lambda_k * eta_k, with `{name}_lambda` and `{name}_eta` independent
    HalfCauchy(1). The options are those of `horseshoe`.
    """
    scales = Scales(name, constraint, loc, compensate, method, impose)
    tau = scales.tau(tau, global_scale, global_df)
    local = scales.local("lambda", dist.HalfCauchy) * scales.local("eta", dist.HalfCauchy)
    return scales.coefficients(tau * local)


@declare("constraint", **GLOBAL_SCALE)
def lasso(
    name: str,
    constraint: LinearConstraint | Polyhedron,
    *,
    global_scale: ArrayLike = DEFAULT_SCALE,
    global_df: ArrayLike = 1,
    tau: ArrayLike | None = None,
    loc: ArrayLike = 0.0,
    compensate: bool = True,
    method: str = "householder",
    impose: str = "condition",
) -> Array:
    """The Bayesian lasso of Park and Casella (2008): Laplace(loc, tau) before the constraint.

    The scales are tau * lambda_k, where the square of `{name}_lambda` is exponential with mean
    2. The options are those of `horseshoe`; pass `tau` to fix the Laplace scale.
    """
    scales = Scales(name, constraint, loc, compensate, method, impose)
    tau = scales.tau(tau, global_scale, global_df)
    local = scales.local("lambda", partial(dist.Weibull, 2**0.5, 2.0))
    return scales.coefficients(tau * local)


@declare("constraint", **GLOBAL_SCALE)
def student_t(
    name: str,
    constraint: LinearConstraint | Polyhedron,
    *,
    df: ArrayLike = 3.0,
    global_scale: ArrayLike = DEFAULT_SCALE,
    global_df: ArrayLike = 1,
    tau: ArrayLike | None = None,
    loc: ArrayLike = 0.0,
    compensate: bool = True,
    method: str = "householder",
    impose: str = "condition",
) -> Array:
    """StudentT(df, loc, tau) before the constraint.

    The scales are tau * lambda_k, where the square of `{name}_lambda` is
    InverseGamma(df/2, df/2). The options are those of `horseshoe`; pass `tau` to fix the scale.
    """
    scales = Scales(name, constraint, loc, compensate, method, impose)
    tau = scales.tau(tau, global_scale, global_df)
    local = scales.local("lambda", _student_scale, df=scales.local_option("df", df))
    return scales.coefficients(tau * local)


def _student_scale(df: Numeric) -> dist.Distribution:
    inverse_sqrt = dist.transforms.PowerTransform(np.broadcast_to(np.float32(-0.5), df.shape))
    return dist.TransformedDistribution(dist.Gamma(df / 2, df / 2), inverse_sqrt)


@declare("constraint", noise_scale="noise sd")
def r2d2(
    name: str,
    constraint: LinearConstraint | Polyhedron,
    *,
    mean_r2: ArrayLike = 0.5,
    precision_r2: ArrayLike = 2.0,
    concentration: ArrayLike = 0.5,
    noise_scale: ArrayLike = DEFAULT_SCALE,
    loc: ArrayLike = 0.0,
    compensate: bool = True,
    method: str = "householder",
    impose: str = "condition",
) -> Array:
    """The R2D2 prior of Zhang, Naughton, Bondell and Reich (2022), in the form brms uses.

    `{name}_r2` is Beta with mean `mean_r2` and precision `precision_r2`, `{name}_phi` is
    Dirichlet(`concentration`) over the K coefficients, and the variances are
    `noise_scale`^2 * phi_k * r2/(1 - r2). Pass the model's residual sd as `noise_scale`.
    """
    scales = Scales(name, constraint, loc, compensate, method, impose)
    note_default_scale(name, "noise_scale", noise_scale)
    mean = scales.option("mean_r2", as_probability("mean_r2", mean_r2, "It is a share."))
    precision = scales.option("precision_r2", precision_r2)
    concentration = scales.local_option("concentration", concentration)
    noise = scales.per_batch(scales.size("noise_scale", noise_scale))
    r2 = scales.shared("r2", dist.Beta(mean * precision, (1 - mean) * precision), "scale")
    phi = scales.shares("phi", concentration)
    return scales.coefficients(noise * jnp.sqrt(r2) / jnp.sqrt(1 - r2) * jnp.sqrt(phi))
