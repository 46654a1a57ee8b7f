"""A normal mixed model whose coefficients are all integrated out, one large term at a time.

NUTS moves only the scales. With one term that is the whole posterior. With several, each turn is a
step of a collapsed Gibbs sampler, so the chains carry the terms' values from one to the next.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from jax import Array

from ..._base.arrays import is_zero
from ..._base.tracing import (
    Dependence,
    Evaluation,
    HostRun,
    Kind,
    Node,
    Slot,
    as_declared,
    slots_in,
)
from ..._base.types import Numeric, PyTree, Values
from ..._priors.constraints import system_of
from ..coordinates import (
    Block,
    BlockPrior,
    Coordinates,
    Information,
    InformationBySite,
    Latents,
    Roles,
    Stacking,
    SubspacePrior,
    Target,
    TracedModel,
    gain_of,
    independent_normals,
)
from .arrow import Arrow, LargeTerm, Turn
from .normal import NormalRows, noise_potential
from .root import inverse_or_zero

MOST_TERMS = 8
"""Each turn goes through the levels of all terms, so the work grows like their number squared."""

NESTED = 0.95
"""A term is nested in another if its levels have this share of their rows in one level of that."""

RIDGE, MOST_ITERATIONS = 0.1, 200
"""The sums are taken about a fit in which each level has this share of one more row at zero."""


class SweptTarget(Target):
    """The posterior of the scales, with a state that has the values that were integrated out.

    The state has each term's effects, which are its values times its gain, and the block's
    deviation. Last comes the potential there, less the Gaussian sites' priors, by which the sweeps
    are checked against the model.

    Args:
        roles: its `terms` are the sites that take turns.
        response: the name of the site that `rows` were read from.

    Attributes:
        moves: for each turn, which of the scales NUTS may move. The rest belong to other terms.
        num_levels, block_size: how many standard normals draw the terms, and the block.
    """

    def __init__(self, traced: TracedModel, roles: Roles, response: str, rows: NormalRows) -> None:
        self._all_roles, self._sd, self._num_rows = roles, rows.sd, rows.design.num_rows
        super().__init__(traced)
        self._integrated = block = Block(traced, roles)
        self._effects = Stacking({name: traced.shapes[name] for name in roles.terms})
        self._priors = {name: traced.parts.priors[name] for name in roles.terms}
        self._others = {name: x for name, x in roles.likelihood.items() if name != response}
        self._all = Stacking(self._effects.shapes | block.stacking.shapes)
        self.block_size, self.noise_size = block.size, self._all.size + 1
        self.num_levels = self._effects.size
        self.moves = np.array([self._moves_in_turn_of(name) for name in roles.terms])

        offset, links = self._links(rows)
        products = sp.csr_array(links.T @ rows.products @ links)
        terms = [
            LargeTerm(
                size=math.prod(traced.shapes[name]),
                sums_to_zero=_rank_of(prior) == 1,
                has_one_scale=all(math.prod(np.shape(x)) == 1 for x in self._scale_factors(name)),
            )
            for name, prior in self._priors.items()
        ]
        _refuse_nested(products, [term.size for term in terms])
        self._diagonal, unit = products.diagonal(), rows.weights.mean()
        ridges = np.repeat([RIDGE * unit, 0], [self._effects.size, block.stacking.size])
        self._centre = _solved(
            products + sp.diags_array(ridges), -rows.misfit_at(offset)[1] @ links
        )
        self._squares, slopes = rows.misfit_at(offset + links @ self._centre)
        if not 0 < self._squares < np.inf:
            raise CannotSweep("the response has no noise")
        self._arrow = Arrow(
            products=products,
            slopes=slopes @ links,
            centre=self._centre,
            terms=terms,
        )
        self.first_state = np.append(self._centre, 0).astype(self.dtype)

    def _assign_roles(self, block_work: float) -> Roles:
        """The vector holds only the scales."""
        return self._all_roles._replace(block=[], terms=[], gains={}, responses={})

    def _moves_in_turn_of(self, name: str) -> np.ndarray:
        """Given its values, a term would pin its own scales, so they wait for its turn."""

        def scales_of(term: str) -> frozenset[str]:
            gain = self._all_roles.gains[term]
            return self.traced.graph.sources([self._priors[term], gain.factors])

        waiting = frozenset().union(*map(scales_of, self._priors)) - scales_of(name)
        waiting -= self.traced.graph.sources(self._sd)
        return self._by_entry({scale: scale not in waiting for scale in self.stacking.shapes})

    def _links(self, rows: NormalRows) -> tuple[np.ndarray, sp.csr_array]:
        """The design's coefficients as an offset plus a matrix times the effects and the block."""
        graph, size, count = self.traced.graph, self._all.size, self._effects.size
        factors = slots_in([gain.factors for gain in self._all_roles.gains.values()])
        ones = {x: np.ones(x.shape) for x in factors}
        ones |= {graph.inputs[name]: np.ones(shape) for name, shape in self.stacking.shapes.items()}

        def in_float64(node: Node, x: np.ndarray) -> np.ndarray:
            return x if node.kind == "f" else as_declared(node, x)

        def coefficients(vector: np.ndarray) -> np.ndarray:
            given = {graph.inputs[name]: x for name, x in self._all.split(vector).items()}
            run = HostRun(ones | given, store=in_float64)
            inputs = jax.tree.map(lambda x: run(x.variable), rows.design.inputs)
            return rows.design.coefficients(inputs)

        return _as_matrix(coefficients, size, num_levels=count)

    def _scale_factors(self, name: str) -> list[PyTree]:
        """The arrays whose product is the scale of a term's effects."""
        return [_law_of(self._priors[name]).scale, *self._all_roles.gains[name].factors]

    def _given_scales(self, x: Array) -> tuple[Evaluation, tuple[Array, Array], BlockPrior]:
        """A run at `x`, the scale of each class of levels with the noise's sd, and the block."""
        run, scales = self._runs(x)[0], []
        for name, count in zip(self._priors, self._arrow.num_classes, strict=True):
            gain = abs(gain_of(run, self._all_roles.gains[name]))
            scale = jnp.asarray(run(_law_of(self._priors[name]).scale) * gain, self.dtype)
            shape = (count,) if scale.size == 1 else self._effects.shapes[name]
            scales.append(
                jnp.broadcast_to(scale.squeeze() if scale.size == 1 else scale, shape).ravel()
            )
        sd = jnp.asarray(run(self._sd).value, self.dtype)
        return run, (jnp.concatenate(scales), sd), self._integrated.given_scales(run)

    def turn(self, index: Array, state: Array) -> Turn:
        """What the other terms leave to the term whose turn it is."""
        return self._arrow.turn(index, state[: self._effects.size])

    def potential(self, coordinates: PyTree, x: Array) -> Array:
        """The potential of the scales in a `Turn`, which takes the place of the coordinates."""
        run, (scales, sd), block = self._given_scales(x)
        curvature, potential = self._arrow.integrated(coordinates, scales, sd)
        potential += noise_potential(sd, self._squares, self._num_rows)
        potential += block.integrated_potential(curvature)
        return sum(run(self._others).values(), potential).astype(self.dtype)

    def draw(self, turn: Turn, x: Array, potential: Array, noise: Array) -> Array:
        """The state with the block and the turn's term drawn, given `x` and its `potential`."""
        run, scales, block = self._given_scales(x)
        of_levels, z = jnp.split(noise, [self.num_levels])
        deviation, of_block = block.place(self._arrow.integrated(turn, *scales)[0], z)
        values = self._integrated.stacking.join(block.values_at(deviation))
        seen = self._integrated.gains(run) * values
        effects, of_draw = self._arrow.draw(turn, *scales, seen, of_levels)
        potential += of_draw + (z**2).sum() / 2 - of_block
        return jnp.concatenate([effects, deviation, potential[None]])

    def postprocess(
        self, coordinates: Coordinates, x: Array, noise: Array
    ) -> tuple[Values, Latents]:
        """The sites and latents at `x`. Here `noise` is a state."""
        run, block = self._runs(x)[0], self._integrated
        effects, deviation = jnp.split(noise[:-1], [self.num_levels])
        values = {
            name: own / gain_of(run, self._all_roles.gains[name])
            for name, own in self._effects.split(effects).items()
        }
        run.give(block.given_scales(run).values_at(deviation) | values)
        return self._sites_at(run, x, block.stacking.split(deviation) | values)

    def _measure(self, centre: Latents, is_first: Numeric) -> tuple[Coordinates, InformationBySite]:
        precision = self._diagonal * self._num_rows / self._squares
        parts = (
            self._all.split(x.astype(self.dtype)) for x in (precision, precision * self._centre)
        )
        return self.blank, jax.tree.map(Information, *parts)


class CannotSweep(Exception):
    """The terms of a model cannot be taken in turn."""


def can_sweep(traced: TracedModel, roles: Roles, response: str) -> bool:
    """Whether the response is linear in the block and in terms with independent normal priors."""
    graph, parts, gaussian = traced.graph, traced.parts, {*roles.block, *roles.terms}
    law, others = parts.responses[response], dict(roles.likelihood)
    del others[response]

    def is_plain(name: str) -> bool:
        prior: PyTree = parts.priors[name]
        normals = independent_normals(prior, traced.shapes[name])
        if not normals or graph.sources(prior) & gaussian or not _is_zero(normals.loc):
            return False
        is_free = not _rank_of(prior)
        return is_free or (system_of(prior.fn.constraint).is_plain_sum and prior.offset is None)

    return (
        bool(roles.block and roles.scales)
        and 0 < len(roles.terms) <= MOST_TERMS
        and all(map(is_plain, roles.terms))
        and not graph.sources([others, law.scale]) & gaussian
        and Dependence(graph, gaussian, roles.bypassed)(law.loc) == Kind.FIXED
    )


def _rank_of(prior: PyTree) -> int:
    return prior.fn.constraint.rank if isinstance(prior, SubspacePrior) else 0


def _law_of(prior: PyTree) -> PyTree:
    return prior.fn if isinstance(prior, SubspacePrior) else prior


def _is_zero(loc: PyTree) -> bool:
    if not isinstance(loc, Slot):
        return is_zero(loc)
    return not loc.variable.sources and not HostRun({})(loc.variable).any()


def _as_matrix(
    function: Callable[[np.ndarray], np.ndarray], size: int, num_levels: int
) -> tuple[np.ndarray, sp.csr_array]:
    """The offset and the matrix of an affine function of some levels and then of the block.

    Each entry must follow at most one level, which two probes then name.
    """
    offset, is_level = function(np.zeros(size)), np.arange(size) < num_levels
    shares = function(1.0 * is_level) - offset
    (linked,) = np.nonzero(shares)
    numbered = function(np.arange(1.0, size + 1) * is_level) - offset
    levels = np.rint(numbered[linked] / shares[linked]).clip(1, num_levels).astype(int) - 1
    of_levels = sp.csr_array((shares[linked], (linked, levels)), (len(offset), num_levels))
    of_block = [function(np.eye(1, size, j)[0]) - offset for j in range(num_levels, size)]
    matrix = sp.hstack([of_levels, sp.csr_array(np.transpose(of_block))], "csr")
    trial = np.random.default_rng(0).standard_normal(size)
    if not np.allclose(function(trial) - offset, matrix @ trial, 1e-9, 1e-9 * abs(matrix).max()):
        raise CannotSweep("a row meets several levels of one term")
    return offset, matrix


def _refuse_nested(products: sp.csr_array, sizes: list[int]) -> None:
    """Raise unless the terms are crossed. One that nearly decides another would mix very slowly."""
    spans = [*itertools.starmap(slice, itertools.pairwise(np.cumsum([0, *sizes])))]
    for own, other in itertools.product(spans, repeat=2):
        part = abs(products[own, other])
        if own is other and part.count_nonzero() > np.count_nonzero(part.diagonal()):
            raise CannotSweep("a row meets several levels of one term")
        if own is not other and part.max(axis=1).sum() > NESTED * part.sum():
            raise CannotSweep("one term is nested in another")


def _solved(matrix: sp.csr_array, right: np.ndarray) -> np.ndarray:
    """A rough solution, by conjugate gradients. The sums are exact about any centre."""
    jacobi = sp.diags_array(inverse_or_zero(matrix.diagonal()))
    return scipy.sparse.linalg.cg(matrix, right, rtol=1e-9, maxiter=MOST_ITERATIONS, M=jacobi)[0]
