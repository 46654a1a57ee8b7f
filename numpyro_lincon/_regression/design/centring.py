"""Take out of each term's columns what lower terms explain, so that no origin matters.

Priors and samplers work on the centred columns. A slope's column loses its mean, that of `x:z` its
regression on 1, x and z, and that of `I(x**2)` its regression on 1 and x. What was taken out is a
linear shift of the lower terms' coefficients, which gives back those of the columns as they came.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..._base.arrays import check_dense
from ..._base.types import SparseMatrix
from .cells import Cells, Margin
from .covariate import Covariate
from .resolved import Resolved
from .term import Term

Covariates: TypeAlias = tuple[Covariate, ...]
Values: TypeAlias = Mapping[Covariate, np.ndarray]
Pieces: TypeAlias = list[tuple[Term, SparseMatrix]]

NOTHING_LEFT = 1e-11
"""A residual this small, relative to its column, is float64's rounding."""

ONE_CELL = Cells()
"""The cells of all terms that have no factor, so that thousands of slopes are placed as one."""

PIECE_ROWS = 2**15
"""So many rows of a few columns stay in the processor's cache."""


class Centring(NamedTuple):
    """How one term's columns are centred.

    Attributes:
        slopes: the regression of its columns on those of each lower set of covariates.
        unit: for each column, the coefficient that moves the linear predictor by about 1.
        shifts: for lower terms, the matrix from this one's coefficients to what each gives up.
    """

    slopes: dict[Covariates, np.ndarray]
    unit: np.ndarray
    shifts: Pieces

    def columns(self, term: Term, values: Values, count: int) -> np.ndarray:
        """The term's centred columns."""
        columns = raw_columns(term.covariates, values, count)
        for lower, slopes in self.slopes.items():
            columns = columns - (raw_columns(lower, values, count) @ slopes if lower else slopes)
        return columns


def raw_columns(covariates: Covariates, values: Values, count: int) -> np.ndarray:
    """Every product of one column from each covariate."""
    columns, *others = [q.columns(values[q]) for q in covariates] or [np.ones((count, 1))]
    for own in others:
        columns = (columns[:, :, None] * own[:, None, :]).reshape(count, -1)
    return columns


def centre(
    terms: Sequence[Term], values: Values, weights: np.ndarray, as_given: Collection[Term]
) -> dict[Term, Centring]:
    """The centring of the fixed terms, or of terms whose effects vary together by group.

    Args:
        as_given: terms whose prior or equations are about the coefficients as they are reported.
            Nothing is shifted into them.
    """
    by_covariates: dict[Covariates, list[Term]] = {}
    for term in terms:
        if not term.is_looked_up:
            by_covariates.setdefault(term.covariates, []).append(term)
    order = sorted(
        by_covariates, key=lambda qs: (len(qs), sum(not q.parts[0].is_column for q in qs))
    )
    found = {t: Centring({}, np.ones(t.width), []) for t in terms if t.is_looked_up}
    left_to: dict[Term, dict[Covariates, np.ndarray]] = {}
    shares = weights / weights.sum()

    @cache
    def placing(other: Covariates, cells: Cells, margins: tuple[Margin, ...]) -> Pieces | None:
        return place(by_covariates[other], cells, margins, as_given)

    for covariates, within in _with_lower(order):
        sums_to_zero = any(covariate.sums_to_zero for covariate in covariates)
        lower = [
            other
            for other in within
            if not any(q.sums_to_zero for q in other)
            and (not sums_to_zero or set(other) <= set(covariates))
        ]
        slopes, spread = _regress(covariates, lower, values, shares)
        for term in by_covariates[covariates]:
            cells = term.cells if term.factors else ONE_CELL
            placed = {other: x for other in slopes if (x := placing(other, cells, term.margins))}
            below = {other: found[_nearest(by_covariates[other], term)].slopes for other in slopes}
            kept, left_to[term] = _share_out(slopes, below, placed)
            shifts = [(t, _kron(m, kept[other])) for other in kept for t, m in placed[other]]
            found[term] = Centring(slopes=kept, unit=1 / spread, shifts=shifts)
    # A lower term that cannot take a shift must have room for it in its prior.
    for term in reversed(left_to):
        for other, slopes_left in left_to[term].items():
            reach = np.linalg.norm(slopes_left * found[term].unit, axis=1)
            for wider in (t for t in by_covariates[other] if t.factors <= term.factors):
                found[wider] = found[wider]._replace(unit=np.hypot(found[wider].unit, reach))
    return found


def _with_lower(order: list[Covariates]) -> Iterator[tuple[Covariates, list[Covariates]]]:
    """Each set of covariates, with the earlier ones that read no other column of the data."""
    sources = [set().union(*(q.sources for q in covariates)) for covariates in order]
    readers: dict[str | None, list[int]] = defaultdict(list)
    for rank, own in enumerate(sources):
        earlier = sorted({i for name in (None, *own) for i in readers[name]})
        yield order[rank], [order[i] for i in earlier if sources[i] <= own]
        for name in own or [None]:
            readers[name].append(rank)


def _kron(by_cell: SparseMatrix, slopes: np.ndarray) -> SparseMatrix:
    """The Kronecker product. SciPy's own is slow to start, which shows over thousands of slopes."""
    if by_cell.shape == (1, 1):
        return sp.coo_array(by_cell.data.sum() * slopes)
    return sp.kron(by_cell, slopes)


def resolved_centrings(
    terms: Sequence[Term],
    work_out: Callable[[], dict[Term, Centring]],
    resolved: Resolved,
    name: str,
) -> dict[Term, Centring]:
    """The stored centrings of some terms, or else those that `work_out` finds."""
    by_label, owner = {t.label: t for t in terms}, {t.covariates: t.label for t in terms}

    def labelled(centring: Centring) -> dict[str, Any]:
        return {
            "slopes": {owner[lower]: x for lower, x in centring.slopes.items()},
            "unit": centring.unit,
            "lower": [lower.label for lower, _ in centring.shifts],
            "shifts": dict(enumerate(matrix for _, matrix in centring.shifts)),
        }

    stored = resolved.get(
        ("centring", name), lambda: {t.label: labelled(x) for t, x in work_out().items()}
    )
    return {
        by_label[label]: Centring(
            slopes={by_label[lower].covariates: x for lower, x in entry["slopes"].items()},
            unit=entry["unit"],
            shifts=[(by_label[x], entry["shifts"][i]) for i, x in enumerate(entry["lower"])],
        )
        for label, entry in stored.items()
    }


def _nearest(terms: list[Term], term: Term) -> Term:
    """The last of `terms` that has no factor which `term` lacks."""
    return next((other for other in reversed(terms) if other.factors <= term.factors), terms[0])


def _share_out(
    slopes: dict[Covariates, np.ndarray],
    below: dict[Covariates, dict[Covariates, np.ndarray]],
    placed: Collection[Covariates],
) -> tuple[dict[Covariates, np.ndarray], dict[Covariates, np.ndarray]]:
    """The slopes that are taken out, and those that the terms which are not `placed` must match.

    What such a term must match is a multiple of its own column, which `below` has centred.
    """
    if len(placed) == len(slopes):
        return slopes, {}
    on_centred = dict(slopes)
    kept = {other: np.zeros_like(slopes[other]) for other in placed}
    for other in reversed(slopes):
        for lower in below[other].keys() & slopes.keys():
            part = below[other][lower] @ on_centred[other]
            on_centred[lower] = on_centred[lower] + part
            if other in kept and lower in kept:
                kept[lower] -= part
        if other in kept:
            kept[other] += on_centred[other]
    return kept, {other: x for other, x in on_centred.items() if other not in kept}


def _regress(
    covariates: Covariates, lower: list[Covariates], values: Values, shares: np.ndarray
) -> tuple[dict[Covariates, np.ndarray], np.ndarray]:
    """The slopes on the lower columns, and the spread of each column that they leave.

    Where they leave nothing, as of `I(2*x)` beside x, only the mean is taken out, or not even that.
    """
    condensed = _condensed([*lower, covariates], values, shares)
    columns = condensed[covariates]
    size = np.linalg.norm(columns, axis=0)
    sums_to_zero = any(covariate.sums_to_zero for covariate in covariates)
    for used in filter(None, (lower, [other for other in lower if not other])):
        blocks = [condensed[other] for other in used]
        known = np.hstack(blocks)
        norms = _nonzero(np.linalg.norm(known, axis=0))
        slopes = np.linalg.lstsq(known / norms, columns, rcond=1e-14)[0] / norms[:, None]
        left = columns - known @ slopes
        is_left = np.linalg.norm(left, axis=0) > NOTHING_LEFT * size
        if is_left.any():
            ends = np.cumsum([block.shape[1] for block in blocks])[:-1]
            spread = _spread(np.where(is_left, left, columns), sums_to_zero)
            return dict(zip(used, np.split(slopes, ends), strict=True)), spread
    return {}, _spread(columns, sums_to_zero)


def _condensed(
    sets: list[Covariates], values: Values, shares: np.ndarray
) -> dict[Covariates, np.ndarray]:
    """Each set's weighted columns, or else a few rows that have the same sums of products.

    Those are the triangle of a QR decomposition, which is built up a piece of the rows at a time.
    """
    pieces: list[np.ndarray] = []
    for start in range(0, len(shares), PIECE_ROWS):
        rows = slice(start, start + PIECE_ROWS)
        root = np.sqrt(shares[rows])[:, None]
        part = {q: values[q][rows] for covariates in sets for q in covariates}
        blocks = [root * raw_columns(covariates, part, len(root)) for covariates in sets]
        pieces.append(np.hstack(blocks))
        if len(shares) > PIECE_ROWS:
            pieces = [np.asarray(np.linalg.qr(np.vstack(pieces), "r"))]
    ends = np.cumsum([block.shape[1] for block in blocks])[:-1]
    return dict(zip(sets, np.split(pieces[0], ends, 1), strict=True))


def _spread(columns: np.ndarray, sums_to_zero: bool) -> np.ndarray:
    """The size of what each column adds to the others. Slopes that sum to zero share one."""
    norms = _nonzero(np.linalg.norm(columns, axis=0))
    if sums_to_zero:
        return np.full(len(norms), math.sqrt(np.mean(norms**2)))
    if not 1 < len(norms) <= len(columns):
        return norms
    _, singular, directions = np.linalg.svd(columns / norms, full_matrices=False)
    if singular[-1] < NOTHING_LEFT:
        return norms
    return norms / np.linalg.norm(directions / singular[:, None], axis=0)


def _nonzero(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)


def place(
    terms: Sequence[Term],
    cells: Cells,
    zero_margins: Sequence[Margin],
    as_given: Collection[Term],
    matrix: SparseMatrix | None = None,
) -> Pieces | None:
    """Share out a value for each of `cells` among terms, so that each keeps its zero sums.

    Returns each term that takes a share, with the matrix from the values to that share. It is None
    if the terms do not span such values, or if one of `as_given` would have to take a share.

    Args:
        zero_margins: those within which the values are known to sum to zero.
        matrix: from other numbers to the values.
    """
    home = next((term for term in terms if term.factors >= set(cells.factors)), None)
    if home is None or home in as_given:
        return None
    share = home.cells.spread(cells) if matrix is None else home.cells.spread(cells) @ matrix
    is_alike = home.factors == set(cells.factors) and home.cells.size == cells.size
    pieces: Pieces = []
    for margin in home.margins:
        if is_alike and any(margin <= other for other in zero_margins):
            continue
        outer = home.cells.margin(margin)
        check_dense(
            math.isqrt(math.prod(share.shape) // outer.size),
            f"Centring the slopes that vary by {home.label!r}",
            "Add the slope as a term of its own, as in x*a, or write (x | a).",
        )
        spread = home.cells.spread(outer)
        means = sp.diags_array(1 / spread.sum(0)) @ spread.T @ share
        further = place(terms, outer, (), as_given, means)
        if further is None:
            return None
        pieces += further
        share = share - spread @ means
    return [*pieces, (home, share)]
