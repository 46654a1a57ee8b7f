"""A variational family in which all Gaussian latents are drawn together, given the scales.

A pilot measures the likelihood as a quadratic in the latents. With the model's own priors, that
gives their conditional posterior at any scales, and a learned mean field corrects what is left.
The negative log density is kept as a sum of squares, so that its Hessian is always positive.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.arrays import diagonal, gram, join, matvec, vecmat
from ..._base.types import Message, Model, Numeric, Values
from ..._priors.distributions import FittedPrior
from ..._priors.handlers import Weight, total_weight, unwrap
from ..._priors.linalg import narrow, solve_lower
from ..coordinates import InformationBySite
from .split import Split, run_fitted

DAMPING = 1e-6
"""The share of its diagonal that is added to the guide's precision. Float32 cannot resolve closer
collinearity, and the guide's density stays exact for the draws that it makes."""


class Quadratic(NamedTuple):
    """The pilot's view of the negative log likelihood, about the values `centre`.

    At a deviation d it is `slope` . d + |`factor` d|^2/2. For a large model it also has
    |`root_diagonal` * d|^2/2, less the part of that along the orthonormal rows `covered`.

    Attributes:
        latents: the scales and unbounded latents at the centre.
        information: the diagonal by site, which gives the fitted coordinates.
        basis: for a large model, the orthonormal directions that are coupled. The others are
            independent in the fitted coordinates.
    """

    latents: Values
    information: InformationBySite
    centre: Array
    slope: Array
    factor: Array
    root_diagonal: Array | None
    covered: Array | None
    basis: Array | None

    def residuals(self, deviation: Array) -> Array:
        """Terms whose squares add up to twice the quadratic: first one for each value."""
        coupled = matvec(self.factor, deviation)
        if self.covered is None or self.root_diagonal is None:
            return coupled
        own = self.root_diagonal * deviation
        return join([own - vecmat(matvec(self.covered, own), self.covered), coupled])


class Correction(NamedTuple):
    """What is learned.

    Attributes:
        loc, log_scale, skew: a mean field on the whitened latents.
        tilt: the log weight of the whole likelihood is this, times a 1 and the shared scales'
            distances from the centre.
        row_log_weight, row_shift: changes to the curvature and slope of each of the quadratic's
            residuals. Unlike changes to each value's, they keep collinear terms collinear.
    """

    loc: Numeric
    log_scale: Numeric
    skew: Numeric
    tilt: Numeric
    row_log_weight: Numeric
    row_shift: Numeric


def no_correction(split: Split) -> Correction:
    zeros = np.zeros(split.coordinates.size, jnp.result_type(float))
    rows = np.zeros(split.values.size, zeros.dtype)
    return Correction(zeros, zeros, zeros, np.zeros(1 + split.shared.size, zeros.dtype), rows, rows)


class Linearized(NamedTuple):
    """A model about the pilot's centre, at given scales, as a function of a step v.

    The coordinates are `start` + `width` * v. `push` takes v to the changes in `whitened`, whose
    squares are the priors' energy, and in `values`.
    """

    start: Array
    width: Array
    whitened: Array
    values: Array
    push: Callable[[Array], tuple[Array, Array]]


def linearize(
    model: Model, split: Split, centre: Values, information: InformationBySite, scales: Values
) -> Linearized:
    fitted = {name: information[name] for name in split.fitted}
    shapes = split.coordinates.shapes
    start = split.coordinates.join({n: centre.get(n, jnp.zeros(s)) for n, s in shapes.items()})

    def evaluate(point: Array) -> tuple[tuple[Array, Array], Array]:
        latents = split.coordinates.split(point)
        run = run_fitted(model, fitted, {**scales, **latents})
        whitened, values, width = [jnp.zeros(0)], {}, {}
        for name in split.values.shapes:
            if name in fitted:
                prior, u = run.prior_of(name), latents[f"{name}_adapted"]
                values[name], width[f"{name}_adapted"] = prior.transform(u), jnp.ones_like(u)
                whitened += _whiten_fitted(prior, u)
                continue
            x, precision = latents[name], information[name].precision
            if name in split.normal:
                loc, scale = _tempered_normal(run.sites[name])
            else:
                # Its prior is in the likelihood, and may be flat. This one only keeps it finite.
                loc, scale = centre[name], jnp.where(precision > 0, DAMPING * precision, 1) ** -0.5
            values[name], width[name] = x, narrow(scale, precision)
            whitened.append((x - loc) / scale)
        stacked = jnp.concatenate([x.ravel() for x in whitened])
        return (stacked, split.values.join(values)), split.coordinates.join(width)

    (whitened, values), push, width = jax.linearize(evaluate, start, has_aux=True)
    return Linearized(start, width, whitened, values, lambda v: push(width * v))


def _whiten_fitted(prior: FittedPrior, u: Array) -> list[Array]:
    fitted = prior.transform.map
    deviation, scale = prior.transform.place(u).deviation, getattr(fitted, "scale", None)
    # Independent scales give the same sum of squares with no reflection.
    whitened = fitted.prior.sqrt_cov.whiten(deviation) if scale is None else deviation / scale
    if prior.weight is not None:
        whitened *= jnp.sqrt(jnp.where(prior.weight > 0, prior.weight, 1))[..., None]
    return [whitened, fitted.spare(u)] if fitted.dimension < u.shape[-1] else [whitened]


def _tempered_normal(site: Message) -> tuple[Array, Array]:
    fn = unwrap(site["fn"])
    if site["scale"] is None:
        return fn.loc, fn.scale
    weight = Weight(site["scale"], site["fn"].event_dim, None)
    total: Numeric = total_weight([weight], jnp.shape(site["value"]), 0)
    return fn.loc, fn.scale * lax.rsqrt(total)


def draw_jointly(
    model: Model,
    split: Split,
    quadratic: Quadratic,
    correction: Correction,
    scales: Values,
    z: Array,
) -> tuple[Values, Array]:
    """The coordinates that whitened latents `z` map to, and the log Jacobian of that map."""
    shared = split.shared
    distance = shared.join(scales) - shared.join(quadratic.latents)
    weight = jnp.exp(correction.tilt[0] + (correction.tilt[1:] * distance).sum())
    local = linearize(model, split, quadratic.latents, quadratic.information, scales)

    def terms(whitened: Array, deviation: Array) -> tuple[Array, Array]:
        own, rest = jnp.split(quadratic.residuals(deviation), [len(deviation)])
        own *= jnp.exp(0.5 * correction.row_log_weight)
        linear = (quadratic.slope * deviation + correction.row_shift * own).sum()
        return join([whitened, jnp.sqrt(weight) * join([own, rest])]), weight * linear

    def change(step: Array) -> tuple[Array, Array]:
        return terms(*local.push(step))

    residuals, linear = terms(local.whitened, local.values - quadratic.centre)
    basis = quadratic.basis
    if basis is None:
        directions = jnp.eye(len(local.start))
    else:
        pull = jax.vjp(change, 0 * local.start)[1]

        def outside(v: Array) -> Array:
            return v - vecmat(matvec(basis, v), basis)

        # An intercept trades off with levels that the scales choose anew in every draw, so its
        # direction is sheared to follow them. A shear changes no volume.
        small, others = jnp.split(basis, [len(split.small_coordinates)])
        coupling = jax.vmap(lambda v: pull((change(v)[0], 0 * linear))[0])(small)
        directions = jnp.concatenate([small - outside(coupling), others])
    jacobian, slopes = jax.vmap(change)(directions)
    precision = gram(jacobian)
    cholesky = jnp.linalg.cholesky(precision + DAMPING * jnp.diag(diagonal(precision)))

    # This is a Newton step plus noise. Outside the basis the precision is the identity.
    newton = solve_lower(cholesky, matvec(jacobian, residuals) + slopes)
    if basis is None:
        step = solve_lower(cholesky, z - newton, trans=1)
    else:
        (gradient,) = pull((residuals, jnp.ones_like(linear)))
        coupled = solve_lower(cholesky, matvec(basis, z) - newton, trans=1)
        step = outside(z - gradient) + vecmat(coupled, directions)
    log_det = jnp.log(local.width).sum() - jnp.log(diagonal(cholesky)).sum()
    return split.coordinates.split(local.start + local.width * step), log_det
