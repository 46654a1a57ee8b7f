"""A normal response with many rows, as a few rows that have exactly the same likelihood."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from ..._base.tracing import HostRun, Multiple, Slot, TracedFunction, affine_form, as_multiple
from ..._base.types import PyTree
from ..coordinates import NormalPrior, normal_potential
from .design import RowDesign
from .root import root_of


class NormalRows(NamedTuple):
    """A response whose misfits are linear, with variances of `sd`^2 / `weights`.

    Attributes:
        sd: the one varying number in the rows' sds.
        products: those of the design, under the weights.
    """

    design: RowDesign
    sd: Multiple
    weights: np.ndarray
    products: sp.csr_array

    def misfit_at(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The weighted sum of squared misfits, and half its gradient.

        They are taken over the rows, since near a good fit a difference of sums would cancel.
        """
        misfit = self.design.times(theta) + self.design.known
        weighted = self.weights * misfit
        return float(weighted @ misfit), self.design.totals(weighted)

    def few_rows(self, graph: TracedFunction) -> tuple[NormalPrior, Slot, Slot] | None:
        """Add to the graph the law of the root's rows, their potential, and that of the others.

        The squares are `rest` + |R theta + t|^2. It gives None if the rows themselves are cheaper.
        """
        design, root = self.design, root_of(self.products, self.design.sizes)
        if root is None or root.cost > design.cost:
            return None
        t = root.solve_transposed(design.totals(self.weights * design.known))
        rest, count = self.misfit_at(root.solve(-t))[0], design.num_rows - design.size

        def parts(inputs: PyTree, factors: Multiple) -> tuple[NormalPrior, Array, Array]:
            misfit = root.traced_times(design.coefficients(inputs))
            misfit, sd = misfit + t.astype(misfit.dtype), jnp.asarray(factors.value, misfit.dtype)
            law = NormalPrior(loc=misfit, scale=sd)
            return law, normal_potential(misfit, sd), noise_potential(sd, rest, count)

        return graph.derive(parts, design.inputs, self.sd) if 0 < rest < np.inf else None


def noise_potential(sd: Array, squares: float, count: int) -> Array:
    """The potential of `count` normals with this sum of squares, less its least value.

    The terms of first order cancel by hand, which keeps the digits however many there are.
    """
    ratio = jnp.log(sd / jnp.asarray(np.full(1, np.sqrt(squares / count)), sd.dtype))[0]
    return count * (ratio + jnp.expm1(-2 * ratio) / 2)


def normal_rows(law: NormalPrior) -> NormalRows | None:
    """Read a response, if its mean is linear and its sds are constants times one number."""
    sd = as_multiple(law.scale)
    if sd is None or not isinstance(law.loc, Slot):
        return None
    design = RowDesign(affine_form(law.loc.variable, HostRun({})), law.loc.shape)
    if not design.is_tall:
        return None
    host = HostRun({x.variable: one for x, one in sd.ones().items()})
    units = host(law.scale.variable) if isinstance(law.scale, Slot) else law.scale
    weights = np.broadcast_to(np.asarray(units, float) ** -2, law.loc.shape).reshape(-1)
    return NormalRows(design=design, sd=sd, weights=weights, products=design.products(weights))
