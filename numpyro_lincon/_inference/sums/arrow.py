"""A normal likelihood in which one large term at a time is integrated out, with the block.

Given the other terms, a term's levels meet only through the block, so their precision has the shape
of an arrow. Each level is integrated out by itself, which leaves one row of a least-squares problem
in the block, and a zero sum leaves one more. Levels with the same prior and the same weight of rows
form a class, and a gradient needs only the sums over each class.

All terms lie end to end in one vector, and a mask picks the one whose turn it is, so that one
compiled gradient serves them all.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jax import Array
from jax.scipy.linalg import solve_triangular

from ..._base.arrays import einsum, matvec, take, vecmat
from ..._base.tracing import sparse_product
from ..._base.types import Numeric
from ..coordinates import Curvature
from .root import LOOKUP_COST, SPANNED, dense_root, inverse_or_zero


class LargeTerm(NamedTuple):
    """A term whose levels have normal priors about zero, and `has_one_scale` if they are alike."""

    size: int
    sums_to_zero: bool
    has_one_scale: bool


class Turn(NamedTuple):
    """The squared misfits as a function of one term and the block, given the other terms.

    They are those at the centre, plus `change`, plus the squares of a row for each of the term's
    levels and of the block's own rows.

    Attributes:
        misfits, block_misfits: those rows, with the term at zero and the block at its centre.
        sums: for each class, the sum of the misfits times each column, times 1 and times
            themselves. In the classes of other terms the last is the sum of the squared effects.
    """

    term: Array
    effects: Array
    misfits: Array
    block_misfits: Array
    sums: Array
    change: Array


class Arrow:
    """The sums of a normal response, about a `centre` that has the terms and then the block.

    Args:
        products, slopes: half the curvature and half the gradient of the squared misfits there.
            Each term's own products must be diagonal.

    Attributes:
        num_classes: how many each term has. The methods take a prior's scale for each class.
    """

    def __init__(
        self, products: sp.csr_array, slopes: np.ndarray, centre: np.ndarray, terms: list[LargeTerm]
    ) -> None:
        def stored(x: Numeric) -> np.ndarray:
            return np.ascontiguousarray(x, jnp.result_type(float))

        *ends, count = np.cumsum([term.size for term in terms])
        squares, among_block = products.diagonal()[:count], products[count:, count:].toarray()
        self.centre, self.block_centre = map(stored, np.split(centre, [count]))
        self._slopes, self._block_slopes = map(stored, np.split(slopes, [count]))
        self._lengths = stored(np.sqrt(squares))
        self._inverse_lengths = stored(inverse_or_zero(np.sqrt(squares)))
        self._sums_to_zero = np.array([term.sums_to_zero for term in terms])
        self._owner = np.repeat(np.arange(len(terms)), [term.size for term in terms])

        crossed = sp.csr_array(products[:count, :count] - sp.diags_array(squares))
        crossed.eliminate_zeros()
        is_dense = count**2 < LOOKUP_COST * crossed.nnz
        self._crossed = stored(crossed.toarray()) if is_dense else crossed.astype(self.centre.dtype)

        coupling = products[count:, :count].toarray() * inverse_or_zero(np.sqrt(squares))
        parts, units = np.split(coupling, ends, 1), among_block.diagonal()
        roots, inverses = zip(
            *(dense_root(among_block - x @ x.T, units) for x in parts), strict=True
        )
        self._coupling, self._roots, self._inverses = map(stored, (coupling, roots, inverses))
        columns, maps = _orthonormal_columns(parts, np.split(self._inverse_lengths, ends), units)
        self._columns, self._maps = stored(columns), stored(maps)
        self._unused = stored([np.diag(~x.any(1)) for x in maps])

        classes = [
            np.unique(own, return_inverse=True)[1] if term.has_one_scale else np.arange(term.size)
            for term, own in zip(terms, np.split(self._lengths, ends), strict=True)
        ]
        self.num_classes = [int(own.max()) + 1 for own in classes]
        self._class = np.concatenate(classes) + np.cumsum([0, *self.num_classes])[self._owner]
        first = np.unique(self._class, return_index=True)[1]
        self._class_lengths, self._class_owner = self._lengths[first], self._owner[first]
        members = sp.csr_array((np.ones(count), (np.arange(count), self._class)))
        self._class_sizes, self._class_columns = stored(members.sum(0)), stored(columns @ members)
        self._class_products = stored([(row * columns) @ members for row in columns])

    def turn(self, index: Array, effects: Array) -> Turn:
        """Work out what the other terms' `effects` leave to one term and the block."""
        is_own = self._owner == index
        others = jnp.where(is_own, 0, effects - self.centre)
        product = matvec if isinstance(self._crossed, np.ndarray) else sparse_product
        pushed = product(self._crossed, others)
        levels = jnp.where(is_own, (self._slopes + pushed) * self._inverse_lengths, 0)
        slopes = self._block_slopes + matvec(self._coupling, self._lengths * others - levels)
        block = vecmat(slopes, jnp.asarray(self._inverses)[index])
        added = others * (2 * self._slopes + pushed + self._lengths**2 * others)
        misfits = jnp.where(is_own, levels - self._lengths * self.centre, effects)
        factors = jnp.column_stack([self._columns.T, jnp.ones_like(misfits), misfits])
        sums = jnp.zeros((len(self._class_sizes), factors.shape[1]), misfits.dtype)
        sums = sums.at[self._class].add(misfits[:, None] * factors, mode="promise_in_bounds")
        return Turn(
            term=index,
            effects=effects,
            misfits=misfits,
            block_misfits=block,
            sums=sums.T,
            change=(added - levels**2).sum() - (block**2).sum(),
        )

    def _shrinkage(self, turn: Turn, scales: Array, sd: Array) -> tuple[Array, Array, Array]:
        """For each class of the term: the weight of its rows, and its levels' posterior.

        A level has the mean -`pull` times its row's misfit, and the `variance`.
        """
        ratios = (scales / sd) ** 2
        weights = (self._class_owner == turn.term) / (1 + self._class_lengths**2 * ratios)
        return weights, self._class_lengths * ratios * weights, scales**2 * weights

    def integrated(self, turn: Turn, scales: Array, sd: Array) -> tuple[Curvature, Array]:
        """What the block sees once the term is integrated out, and the rest of the potential.

        That rest has the other terms' priors, but not the noise's own part at the centre.
        """
        maps, root, unused, is_summed = (
            jnp.asarray(x)[turn.term]
            for x in (self._maps, self._roots, self._unused, self._sums_to_zero)
        )
        weights, pull, variance = self._shrinkage(turn, scales, sd)
        crossed, totals, squares = turn.sums[:-2], turn.sums[-2], turn.sums[-1]
        # The columns are orthonormal under weights like these, so their products keep the digits.
        lower = jnp.linalg.cholesky(matvec(self._class_products, weights) + unused)
        explained = solve_triangular(lower, matvec(crossed, weights), lower=True)
        spread = jnp.where(is_summed, (self._class_sizes * variance).sum(), 1)
        of_sum = is_summed / jnp.sqrt(spread)
        columns = jnp.vstack([lower.T / sd, of_sum * matvec(self._class_columns, pull)])
        rows = [explained / sd, of_sum * (pull * totals).sum()[None], turn.block_misfits / sd]
        curvature = Curvature(
            centre=jnp.asarray(self.block_centre),
            factor=jnp.vstack([einsum("ij,jk->ik", columns, maps), root / sd]),
            target=-jnp.concatenate(rows),
            slope=jnp.zeros_like(self.block_centre),
        )
        is_own = self._class_owner == turn.term
        widths = jnp.where(is_own, 1 + (self._class_lengths * scales / sd) ** 2, scales**2)
        each = squares / widths / jnp.where(is_own, sd**2, 1) + self._class_sizes * jnp.log(widths)
        each = jnp.where((scales > 0) & (sd > 0), each, np.nan)
        twice = each.sum() + jnp.log(spread) + (turn.change - (explained**2).sum()) / sd**2
        return curvature, twice / 2 - self._of_zero_sums(scales)

    def _of_zero_sums(self, scales: Array) -> Array:
        """The potential that the priors give to the sums that are held at zero."""
        members = self._class_owner == np.flatnonzero(self._sums_to_zero)[:, None]
        return jnp.log(matvec(members * self._class_sizes, scales**2)).sum() / 2

    def draw(
        self, turn: Turn, scales: Array, sd: Array, block: Array, noise: Array
    ) -> tuple[Array, Array]:
        """All the effects, with the term's own drawn given the block.

        With them comes the potential of that draw, less that of all the terms' priors.
        """
        weights, pull, variance = self._shrinkage(turn, scales, sd)
        is_own, is_summed = self._owner == turn.term, jnp.asarray(self._sums_to_zero)[turn.term]
        misfits = turn.misfits + vecmat(block - self.block_centre, self._coupling)
        means, sds = -take(pull, self._class) * misfits, take(jnp.sqrt(variance), self._class)
        spread = (self._class_sizes * variance).sum()
        # Kriging moves a free draw onto the zero sum, which gives its conditional law exactly.
        noise = is_own * (noise - is_summed * sds * (means + sds * noise).sum() / spread)
        effects = jnp.where(is_own, means + sds * noise, turn.effects)
        twice = (noise**2 - (effects / take(scales, self._class)) ** 2).sum()
        twice += (self._class_sizes * jnp.log(jnp.where(weights > 0, weights, scales**-2))).sum()
        twice -= is_summed * (means.sum() ** 2 / spread + jnp.log(spread))
        return effects, twice / 2 + self._of_zero_sums(scales)


def _orthonormal_columns(
    couplings: list[np.ndarray], weights: list[np.ndarray], squares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Columns over all levels that span each term's coupling, and for each term the map to that.

    They are orthonormal within a term under `weights`, the usual size of its levels' own.
    """
    units, found = inverse_or_zero(np.sqrt(squares))[:, None], []
    for coupling, own in zip(couplings, weights, strict=True):
        values, vectors = np.linalg.eigh((units * coupling) @ (units * coupling).T)
        spanning = vectors[:, values > SPANNED].T @ (units * coupling)
        triangle = np.linalg.qr((spanning * own).T, mode="r")
        columns = scipy.linalg.solve_triangular(triangle, spanning, trans="T")
        found.append((columns, (columns * own**2) @ coupling.T))
    rank = max(1, *(len(columns) for columns, _ in found))
    columns, maps = zip(
        *([np.pad(x, [(0, rank - len(x)), (0, 0)]) for x in pair] for pair in found), strict=True
    )
    return np.hstack(columns), np.stack(maps)
