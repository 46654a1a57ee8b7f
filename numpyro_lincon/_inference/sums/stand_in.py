"""A cheap stand-in for any likelihood of many rows that has one linear predictor.

The potential is expanded to second order about a fit, which takes the same sums as a normal
response. Each row y of their root then enters as (exp(c y) - 1 - c y) / c^2 in place of y^2 / 2,
with the c that gives its level's own third derivative. That is convex, and exact for a Poisson
count. NUTS runs on the stand-in, and accepts the end of each trajectory by the true potential less
the stand-in's. So the draws are exact, and the rows are read once for each.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from ..._base.arrays import array_module
from ..._base.tracing import Slot
from ..._base.types import Numeric, PyTree
from .root import SumsRoot, root_of
from .rows import RowLikelihood

MOST_STEPS, MOST_HALVINGS, NEAR_ENOUGH = 30, 12, 0.5
"""Newton's method ends once its step would lower the potential by less than half a unit."""

MANY_LEVELS, WEAK = 8, 0.01
"""The fit shrinks a factor with more levels than this by their spread. Any other coefficient has a
ridge with this share of one row's information, which only keeps it finite."""

SMALL_BEND = 0.25
"""Below this size of c y the difference would lose its digits, and five terms of a series serve."""

NUM_TRIALS, LARGEST_SD = 16, 1.3
"""At so many draws about the fit, the remainder's sd must be below this. About a third of the
trajectories are then accepted, which is still far quicker than the rows."""

FAR, LEAST_RISE = 5.0, 0.6
"""So many sds along each dense direction, the potential must have risen by this share of the
stand-in's. A longer tail than that, as under separation, would seldom be visited."""


class LikelihoodStandIn(NamedTuple):
    """The potential, but for a constant, as a sum over the rows y of R times (point - `centre`).

    The point is the design's coefficients, and then the likelihood's other latents.

    Attributes:
        slopes, bends: for each row, the first derivative at the centre, and c.
        trends: how the log of each row's curvature follows each of the other latents. Over
            thousands of levels that adds up, and would otherwise bias a dispersion.
    """

    likelihood: RowLikelihood
    centre: np.ndarray
    root: SumsRoot
    slopes: np.ndarray
    bends: np.ndarray
    trends: np.ndarray

    def at(self, distance: Numeric) -> Numeric:
        """The stand-in at a distance from the centre, in NumPy or JAX."""
        xp, dtype = array_module(distance), distance.dtype
        y = self.root.times(distance) if xp is np else self.root.traced_times(distance)
        curves = _curve(self.bends.astype(dtype), y)
        if len(self.trends):
            others = distance[-len(self.trends) :, None]
            curves *= xp.exp(xp.tanh((others * self.trends.astype(dtype)).sum(0)))
        return (self.slopes.astype(dtype) * y + curves).sum()

    def potentials(self) -> tuple[Slot, Slot]:
        """Add to the model's graph the stand-in, and the true potential less that."""
        likelihood = self.likelihood

        def both(inputs: PyTree, others: list[Array], true: Array) -> tuple[Array, Array]:
            point = [likelihood.design.coefficients(inputs), *map(jnp.ravel, others)]
            potential = self.at(jnp.concatenate(point) - self.centre.astype(true.dtype))
            return potential, true - potential

        inputs = likelihood.design.inputs, likelihood.others, likelihood.near()
        return likelihood.graph.derive(both, *inputs)


def _curve(bends: np.ndarray, y: Numeric) -> Numeric:
    """(exp(c y) - 1 - c y) / c^2."""
    xp, bent = array_module(y), bends * y
    series = y**2 * (1 / 2 + bent * (1 / 6 + bent * (1 / 24 + bent * (1 / 120 + bent / 720))))
    direct = (xp.exp(bent) - 1 - bent) / np.maximum(bends**2, 1e-20)
    return xp.where(abs(bent) < SMALL_BEND, series, direct)


def stand_in_for(likelihood: RowLikelihood) -> LikelihoodStandIn | None:
    """The stand-in, unless no fit is found or it is too far from the likelihood."""
    with np.errstate(all="ignore"):
        fit = _rough_fit(likelihood)
        root = fit and root_of(fit.curvature, likelihood.design.sizes)
        if not fit or not root:
            return None
        squares = abs(fit.curvature.diagonal())
        bends = np.nan_to_num(fit.third * (abs(root.diagonal) / squares) ** 3, posinf=0, neginf=0)
        found = LikelihoodStandIn(
            likelihood=likelihood,
            centre=fit.point,
            root=root,
            slopes=root.solve_transposed(fit.gradient),
            bends=bends,
            trends=likelihood.curvature_trends(
                fit.point, squares[likelihood.design.size :] ** -0.5
            ),
        )
        return found if _is_close(found, fit.shrunk) else None


class RoughFit(NamedTuple):
    """A point near the posterior's centre, with the likelihood's derivatives there.

    Attributes:
        third: the third derivative along each coefficient.
        shrunk: the root of the curvature with the ridges, which is about the posterior's.
    """

    point: np.ndarray
    gradient: np.ndarray
    curvature: sp.csr_array
    third: np.ndarray
    shrunk: SumsRoot


def _rough_fit(likelihood: RowLikelihood) -> RoughFit | None:
    """Newton's method with ridges in place of the priors. Any point would give exact draws."""
    design, start = likelihood.design, likelihood.start
    point, ends, ridges = start, np.cumsum([0, *design.sizes]), None
    factors = [slice(a, b) for a, b in pairwise(ends) if b - a > MANY_LEVELS]
    for _ in range(MOST_STEPS):
        value, gradient, curvature, third = likelihood.derivatives(point)
        if not np.isfinite([value, gradient.sum(), curvature.sum()]).all():
            return None
        squares = abs(curvature.diagonal())
        if ridges is None:
            ridges = WEAK * squares / design.num_rows
            for own in factors:
                ridges[own] = squares[own].sum() / design.num_rows
        else:
            for own in factors:
                # This is MacKay's update of a prior's precision, within limits.
                measured = (squares[own] / (squares[own] + ridges[own])).sum()
                ridges[own] = min(measured / (point[own] ** 2).sum(), 10 * squares[own].mean())
        shrunk = root_of(sp.csr_array(curvature + sp.diags_array(ridges)), design.sizes)
        if shrunk is None or shrunk.cost > design.cost:
            return None
        downhill = shrunk.solve_transposed(-gradient - ridges * (point - start))
        if downhill @ downhill < 2 * NEAR_ENOUGH:
            return RoughFit(point, gradient, curvature, likelihood.level_sums(third), shrunk)
        step, before = shrunk.solve(downhill), value + ridges @ (point - start) ** 2 / 2
        for trial in (point + step / 2**i for i in range(MOST_HALVINGS)):
            if likelihood(trial) + ridges @ (trial - start) ** 2 / 2 < before + NEAR_ENOUGH:
                break
        else:
            return None
        point = trial
    return None


def _is_close(stand_in: LikelihoodStandIn, shrunk: SumsRoot) -> bool:
    """Whether the stand-in follows the likelihood about the fit, and far along dense columns."""
    likelihood, centre = stand_in.likelihood, stand_in.centre
    base = likelihood(centre)

    def rises(distance: np.ndarray) -> np.ndarray:
        return np.array([likelihood(centre + distance) - base, stand_in.at(distance)])

    noises = np.random.default_rng(0).standard_normal((NUM_TRIALS, len(centre)))
    true, cheap = np.transpose([rises(shrunk.solve(noise)) for noise in noises])
    if not (true - cheap).std(ddof=1) < LARGEST_SD:
        return False
    for j in range(sum(likelihood.design.sizes), len(centre)):
        distance = FAR * shrunk.solve(np.eye(1, len(centre), j)[0])
        for true, cheap in (rises(distance), rises(-distance)):
            if not true > LEAST_RISE * cheap - NEAR_ENOUGH:
                return False
    return True
