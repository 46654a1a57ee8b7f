"""The scales that give each coefficient a chosen standard deviation after conditioning."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import DTypeLike

from ..._base.arrays import ahead_of_time, float_dtype, is_concrete
from ..._base.input import as_real, batch_shape_of, require
from ..._base.types import Numeric
from ..constraints import LinearConstraint, check_constraint, in_level_order, system_of, unflatten
from ..linalg import System
from .transforms import flat

MAX_STEPS = 60
"""A Newton step changes a log scale by at most 1, so this many span any ratio of scales in use."""

LARGEST_LOG_SCALE = 10
"""A scale that passes e^10 times the largest sd is running off, so the request is impossible."""


def match_marginals(constraint: LinearConstraint, sd: Numeric) -> Array:
    """The `scale` for which `ConstrainedNormal(constraint, loc, scale)` has the marginal sds `sd`.

    Use it with `compensate=False`. It is differentiable in `sd`. An impossible request raises,
    or gives NaN when traced: under sum-to-zero, each variance must be less than the sum of the
    others. A pinned coefficient has sd 0, so a scalar `sd` is for the others, and a vector must
    hold 0 there.

    Example:
        >>> c = lc.sum_to_zero(4)
        >>> scale = lc.match_marginals(c, [1.0, 1.0, 2.0, 2.0])
        >>> lc.ConstrainedNormal(c, scale=scale).variance.round(3).tolist()
        [1.0, 1.0, 4.0, 4.0]
    """
    check_constraint(constraint)
    sd, system = as_real("sd", in_level_order(constraint, "sd", sd)), system_of(constraint)
    batch_shape_of("sd", sd, constraint.shape)
    dtype = float_dtype(sd)
    with ahead_of_time(system, sd):
        varies = system.unit_sqrt(dtype).variance() > 0
        target = flat(constraint, sd, dtype)
        if flat(constraint, sd, dtype, keep_scalar=True).shape[-1] == 1:
            target = jnp.where(varies, target, 0)
        require(
            "sd",
            target if is_concrete(varies) else varies,
            lambda x: np.where(varies, x > 0, x == 0),
            "positive, and 0 for a pinned coefficient",
            "The coefficients that the constraint pins, and only they, have an sd of 0.",
        )
        scale, reached = _solve(system, target, varies)
        missed = ~(jnp.abs(reached - target) <= 10 * _tolerance(dtype) * target)
        if is_concrete(missed) and missed.any():
            raise ValueError(_explain(np.asarray(target), np.asarray(reached), np.asarray(missed)))
        return unflatten(constraint, jnp.where(missed.any(-1, keepdims=True), jnp.nan, scale))


def _tolerance(dtype: DTypeLike) -> float:
    return 1e-12 if dtype == np.float64 else 3e-6


def _explain(target: np.ndarray, reached: np.ndarray, missed: np.ndarray) -> str:
    row = tuple(np.argwhere(missed)[0][:-1])
    short = np.nan_to_num(target[row] - reached[row], nan=np.inf)
    worst = int(np.argmax(np.where(missed[row], short, -np.inf)))
    return (
        f"No scales give this `sd`: coefficient {worst} (counted from 0, flattened) asks for "
        f"{target[row][worst]:.4g}, and the nearest found was {reached[row][worst]:.4g}. The "
        "constraint makes it a combination of the others: under sum-to-zero, no variance can "
        "exceed the sum of the others. Lower the largest sds, or raise the rest."
    )


@jax.jit
def _solve(system: System, target: Array, varies: Array) -> tuple[Array, Array]:
    """The scales, and the sds that they reach."""
    return jnp.vectorize(partial(_solve_one, system, varies), signature="(k)->(k),(k)")(target)


def _solve_one(system: System, varies: Array, target: Array) -> tuple[Array, Array]:
    """Newton's method on the log scales, with conjugate gradients and implicit derivatives.

    With P the projection N N^T, the variances are s^2 diag(P), and their derivative over s^2 is
    twice the elementwise square of P: symmetric, and at least positive semidefinite.
    """
    unit = lax.stop_gradient(jnp.where(varies.any(), target.max(), 1))
    goal = jnp.where(varies, target / unit, 1)
    start = lax.stop_gradient(jnp.log(goal))

    def log_sd(log_scale: Array) -> Array:
        variance = system.sqrt_cov(jnp.exp(log_scale)).variance()
        return jnp.where(varies, 0.5 * jnp.log(jnp.where(varies, variance, 1)), log_scale)

    def solve_linear(log_scale: Array, jacobian: Callable[[Array], Array], right: Array) -> Array:
        share = jnp.exp(2 * (log_sd(log_scale) - log_scale))
        options = {"M": lambda x: x / share**2, "tol": 10 * _tolerance(goal.dtype), "maxiter": 200}
        return lax.custom_linear_solve(
            lambda x: share * jacobian(x),
            share * right,
            lambda operator, b: cg(operator, b, **options)[0],
            symmetric=True,
        )

    def step(state: tuple[Numeric, Array]) -> tuple[Numeric, Array]:
        count, log_scale = state
        value, jacobian = jax.linearize(log_sd, log_scale)
        miss = start - value
        change = solve_linear(log_scale, jacobian, miss)
        moves = (jnp.abs(miss).max() > _tolerance(goal.dtype)) & jnp.isfinite(change).all()
        change = jnp.where(moves, change / jnp.maximum(jnp.abs(change).max(), 1), 0)
        return jnp.where(
            moves & (log_scale.max() < LARGEST_LOG_SCALE), count + 1, MAX_STEPS
        ), log_scale + change

    solution = lax.stop_gradient(lax.while_loop(lambda s: s[0] < MAX_STEPS, step, (0, start))[1])
    log_scale = lax.custom_root(
        lambda x: log_sd(x) - jnp.log(goal),
        solution,
        lambda _, x: x,
        partial(solve_linear, solution),
    )
    return unit * jnp.exp(log_scale), jnp.where(varies, unit * jnp.exp(log_sd(solution)), 0)
