"""Categorical predictors: their index into the coefficients, and their constraint."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence, Sized
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..._base.input import (
    Axis,
    Levels,
    as_label_array,
    check_same_rows,
    encode_labels,
    listing,
    look_up,
    look_up_or_append,
    name_dimensions,
    read_labels,
    row_index,
    unseen_labels,
)
from ..._base.types import Labels, SparseMatrix
from ..constraints import LinearConstraint, Sums, axes_of, labelled, sum_to_zero
from ..linalg import SparseSystem, sums_matrix
from .graph import Graph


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
        self.levels = as_label_array(self._levels)
        self.counts = np.bincount(self.codes, minlength=len(self.levels))
        self._name = str(getattr(labels, "name", None) or "")
        self._rows = row_index(labels)

    def encode(self, new: Labels, unseen: str = "error") -> np.ndarray:
        """The codes of other labels, for prediction.

        An unseen label is an error. With `unseen="append"`, such labels get the codes K, K + 1, ...
        in order of first appearance, which index the levels that `lc.extend` adds.
        """
        return look_up_or_append("new", read_labels("new", new), self._levels, unseen)

    def new_levels(self, new: Labels) -> int:
        """What `lc.extend` needs for these labels: the number of distinct unseen ones."""
        return len(unseen_labels(read_labels("new", new), self._levels))

    def constraint(self, weighted: bool = False) -> LinearConstraint:
        """Sum to zero over the levels, or with `weighted` over the observations."""
        weights = self.counts if weighted else None
        return labelled(sum_to_zero(len(self.levels), weights=weights), self._axes())

    def cross(self, *others: Design) -> CrossedFactors:
        """The interaction with `others`: one coefficient per cell, empty cells included."""
        return CrossedFactors(self, *others)

    def within(self, outer: Design) -> NestedFactor:
        """This factor nested in `outer`: one coefficient per pair of labels that occurs."""
        return NestedFactor(outer, self)

    def _columns(self) -> list[Factor]:
        """The plain factors of a design, in the order in which `encode` takes their labels."""
        return [self]

    def _path(self, code: int) -> Levels:
        """A level's label in each of `_columns`."""
        return (self._levels[code],)

    def _axes(self) -> list[Axis]:
        return [Axis(self._name, tuple(self._levels))]

    def __repr__(self) -> str:
        return f"Factor({len(self.levels)} levels, {len(self.codes)} observations)"


def _check_aligned(designs: tuple[Design, ...]) -> None:
    if len(designs) < 2 or not all(isinstance(design, Design) for design in designs):
        raise TypeError(f"Expected Factors, but got {designs[1:]!r:.80}. Wrap each in lc.Factor.")
    factors = [factor for design in designs for factor in design._columns()]
    _check_lengths([factor.codes for factor in factors])
    check_same_rows({f"factor {i}": factor._rows for i, factor in enumerate(factors, 1)})


def _check_lengths(codes: Sequence[Sized]) -> None:
    if len({len(column) for column in codes}) > 1:
        raise ValueError(
            f"The factors have {[len(column) for column in codes]} observations. "
            "Take their labels from the same rows."
        )


def _read_columns(design: Design, columns: Sequence[Labels]) -> list[list[Hashable]]:
    """The labels of other observations, from one column for each plain factor of a design."""
    factors = design._columns()
    if len(columns) != len(factors):
        names = [factor._name for factor in factors]
        order = listing(names) if all(names) else "each outer one before those within it"
        raise TypeError(
            f"Got {len(columns)} columns. Pass {len(factors)}, one per factor: {order}."
        )
    named = {f"column {i}": column for i, column in enumerate(columns, 1)}
    check_same_rows({name: row_index(column) for name, column in named.items()})
    labels = [read_labels(name, column) for name, column in named.items()]
    _check_lengths(labels)
    return labels


class CrossedFactors:
    """The cells of several factors. `codes` and `levels` are tuples with one entry for each.

    A nested factor is one axis of the table.

    Example:
        >>> cell = lc.Factor(["a", "b", "b"]).cross(lc.Factor([1, 2, 3]))
        >>> cell.constraint().shape, cell.counts[cell.codes].tolist()
        ((2, 3), [1, 1, 1])
    """

    def __init__(self, *designs: Design) -> None:
        _check_aligned(designs)
        self._factors: list[Factor | NestedFactor] = []
        for design in designs:
            self._factors += design._factors if isinstance(design, CrossedFactors) else [design]
        self.codes: tuple[np.ndarray, ...] = tuple(factor.codes for factor in self._factors)
        self.levels: tuple[np.ndarray, ...] = tuple(factor.levels for factor in self._factors)
        shape = tuple(map(len, self.levels))
        cells = np.ravel_multi_index(self.codes, shape)
        self.counts: np.ndarray = np.bincount(cells, minlength=math.prod(shape)).reshape(shape)

    def encode(self, *new: Labels) -> tuple[np.ndarray, ...]:
        """The index of other observations, from one column of labels per plain factor."""
        columns, codes = iter(_read_columns(self, new)), []
        for factor in self._factors:
            own = list(itertools.islice(columns, len(factor._columns())))
            labels = own[0] if isinstance(factor, Factor) else list(zip(*own, strict=True))
            codes.append(look_up("new", labels, factor._levels))
        return tuple(codes)

    def constraint(self, weighted: bool = False) -> LinearConstraint:
        """Sum to zero along every factor, and along a nested one within each of its parents.

        With `weighted`, empty cells enter no sum.
        """
        shape = self.counts.shape
        if not weighted and all(isinstance(factor, Factor) for factor in self._factors):
            return labelled(sum_to_zero(shape), self._axes())
        # The matrix is built here because `weights=` would refuse a line of empty cells.
        pattern = sp.vstack([self._sums_along(axis) for axis in range(len(shape))], "csr")
        rows = pattern.multiply(self.counts.ravel()) if weighted else pattern
        sums = Sums(pattern) if weighted else None
        return labelled(LinearConstraint(SparseSystem(rows), shape, None, sums), self._axes())

    def _sums_along(self, axis: int) -> SparseMatrix:
        factor, groups = self._factors[axis], None
        if isinstance(factor, NestedFactor):
            groups = factor._parents[np.indices(self.counts.shape)[axis]]
        return sums_matrix(np.ones(self.counts.shape), (axis,), groups)

    def cross(self, *others: Design) -> CrossedFactors:
        """The table with more axes."""
        return CrossedFactors(self, *others)

    def _columns(self) -> list[Factor]:
        return [column for factor in self._factors for column in factor._columns()]

    def _path(self, code: int) -> Levels:
        cell = zip(self._factors, np.unravel_index(code, self.counts.shape), strict=True)
        return tuple(label for factor, level in cell for label in factor._path(int(level)))

    def _axes(self) -> list[Axis]:
        return [axis for factor in self._factors for axis in factor._axes()]

    def __repr__(self) -> str:
        return f"CrossedFactors(shape={self.counts.shape}, {len(self.codes[0])} observations)"


class NestedFactor:
    """The (outer, inner) pairs that occur, so inner labels may repeat across outer levels.

    The outer factor may be nested or crossed itself. A level is then a longer tuple, with the
    outermost label first.

    Example:
        >>> room = lc.Factor([1, 2, 1, 2]).within(lc.Factor(["n", "n", "s", "s"]))
        >>> room.levels.tolist(), room.constraint().rank
        ([('n', 1), ('n', 2), ('s', 1), ('s', 2)], 2)
    """

    def __init__(self, outer: Design, inner: Factor) -> None:
        _check_aligned((inner, outer))
        self._outer, self._inner = outer, inner
        is_table = isinstance(outer, CrossedFactors)
        parents = np.ravel_multi_index(outer.codes, outer.counts.shape) if is_table else outer.codes
        self.counts: np.ndarray
        pairs, codes, self.counts = np.unique(
            np.stack([parents, inner.codes], 1), axis=0, return_inverse=True, return_counts=True
        )
        self.codes: np.ndarray = codes.ravel().astype(np.int32)
        self._levels = [(*outer._path(i), inner._levels[j]) for i, j in pairs.tolist()]
        self.levels: np.ndarray = as_label_array(self._levels)
        self._parents = pairs[:, 0].astype(np.int64)
        self._name = "_".join(factor._name for factor in self._columns() if factor._name)

    def encode(
        self, outer: Labels, inner: Labels, *deeper: Labels, unseen: str = "error"
    ) -> np.ndarray:
        """The codes of other observations, from one column per factor, the outermost first.

        `unseen` is as for a `Factor`.
        """
        return look_up_or_append(
            "(outer, inner)", self._read(outer, inner, *deeper), self._levels, unseen
        )

    def new_levels(self, outer: Labels, inner: Labels, *deeper: Labels) -> np.ndarray:
        """What `lc.extend` needs for these labels: the code of each unseen level's parent."""
        new: list[Any] = unseen_labels(self._read(outer, inner, *deeper), self._levels)
        known = zip(self._levels, self._parents.tolist(), strict=True)
        code: dict[Hashable, int] = {level[:-1]: parent for level, parent in known}
        new_parents = unseen_labels((level[:-1] for level in new), code)
        code |= {parent: i for i, parent in enumerate(new_parents, self._outer.counts.size)}
        return np.array([code[level[:-1]] for level in new], np.int32)

    def _read(self, *columns: Labels) -> list[Hashable]:
        return list(zip(*_read_columns(self, columns), strict=True))

    def constraint(self, weighted: bool = False) -> LinearConstraint:
        """Sum to zero within each outer level."""
        size = len(self.levels)
        pattern = sums_matrix(np.ones(size), (0,), self._parents)
        rows = pattern.multiply(self.counts) if weighted else pattern
        sums = Sums(pattern if weighted else None, self._parents)
        return labelled(LinearConstraint(SparseSystem(rows), (size,), None, sums), self._axes())

    def cross(self, *others: Design) -> CrossedFactors:
        """The interaction with `others`, in which this factor's levels are one axis."""
        return CrossedFactors(self, *others)

    def within(self, outer: Design) -> NestedFactor:
        """The whole nest in `outer`: `a.within(b).within(c)` is `a.within(b.within(c))`."""
        if isinstance(self._outer, CrossedFactors):
            raise TypeError(
                "This factor is nested in a table, which cannot be nested in turn. Add `outer` to "
                "the table instead: inner.within(outer.cross(a, b))."
            )
        return self._inner.within(self._outer.within(outer))

    def _columns(self) -> list[Factor]:
        return [*self._outer._columns(), self._inner]

    def _path(self, code: int) -> Levels:
        return self._levels[code]

    def _axes(self) -> list[Axis]:
        return [Axis(self._name, tuple(self._levels))]

    def __repr__(self) -> str:
        return f"NestedFactor({len(self.levels)} levels, {len(self.codes)} observations)"


Design: TypeAlias = Factor | CrossedFactors | NestedFactor


def arviz_labels(**sites: Design | Graph) -> dict[str, dict[str, Any]]:
    """`coords` and `dims` that name each site's levels: `az.from_numpyro(mcmc, **these)`.

    Example:
        >>> lc.arviz_labels(beta=lc.Factor(["b", "a"]))["coords"]
        {'beta_level': ['a', 'b']}
    """
    axes = {}
    for site, design in sites.items():
        if isinstance(design, Graph):
            axes[site] = list(
                axes_of(design.constraint()) or [Axis("", tuple(design.levels.tolist()))]
            )
        elif isinstance(design, Design):
            axes[site] = design._axes()
        else:
            raise TypeError(
                f"`{site}` must be a Factor or a Graph, but got {design!r:.80}. Use lc.Factor."
            )
    coords, dims = name_dimensions(axes)
    local_scales = {f"{site}_lambda": list(names) for site, names in dims.items()}
    return {"coords": coords, "dims": {**local_scales, **dims}}
