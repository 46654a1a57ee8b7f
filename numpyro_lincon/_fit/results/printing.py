"""Choose the rows that a printed fit shows."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..._base.types import Model
from ..._regression import regression_in, specification_of
from .origin import Origin
from .quantity import Quantity
from .summary import PROB, rows_of
from .table import PrintedTable, Row, table_of

ROWS_PRINTED, ROWS_AT_EACH_END = 10, 3
"""Printing a fit shows a site of up to ten entries whole, and otherwise its two ends."""


def own_sites(origin: Origin, model: Model | None) -> list[str]:
    """The sites that the user named, in the order for a reader."""
    names = [name for name in origin.order if name not in origin.helpers]
    return list(dict.fromkeys([name for name in [*_site_order(model), *names] if name in names]))


def _site_order(model: Model | None) -> list[str]:
    """A formula's terms as they were written. They were drawn in an order that suits the priors."""
    regression = regression_in(model)
    homes = specification_of(regression).predictor_of if regression else {}
    return [predictor.prefix + term.label for term, predictor in homes.items()]


def scale_quantities(origin: Origin, quantity: Callable[[str], Quantity]) -> list[Quantity]:
    """The priors' own sites that say how large a term is, or how it is shared out."""
    roles = {name: origin.helpers.get(name) for name in origin.order}
    return [
        _above_diagonal(quantity(name)) if role == "correlation" else quantity(name)
        for name, role in roles.items()
        if role in ("scale", "correlation")
    ]


def _above_diagonal(site: Quantity) -> Quantity:
    return site._replace(picked=site.picked[site.positions[:, -2] < site.positions[:, -1]])


def short_table(sites: Sequence[Quantity], corner: str) -> PrintedTable:
    """A table of the sites, in which a long one shows only its two ends."""
    rows: dict[str, Row] = {}
    omitted = {}
    for site in sites:
        entries = site.picked
        if len(entries) > ROWS_PRINTED:
            rows |= rows_of([site._replace(picked=entries[:ROWS_AT_EACH_END])], PROB)
            omitted[next(reversed(rows))] = len(entries) - 2 * ROWS_AT_EACH_END
            entries = entries[-ROWS_AT_EACH_END:]
        rows |= rows_of([site._replace(picked=entries)], PROB)
    return table_of(rows, PROB, omitted, corner)
