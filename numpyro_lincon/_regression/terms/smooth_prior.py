"""The prior of a smooth: a walk whose scale is learnt, and a weak prior on what a walk leaves out.

Without a shape, the walk is of order 2 and its values are the coefficients. With one, shapes.py
maps it to them. Either way every latent but the scale is normal, which the sampler can use.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.linalg
from numpyro.distributions import Distribution

from ..._base.input import Axis
from ..._base.types import Draws, Numeric
from ..._priors import ridge
from ..._priors.handlers import describe_site, sample_helper
from ..design import Term, by_category, sample_normals, summing_along, times
from ..formula import Expression
from .protocol import Coefficients, PrintedLine, PriorContext, TermPrior, shown
from .shapes import ShapedCurves, rate_walk_root
from .smooth import Smooth

SCALE_DF, SCALE_IN_SPREADS = 3.0, 2.5
"""The default prior of the scale is a half-t. On a skewed x a sharp bend needs its long tail."""


class SmoothPrior(TermPrior):
    """The prior of one `s()`. Each level of a `by` factor has its own curve and scale.

    Attributes:
        root: for each curve, the matrix from the walk's independent terms to its values.
        shaped: the map from those to the coefficients, if the smooth has a shape.
        free: the matrix from standard normals to the level and the line, where it has those.
        size: a coefficient that moves the linear predictor by about its spread.
    """

    def __init__(
        self,
        term: Term,
        scale_prior: Distribution | None,
        others: Sequence[Term],
        context: PriorContext,
    ) -> None:
        assert isinstance(term.kind, Smooth)
        self.terms, self._smooth, self._categories = [term], term.kind, context.categories
        _check_use(self._smooth, term, others, context)
        found = context.resolved.get(
            ("smooth", term.label), lambda: _defaults(self._smooth, others, context)
        )
        self.root, self.free, self.size = found["root"], found["free"], found["size"]
        self.shaped = ShapedCurves(**found["shaped"]) if found["shaped"] else None
        self._free_sds = found["free sds"]
        self.scale_prior = scale_prior or dist.FoldedDistribution(dist.StudentT(*found["half-t"]))
        self._scale_site, self._walk_site, self._shape_site, self._free_site = (
            f"{term.label}_{suffix}" for suffix in ("tau", "walk", "shape_base", "free_base")
        )

    def site_names(self, earlier: Draws) -> list[str]:
        return [*super().site_names(earlier), self._scale_site, self._walk_site]

    def sample(self, earlier: Draws) -> Draws:
        curves, count = self.root.shape[:2]
        levels = self._smooth.axes[:-1]
        prior = self.scale_prior.expand((curves,)).to_event(1) if levels else self.scale_prior
        scale = sample_helper(self._scale_site, prior, levels, role="scale")
        if levels:
            scale = jnp.repeat(scale, count).reshape(-1, *[1] * bool(self._categories))
        describe_site(self._walk_site, role="coordinates")
        space = summing_along([], [Axis("mode", tuple(range(curves * count)))], self._categories)
        values = {self._walk_site: ridge(self._walk_site, space, scale=scale, compensate=False)}
        if self.shaped:
            count = curves * len(self._smooth.state["shape"])
            values[self._shape_site] = sample_normals(self._shape_site, count, None)
        if len(self.free):
            values[self._free_site] = sample_normals(
                self._free_site, len(self.free), self._categories
            )
        return values

    def coefficients(self, values: Draws) -> Coefficients:
        modes = values[self._walk_site]
        found = self._by_curve(modes.swapaxes(-1, -2) if self._categories else modes)
        found = times(found, self.root)
        if self.shaped:
            normals = self._by_curve(values[self._shape_site])
            found = self.size * self.shaped.at(found / self.size, normals)
        flat = found.reshape(*found.shape[:-3], -1)
        if len(self.free):
            flat = flat + times(by_category(values[self._free_site], self._categories), self.free)
        return {self.terms[0]: flat}

    def _by_curve(self, flat: Numeric) -> Numeric:
        """One row vector for each curve."""
        return flat.reshape(*flat.shape[:-1], len(self.root), 1, -1)

    def describe(self, term: Term, line: PrintedLine) -> list[PrintedLine]:
        smooth = self._smooth
        rows = f"the rows of each {smooth.by_factor.label}" if smooth.by_factor else "the rows"
        period = [f"period {shown(smooth.basis.period)}"] if smooth.basis.period else []
        stated = [f"sums to zero over {rows}", *smooth.state["shape"], *period, line.constraint]
        on = "curvature" if smooth.curvature else "slope" if smooth.direction else "coefficients"
        free = (f" + a {what} ~ Normal(0, {shown(sd)})" for what, sd in self._free_sds.items())
        prior = f"a walk on its {on} with the scale {self._scale_site}{''.join(free)}"
        return [
            line._replace(constraint="; ".join(filter(None, stated)), prior=prior),
            PrintedLine(self._scale_site, prior=shown(self.scale_prior)),
        ]


def _defaults(smooth: Smooth, others: Sequence[Term], context: PriorContext) -> dict[str, Any]:
    """All that gives the latents their meaning, as plain containers."""
    size = context.reach * smooth.state["unit"]
    free = _free_parts(smooth, others, wide=context.scale.width * size)
    none = np.zeros((0, smooth.state["means"].size))
    return {
        "root": _roots(smooth),
        "shaped": ShapedCurves.of(smooth)._asdict() if smooth.state["shape"] else None,
        "free": np.vstack([none, *(sd * rows for sd, rows in free.values())]),
        "free sds": {what: sd for what, (sd, _) in free.items()},
        "size": size,
        "half-t": (SCALE_DF, 0.0, SCALE_IN_SPREADS * size),
    }


def _roots(smooth: Smooth) -> np.ndarray:
    """For each curve, the matrix from standard normals to the walk at a scale of 1."""
    products = smooth.state["products"]
    if smooth.state["shape"]:
        return np.array([rate_walk_root(smooth)] * len(products))
    roots = smooth.basis.walk_root() @ smooth.residuals(with_line=smooth.has_free_line)
    # Terms that the rows see as orthogonal keep the prior, and ease the posterior.
    turns = np.linalg.eigh(roots @ products @ roots.swapaxes(1, 2))[1]
    return turns.swapaxes(1, 2) @ roots


def _free_parts(
    smooth: Smooth, others: Sequence[Term], wide: float
) -> dict[str, tuple[float, np.ndarray]]:
    """The level and the trend, if the smooth has them: each one's sd and rows of coefficients."""
    basis, found = smooth.basis, {}
    if smooth.is_varying_slope and not _holders(smooth, others, smooth.parts[1:]):
        found["level"] = wide, np.ones((1, basis.size))
    if smooth.has_free_line and len(slopes := _free_slopes(smooth, others)):
        lines = basis.span * basis.places @ smooth.residuals(with_line=False)
        # An outlier raises the sd of x, and must not narrow the prior of the slope.
        spread = min(smooth.state["sd"], basis.span / math.sqrt(12))
        found["trend"] = wide / spread, slopes @ scipy.linalg.block_diag(*lines)
    return found


def _holders(smooth: Smooth, terms: Sequence[Term], wanted: Sequence[Expression]) -> list[Term]:
    """The fixed terms that have a slope on the product of these columns, for any levels in them.

    A smooth that is not cyclic has such a slope too.
    """
    of_factors = {smooth.by_factor.expression} if smooth.by_factor else set()

    def holds(term: Term) -> bool:
        slopes = {part for covariate in term.covariates for part in covariate.parts}
        if isinstance(other := term.kind, Smooth):
            is_line = not other.basis.period and len(other.parts) == 1
            return other is not smooth and is_line and slopes == set(wanted)
        factors = {factor.expression for factor in term.factors}
        is_plain = not any(covariate.names for covariate in term.covariates)
        return is_plain and factors <= of_factors and slopes | factors == set(wanted)

    return [term for term in terms if not term.groups and holds(term)]


def _free_slopes(smooth: Smooth, others: Sequence[Term]) -> np.ndarray:
    """Rows that span those of the curves' slopes which no other term has."""
    count = len(smooth.state["means"])
    if _holders(smooth, others, smooth.parts):
        return np.zeros((0, count))
    if smooth.by_factor and _holders(smooth, others, smooth.parts[:1]):
        return np.asarray(scipy.linalg.helmert(count))
    return np.eye(count)


def _check_use(smooth: Smooth, term: Term, others: Sequence[Term], context: PriorContext) -> None:
    label, shape = term.label, " and ".join(smooth.state["shape"])
    if term in context.tied:
        text = next(x.text for x in context.restrictions if term in x.weights)
        raise ValueError(
            f"The constraint {text!r} holds the smooth {label!r}, whose coefficients take none. "
            'Give it a shape, as in shape="increasing", or write bs(x, df=10).'
        )
    if shape and context.categories:
        raise ValueError(
            f"{label!r} would be {shape} in each category, but it sums to zero over the "
            "categories. Remove `shape`."
        )
    if smooth.curvature and smooth.basis.size < 4:
        raise ValueError(f"{label!r} is {shape}, which needs k of 4 or more. Raise k.")
    if smooth.direction and len(_free_slopes(smooth, others)) < len(smooth.state["means"]):
        raise ValueError(
            f"{label!r} is {shape}, but another term has a slope on {smooth.parts[0].label!r}, so "
            "their sum would not be. Remove that term: the smooth has its own slope."
        )
    if factor := smooth.by_factor:
        means = (x for other in others if not other.covariates for x in other.all_factors)
        if all(x.expression != factor.expression for x in means):
            warnings.warn(
                f"Each curve of {label!r} sums to zero, and no term gives the levels of "
                f"{factor.label!r} their own means. Add {factor.label} or (1 | {factor.label}) to "
                "the formula.",
                stacklevel=2,
            )
