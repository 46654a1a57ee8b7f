"""The Dirichlet prior, on a simplex with any further rows."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from ..._base.arrays import is_concrete, take
from ..._base.input import as_positive, batch_shape_of
from ..._base.types import Numeric, Shape
from ..constraints import in_level_order, system_of
from ..distributions import warn_of_accidental_batch
from ..linalg import reduction_of
from .draws import (
    NoPriorDraws,
    by_rejection,
    check_acceptance,
    check_set_is_fixed,
    may_be_latent,
    sortable_paths,
    sorted_along,
)
from .law import PolyhedralLaw, spread
from .normal import flat_parameter
from .paths import NO_ROW
from .polyhedron import Polyhedron, equalities_of, form_of, known_rows, sides_of
from .site import refuse_new_levels, sample_on_polyhedron
from .transform import MappedPoint

KNEE = 1.0
"""The map's knee, in mean weights."""

TINY = 1e-18
"""Below this a weight's log is read from the map. Its square is still a normal float32."""


def dirichlet(name: str, constraint: Polyhedron, concentration: ArrayLike = 1.0) -> Array:
    """Weights that are at least 0 and sum to 1, with a Dirichlet prior given any further rows.

    It samples `{name}_base`, in coordinates that suit a sparse prior, and makes `name`
    deterministic. A weight that the rows pin at 0 is left out of the Dirichlet.

    Args:
        constraint: `simplex(K)`, alone or joined by `&` to other constraints.
        concentration: a scalar, or one per weight. It may be latent. Below 1 it favours a few
            large weights.

    Example:
        >>> with handlers.seed(rng_seed=0):
        ...     lc.dirichlet("weights", lc.simplex(4), concentration=0.5).sum().round(4).item()
        1.0
    """
    _check_simplex(constraint)
    equalities = equalities_of(constraint)
    value = as_positive("concentration", in_level_order(equalities, "concentration", concentration))
    batch_shape = batch_shape_of("concentration", value, constraint.shape)
    warn_of_accidental_batch("concentration", np.shape(value), batch_shape, equalities)
    refuse_new_levels(name)
    return sample_on_polyhedron(name, RestrictedDirichlet(constraint, value))


def _check_simplex(constraint: object) -> None:
    if not isinstance(constraint, Polyhedron):
        raise TypeError(
            f"`constraint` must be a simplex, but got {constraint!r:.80}. Pass lc.simplex(K), with "
            "any further rows joined to it by &."
        )
    form, sides = form_of(constraint), sides_of(constraint)
    reduction = reduction_of(system_of(form.equalities))
    # The reduced rows have an identity at their pivots, so only their sum can be a row of ones.
    holds = (
        np.allclose(reduction.rows.sum(0), 1) and len(form.written.singles()[0]) == constraint.size
    )
    if holds and is_concrete(sides.b):
        holds = bool(np.isclose((reduction.solver @ np.asarray(sides.b, float)).sum(), 1))
    if holds and is_concrete(sides.lower):
        holds = bool((_stated_lower(constraint) >= 0).all())
    if not holds:
        raise ValueError(
            f"`constraint` is {constraint!r}, whose rows do not say that the weights are at least "
            "0 and sum to 1. Join lc.simplex(K) to it by &. For another total, multiply the result."
        )


def _stated_lower(polyhedron: Polyhedron) -> np.ndarray:
    return known_rows(polyhedron, form_of(polyhedron).written).box()[0]


class RestrictedDirichlet(PolyhedralLaw):
    """The density of a Dirichlet, on the part of the simplex that is in the set."""

    pytree_data_fields = ("concentration",)
    pytree_aux_fields = ("from_jax",)

    def __init__(self, polyhedron: Polyhedron, concentration: Numeric) -> None:
        self.from_jax, flat = (
            isinstance(concentration, Array),
            flat_parameter(polyhedron, concentration),
        )
        self.concentration = spread(flat, (*flat.shape[:-1], polyhedron.size))
        super().__init__(polyhedron, KNEE / polyhedron.size, flat.shape[:-1])

    def _is_free(self) -> np.ndarray:
        """Which weights the equations do not pin at 0."""
        reduction = reduction_of(system_of(form_of(self.polyhedron).equalities))
        is_free, b = np.ones(self.polyhedron.size, bool), sides_of(self.polyhedron).b
        if not isinstance(b, Array):
            is_alone = np.diff(sp.csr_array(reduction.rows).indptr) == 1
            is_free[reduction.pivots[is_alone & (abs(reduction.solver @ b) < 1e-12)]] = False
        return is_free

    def _log_density(self, log_x: Array) -> Array:
        is_free = self._is_free()
        alpha = jnp.asarray(self.concentration, log_x.dtype)[..., is_free]
        constant = (
            gammaln(alpha.sum(-1)) - gammaln(alpha).sum(-1) - 0.5 * float(np.log(is_free.sum()))
        )
        return ((alpha - 1) * log_x[..., is_free]).sum(-1) + constant

    def log_density(self, x: Array) -> Array:
        return self._log_density(_floored_log(x))

    def log_density_at(self, point: MappedPoint) -> Array:
        """A small weight is a sum of slacks that may underflow, and their logs are known."""
        form, sides = form_of(self.polyhedron), sides_of(self.polyhedron)
        paths, log_x = form.layout.paths, _floored_log(point.x)
        row = np.where(paths.row == NO_ROW, 0, paths.row)
        for members, sense in paths.stacks if len(form.rows) else ():
            members = members[(paths.row[members] != NO_ROW).all(1)]
            if sense < 0 or (not sense and members.shape[1] > 1) or not members.size:
                continue
            log_steps = take(point.log_slopes, row[members])
            log_sums = lax.cumlogsumexp(log_steps, log_steps.ndim - 1) if sense else log_steps
            floor = jnp.where(
                paths.sign[members] > 0,
                take(sides.lower, row[members]),
                take(sides.upper, row[members]),
            )
            is_tiny = (jnp.cumsum(abs(floor), -1) == 0) & (take(point.x, members) < TINY)
            log_x = log_x.at[..., members].set(jnp.where(is_tiny, log_sums, take(log_x, members)))
        return self._log_density(log_x)

    def draw(self, key: Array, shape: Shape) -> Array:
        check_set_is_fixed(self.polyhedron, key)
        polyhedron, is_free, form = self.polyhedron, self._is_free(), form_of(self.polyhedron)
        if polyhedron.dimension < is_free.sum() - 1:
            raise NoPriorDraws("it has equations besides its sum.")
        rows = known_rows(polyhedron, form.rows)
        is_plain = len(rows.singles()[0]) == len(rows) and not rows.lower.any()
        is_plain = is_plain and np.isinf(rows.upper).all()
        if not is_plain and may_be_latent(self.concentration, self.from_jax, key):
            raise NoPriorDraws(
                "`concentration` is a JAX array. If that is latent, the further rows change its "
                "prior too. If it is fixed, pass a number or a NumPy array."
            )
        stacks = [] if is_plain else sortable_paths(polyhedron, self.concentration)

        def propose(key: Array, shape: Shape) -> Array:
            alpha = jnp.asarray(self.concentration, float)
            log_gammas = jax.random.loggamma(key, alpha, (*shape, polyhedron.size))
            return sorted_along(jax.nn.softmax(log_gammas, where=is_free), stacks)

        if is_plain:
            return propose(key, shape)
        check_acceptance(polyhedron, propose, self.batch_shape)
        return by_rejection(key, polyhedron, propose, shape)


def _floored_log(x: Array) -> Array:
    return jnp.log(jnp.where(x < TINY**2, TINY**2, x))
