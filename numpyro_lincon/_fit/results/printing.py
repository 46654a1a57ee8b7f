"""Choose the rows that a printed fit shows."""

from __future__ import annotations

from collections.abc import Sequence

from .quantity import Quantity
from .summary import PROB, rows_of
from .table import PrintedTable, Row, table_of

ROWS_PRINTED, ROWS_AT_EACH_END = 10, 3
"""Printing a fit shows a site of up to ten entries whole, and otherwise its two ends."""


def short_table(sites: Sequence[Quantity], corner: str) -> PrintedTable:
    rows: dict[str, Row] = {}
    omitted = {}
    for site in sites:
        entries = site.picked
        if _is_correlation(site):
            entries = entries[site.positions[:, -2] < site.positions[:, -1]]
        if len(entries) > ROWS_PRINTED:
            rows |= rows_of([site._replace(picked=entries[:ROWS_AT_EACH_END])], PROB)
            omitted[next(reversed(rows))] = len(entries) - 2 * ROWS_AT_EACH_END
            entries = entries[-ROWS_AT_EACH_END:]
        rows |= rows_of([site._replace(picked=entries)], PROB)
    return table_of(rows, PROB, omitted, corner)


def _is_correlation(site: Quantity) -> bool:
    """A correlation matrix says everything above its diagonal."""
    sizes = [len(axis.levels) for axis in site.axes]
    if not site.name.endswith("_corr") or len(sizes) != 2 or sizes[0] != sizes[1]:
        return False
    first = site.draws[0, 0].reshape(sizes)
    return bool(abs(first - first.T).max() < 1e-5 and abs(first.diagonal() - 1).max() < 1e-5)
