"""A table of posterior summaries, with one row for each level of each site or answer."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.input import listing
from ..._base.pickles import stored_by_public_name
from .differences import DIFFERENCE, RATIO, Contrast, against_level, against_row, all_pairs
from .plot import plot_quantity, shows_corners
from .quantity import Quantity, joined
from .storage import FORMAT, format_of, pack_axes, unpack_axes
from .table import Difference, PrintedTable, Row, as_frame, as_html, table_of

PROB = 0.9
"""The ends of a 90% interval are the quantiles whose precision the tail ESS measures."""

NOT_CONVERGED = "NOT CONVERGED: these numbers come from a fit that should not be reported."

MOST_ROWS_IN_NOTEBOOK = 400
"""A browser slows down on longer tables, so a notebook shows just their two ends."""


def rows_of(quantities: Sequence[Quantity], prob: float) -> dict[str, Row]:
    rows: dict[str, Row] = {}
    for quantity in quantities:
        table = np.hstack([quantity.moments(prob), quantity.convergence()]).tolist()
        for position, label, values in zip(quantity.picked, quantity.labels(), table, strict=True):
            # Distinct levels may print alike, as ("a/b", "c") and ("a", "b/c") do.
            rows[f"{label} ({position})" if label in rows else label] = Row(*values)
    return rows


@stored_by_public_name
class Summary(Mapping[str, Any]):
    """Rows by label, such as `summary["county[AITKIN]"].mean`. It prints as a table.

    `Fit.summary` returns one, and so does each question such as `Fit.effect`. A row has `mean`,
    `sd`, the interval's `lower` and `upper` ends, `ess`, `tail_ess` and `r_hat`. In the summary of
    one site or answer, a row can also be named by its level, as in `summary["AITKIN"]`, or by a
    tuple of levels.

    Attributes:
        converged: whether the fit that it comes from has converged.
    """

    def __init__(
        self,
        quantities: Sequence[Quantity],
        prob: float = PROB,
        *,
        converged: bool = True,
        are_differences: bool = False,
        finer: Callable[[], Summary] | None = None,
    ) -> None:
        """`finer` makes the same summary on a fine grid, if this is a curve on a coarse one."""
        self._finer = finer
        self._quantities, self._prob, self.converged = list(quantities), prob, converged
        self._rows: dict[str, Any] = rows_of(quantities, prob)
        if are_differences:
            shares = (share for q in quantities for x in q.chunks() for share in (x > 0).mean(0))
            pairs = zip(self._rows.items(), shares, strict=True)
            self._rows = {label: Difference._make((*row, float(p))) for (label, row), p in pairs}

    @property
    def draws(self) -> np.ndarray:
        """Of shape (draws, rows), in the rows' order, with one chain after another."""
        quantity = self._whole()
        count = quantity.draws.shape[0] * quantity.draws.shape[1]
        return quantity.draws[..., quantity.picked].reshape(count, len(self))

    def differences(self, reference: Any = None) -> Summary:
        """Differences between the rows, draw by draw. Each also has a `prob_positive`.

        Args:
            reference: by default, every later row is compared with every earlier one, which is
                refused past 5,000 pairs. With the label or the level of a row, each other row is
                compared with that one. In a table with several axes, a level of one axis compares
                each row with the one that has that level, and the same levels otherwise. If two
                axes have that level, pass `{column: level}`.
        """
        return self._compared(DIFFERENCE, reference)

    def ratios(self, reference: Any = None) -> Summary:
        """Ratios between the rows, draw by draw, such as relative risks.

        Args:
            reference: as in `differences`. It is what the other rows are divided by.
        """
        return self._compared(RATIO, reference)

    def map(self, function: Callable[[np.ndarray], Any]) -> Summary:
        """The summary of a function of the draws, with the same labels.

        Args:
            function: such as `np.exp`. It is given an array like `draws`, in float64, and returns
                one of the same shape.
        """
        if not callable(function):
            raise TypeError(f"`function` is {function!r:.80}. Pass a function, such as np.exp.")
        draws = self.draws
        with np.errstate(all="ignore"):
            mapped = np.asarray(function(draws.astype(float)), float)
        if mapped.shape != draws.shape:
            raise ValueError(
                f"`function` turns draws of shape {draws.shape} into shape {mapped.shape}. Pass "
                "one that keeps the shape, such as np.exp, or work with `draws`."
            )
        if (is_lost := (np.isfinite(draws) & ~np.isfinite(mapped)).any(0)).any():
            rows = listing([self._labels[i] for i in np.flatnonzero(is_lost)])
            raise ValueError(
                f"`function` is not finite at some draws of {rows}. Pass one that is, or take the "
                "summary of just the sites that it suits."
            )
        name = getattr(function, "__name__", "")
        ends = np.cumsum([len(quantity.picked) for quantity in self._quantities])
        quantities = [
            quantity._replace(
                meaning=f"{name if name.isidentifier() else 'function'} of {quantity.meaning}",
                draws=own.reshape(*quantity.draws.shape[:2], len(quantity.picked)),
                cells=quantity.positions,
                picked=np.arange(len(quantity.picked)),
                checks=None,
            )
            for quantity, own in zip(self._quantities, np.split(mapped, ends[:-1], 1), strict=True)
        ]
        finer = self._on_finer(lambda summary: summary.map(function))
        return Summary(quantities, self._prob, converged=self.converged, finer=finer)

    def plot(self, sort: bool = False, *, kind: str | None = None, ax: Any = None) -> Any:
        """A matplotlib figure of the means and their intervals.

        Args:
            sort: order the levels by their means.
            kind: "intervals" has one for each row. "lines" runs along the first numeric column, or
                else the first factor, with a line for each level of the others, and a band over a
                numeric column or a walk. "heatmap" shows the means of a two-way table. The default
                suits the rows: intervals for one factor, lines for a numeric column, a walk or an
                interaction with up to eight of them, and otherwise a heat map. An effect that bends
                is worked out again on a finer grid, unless it was pickled or `at` set its values.
            ax: the matplotlib axes to draw in, instead of a new figure.
        """
        quantity = self._whole()
        if self._finer and kind in (None, "lines") and shows_corners(quantity):
            quantity = self._finer()._whole()
        return plot_quantity(quantity, self._prob, self.converged, sort, kind, ax)

    def to_pandas(self) -> Any:
        """A data frame with the rows' labels as its index, and `attrs["converged"]`."""
        return as_frame(self, next(iter(self.values()), Row)._fields, converged=self.converged)

    def _compared(self, contrast: Contrast, reference: Any) -> Summary:
        if len(self) < 2:
            raise ValueError(
                f"{contrast.name.title()}s need two rows, but this summary has {len(self)}."
            )
        whole = self._whole()
        if reference is None:
            found = all_pairs(whole, contrast)
        elif (row := self._position(reference)) is not None:
            found = against_row(whole, contrast, row)
        else:
            unknown = self._unknown("`reference`", reference)
            found = against_level(whole, contrast, reference, unknown)
        finer = self._on_finer(lambda summary: summary._compared(contrast, reference))
        return Summary(
            [found],
            self._prob,
            converged=self.converged,
            are_differences=contrast is DIFFERENCE,
            finer=finer if found.numeric else None,
        )

    def _on_finer(self, step: Callable[[Summary], Summary]) -> Callable[[], Summary] | None:
        finer = self._finer
        return (lambda: step(finer())) if finer else None

    def _whole(self) -> Quantity:
        if not self._quantities:
            raise ValueError(
                "This summary holds no draws: it is empty, or was pickled by version 0.1. Make it "
                "again from its fit."
            )
        return self._quantities[0] if len(self._quantities) == 1 else joined(self._quantities, self)

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        """Each row's position, by every name that it has. A label goes before a level."""
        names: list[Sequence[Hashable]] = [list(self)]
        if len(self._quantities) == 1 and self._quantities[0].axes:
            (quantity,) = self._quantities
            levels = [cell if len(cell) > 1 else cell[0] for cell in quantity.levels()]
            names += [levels, quantity.cell_names()]
        return {name: i for each in names[::-1] for i, name in reversed(list(enumerate(each)))}

    @cached_property
    def _labels(self) -> list[str]:
        return list(self._rows)

    def _position(self, name: Any) -> int | None:
        key = tuple(name) if isinstance(name, list) else name
        return self._positions.get(key) if isinstance(key, Hashable) else None

    def _unknown(self, argument: str, name: object) -> str:
        rows = listing(self._labels, 8)
        return f"{argument} is {name!r:.80}, which names no row. The rows are {rows}."

    def __getitem__(self, label: Any) -> Any:
        if isinstance(label, str) and label in self._rows:
            return self._rows[label]
        position = self._position(label)
        if position is None:
            raise KeyError(self._unknown("The label", label))
        return self._rows[self._labels[position]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __getstate__(self) -> dict[str, Any]:
        quantities = [
            {
                "name": quantity.name,
                "meaning": quantity.meaning,
                "draws": quantity.draws[..., quantity.picked],
                "axes": pack_axes(quantity.axes),
                "cells": quantity.positions,
                "numeric": quantity.numeric,
                "walks": quantity.walks,
                "locations": quantity.locations,
            }
            for quantity in self._quantities
        ]
        rows = {label: tuple(row) for label, row in self.items()}
        stored = {"rows": rows, "prob": self._prob, "converged": self.converged}
        return {"format": FORMAT, "quantities": quantities, **stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if format_of(state) == 1:
            state = {"rows": state["_rows"], "prob": state["_prob"], "converged": True}
        self._prob, self.converged, self._finer = state["prob"], state["converged"], None
        self._rows = {
            label: (Row if len(row) == len(Row._fields) else Difference)._make(row)
            for label, row in state["rows"].items()
        }
        self._quantities = [
            Quantity(**{**q, "axes": unpack_axes(q["axes"]), "picked": np.arange(len(q["cells"]))})
            for q in state.get("quantities", ())
        ]

    def _caveats(self) -> list[str]:
        return [] if self.converged else [NOT_CONVERGED]

    def __repr__(self) -> str:
        return "\n".join([*self._caveats(), table_of(self._rows, self._prob, {}).text()])

    def _repr_html_(self) -> str:
        return as_html(self._caveats(), [self._short_table()])

    def _short_table(self) -> PrintedTable:
        if len(self) <= MOST_ROWS_IN_NOTEBOOK:
            return table_of(self._rows, self._prob, {})
        half = MOST_ROWS_IN_NOTEBOOK // 2
        rows = {label: self._rows[label] for label in self._labels[:half] + self._labels[-half:]}
        return table_of(rows, self._prob, {self._labels[half - 1]: len(self) - 2 * half})
