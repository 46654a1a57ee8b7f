"""Choose the rows that a printed fit shows."""

from __future__ import annotations

from collections.abc import Sequence

from ..._base.types import Model
from ..._regression import predictor_of
from .fitted_model import regression_in
from .origin import Origin
from .quantity import Quantity
from .summary import PROB, rows_of
from .table import PrintedTable, Row, table_of

ROWS_PRINTED, ROWS_AT_EACH_END = 10, 3
"""Printing a fit shows a site of up to ten entries whole, and otherwise its two ends."""

SCALES = ("_tau", "_sigma", "_rho", "_r2", "_corr")
"""The endings of the priors' own sites that say how large a term is, or how it is shared out."""


def own_sites(origin: Origin, model: Model | None) -> list[str]:
    """The sites that the user named, in the order for a reader."""
    names = [name for name in origin.order if name not in origin.helpers]
    return list(dict.fromkeys([name for name in [*_site_order(model), *names] if name in names]))


def _site_order(model: Model | None) -> list[str]:
    """A formula's terms as they were written. They were drawn in an order that suits the priors."""
    regression = regression_in(model)
    return [term.label for term in predictor_of(regression).structure.terms] if regression else []


def scale_sites(origin: Origin) -> list[str]:
    """The priors' own sites that say how large a term is, or how it is shared out."""
    return [name for name in origin.order if name in origin.helpers and name.endswith(SCALES)]


def short_table(sites: Sequence[Quantity], corner: str) -> PrintedTable:
    """A table of the sites, in which a long one shows only its two ends."""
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
