"""Categorical predictors: their index into the coefficients, and their constraint."""

from __future__ import annotations

import math
from collections.abc import Sequence, Sized
from typing import Any

import numpy as np

from .._labelled import Axis, check_same_rows, row_index
from .._linalg import SparseSystem, sums_matrix
from .._types import Labels
from .builders import sum_to_zero
from .constraint import LinearConstraint, labelled
from .labels import encode_labels, look_up, name_dimensions, read_labels


def _as_array(levels: list[Any]) -> np.ndarray:
    """A 1-D array, even when the levels are tuples or of mixed types."""
    if len({type(level) for level in levels}) == 1 and np.isscalar(levels[0]):
        return np.array(levels)
    return np.fromiter(levels, object, len(levels))


class Factor:
    """A column of labels, coded for `beta[factor.codes]`.

    Args:
        labels: a list, a NumPy array, or a pandas or polars column.
        keep_unused: a categorical's categories that never occur are dropped, since they would
            enter the sum with no data behind them. True keeps them.

    Attributes:
        codes: each observation's level, counted from 0.
        levels: the distinct labels, sorted or in a categorical's own order.
        counts: the number of observations at each level.

    Example:
        >>> soil = lc.Factor(["sand", "clay", "sand", "loam"])
        >>> soil.levels.tolist(), soil.codes.tolist(), soil.counts.tolist()
        (['clay', 'loam', 'sand'], [2, 0, 2, 1], [1, 1, 2])
    """

    def __init__(self, labels: Labels, *, keep_unused: bool = False) -> None:
        self.codes, self._levels = encode_labels("labels", labels, keep_unused)
        self.levels = _as_array(self._levels)
        self.counts = np.bincount(self.codes, minlength=len(self.levels))
        self._name = str(getattr(labels, "name", None) or "")
        self._rows = row_index(labels)

    def encode(self, new: Labels) -> np.ndarray:
        """The codes of other labels, for prediction. An unseen label is an error."""
        return look_up("new", read_labels("new", new), self._levels)

    def constraint(self, weighted: bool = False) -> LinearConstraint:
        """Sum to zero over the levels, or with `weighted` over the observations."""
        weights = self.counts if weighted else None
        return labelled(sum_to_zero(len(self.levels), weights=weights), self._axes())

    def cross(self, *others: Factor) -> CrossedFactors:
        """The interaction with `others`: one coefficient per cell, empty cells included."""
        return CrossedFactors(self, *others)

    def within(self, outer: Factor) -> NestedFactor:
        """This factor nested in `outer`: one coefficient per pair of labels that occurs."""
        return NestedFactor(outer, self)

    def _axes(self) -> list[Axis]:
        return [Axis(self._name, tuple(self._levels))]

    def __repr__(self) -> str:
        return f"Factor({len(self.levels)} levels, {len(self.codes)} observations)"


def _check_aligned(factors: tuple[Factor, ...]) -> None:
    if len(factors) < 2 or not all(isinstance(factor, Factor) for factor in factors):
        raise TypeError(f"Expected Factors, but got {factors[1:]!r:.80}. Wrap each in lc.Factor.")
    _check_lengths([factor.codes for factor in factors])
    check_same_rows({f"factor {i}": factor._rows for i, factor in enumerate(factors, 1)})


def _check_lengths(codes: Sequence[Sized]) -> None:
    if len({len(column) for column in codes}) > 1:
        raise ValueError(
            f"The factors have {[len(column) for column in codes]} observations. "
            "Take their labels from the same rows."
        )


class CrossedFactors:
    """The cells of several factors. `codes` and `levels` are tuples with one entry for each.

    Example:
        >>> cell = lc.Factor(["a", "b", "b"]).cross(lc.Factor([1, 2, 3]))
        >>> cell.constraint().shape, cell.counts[cell.codes].tolist()
        ((2, 3), [1, 1, 1])
    """

    def __init__(self, *factors: Factor) -> None:
        _check_aligned(factors)
        self._factors = factors
        self.codes = tuple(factor.codes for factor in factors)
        self.levels = tuple(factor.levels for factor in factors)
        shape = tuple(map(len, self.levels))
        cells = np.ravel_multi_index(self.codes, shape)
        self.counts = np.bincount(cells, minlength=math.prod(shape)).reshape(shape)

    def encode(self, *new: Labels) -> tuple[np.ndarray, ...]:
        """The index of other observations, from one column of labels per factor."""
        if len(new) != len(self._factors):
            raise TypeError(f"Got {len(new)} columns. Pass {len(self._factors)}, one per factor.")
        check_same_rows({f"column {i}": row_index(column) for i, column in enumerate(new, 1)})
        codes = [factor.encode(column) for factor, column in zip(self._factors, new, strict=True)]
        _check_lengths(codes)
        return tuple(codes)

    def constraint(self, weighted: bool = False) -> LinearConstraint:
        """Sum to zero along every factor. With `weighted`, empty cells enter no sum."""
        if not weighted:
            return labelled(sum_to_zero(self.counts.shape), self._axes())
        # The matrix is built here because `weights=` would refuse a line of empty cells.
        shape = self.counts.shape
        rows = sums_matrix(self.counts.astype(float), tuple(range(len(shape))))
        return labelled(LinearConstraint(SparseSystem(rows), shape), self._axes())

    def _axes(self) -> list[Axis]:
        return [axis for factor in self._factors for axis in factor._axes()]

    def __repr__(self) -> str:
        return f"CrossedFactors(shape={self.counts.shape}, {len(self.codes[0])} observations)"


class NestedFactor:
    """The (outer, inner) pairs that occur, so inner labels may repeat across outer levels.

    Example:
        >>> room = lc.Factor([1, 2, 1, 2]).within(lc.Factor(["n", "n", "s", "s"]))
        >>> room.levels.tolist(), room.constraint().rank
        ([('n', 1), ('n', 2), ('s', 1), ('s', 2)], 2)
    """

    def __init__(self, outer: Factor, inner: Factor) -> None:
        _check_aligned((inner, outer))
        pairs, codes, self.counts = np.unique(
            np.stack([outer.codes, inner.codes], 1), axis=0, return_inverse=True, return_counts=True
        )
        self.codes = codes.ravel().astype(np.int32)
        self.levels = _as_array([(outer._levels[i], inner._levels[j]) for i, j in pairs])
        self._groups, self._name = pairs[:, 0], f"{outer._name}_{inner._name}".strip("_")

    def encode(self, outer: Labels, inner: Labels) -> np.ndarray:
        """The codes of other observations. An unseen pair is an error."""
        check_same_rows({"`outer`": row_index(outer), "`inner`": row_index(inner)})
        columns = read_labels("outer", outer), read_labels("inner", inner)
        _check_lengths(columns)
        return look_up("(outer, inner)", list(zip(*columns, strict=True)), self.levels.tolist())

    def constraint(self, weighted: bool = False) -> LinearConstraint:
        """Sum to zero within each outer level."""
        weights = self.counts if weighted else None
        sums = sum_to_zero(len(self.levels), groups=self._groups, weights=weights)
        return labelled(sums, self._axes())

    def _axes(self) -> list[Axis]:
        return [Axis(self._name, tuple(self.levels))]

    def __repr__(self) -> str:
        return f"NestedFactor({len(self.levels)} levels, {len(self.codes)} observations)"


def arviz_labels(**sites: Factor | CrossedFactors | NestedFactor) -> dict[str, dict[str, Any]]:
    """`coords` and `dims` that name each site's levels: `az.from_numpyro(mcmc, **these)`.

    Example:
        >>> lc.arviz_labels(beta=lc.Factor(["b", "a"]))["coords"]
        {'beta_level': ['a', 'b']}
    """
    for site, factor in sites.items():
        if not isinstance(factor, Factor | CrossedFactors | NestedFactor):
            raise TypeError(f"`{site}` must be a Factor, but got {factor!r:.80}. Use lc.Factor.")
    coords, dims = name_dimensions({site: factor._axes() for site, factor in sites.items()})
    local_scales = {f"{site}_lambda": list(names) for site, names in dims.items()}
    return {"coords": coords, "dims": {**local_scales, **dims}}
