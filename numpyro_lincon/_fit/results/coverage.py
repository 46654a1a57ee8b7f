"""Score a batch of fits against the truth, as a simulation study reports it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._base.input import as_real, by_label, listing
from .origin import Axes
from .quantity import Quantity, whole_table
from .table import PrintedTable, as_frame, as_html, rounded


class Performance(NamedTuple):
    """How the fits did on one parameter. Each `_se` is a Monte Carlo standard error."""

    bias: float
    bias_se: float
    rmse: float
    rmse_se: float
    coverage: float
    coverage_se: float


class CoverageTable(Mapping[str, Performance]):
    """Rows by label, such as `table["beta[0]"].coverage`. It prints as a table.

    Attributes:
        num_fits: how many fits were scored.
        num_unconverged: how many of those did not converge. None for SVI, which is not checked.
        num_failed: how many more failed numerically, and were left out.
    """

    def __init__(
        self,
        rows: Mapping[str, Performance],
        prob: float,
        *,
        num_fits: int,
        num_unconverged: int | None,
        num_failed: int,
    ) -> None:
        self._rows, self._prob = dict(rows), prob
        self.num_fits, self.num_unconverged, self.num_failed = num_fits, num_unconverged, num_failed

    def to_pandas(self) -> Any:
        """A data frame with the rows' labels as its index."""
        return as_frame(self, Performance._fields)

    def __getitem__(self, label: str) -> Performance:
        return self._rows[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return "\n".join([*self._notes(), self._table().text()])

    def _repr_html_(self) -> str:
        return as_html(self._notes(), [self._table()])

    def _notes(self) -> list[str]:
        notes = [f"Posterior means and {100 * self._prob:g}% intervals of {self.num_fits:,} fits."]
        if self.num_unconverged:
            notes.append(f"NOT CONVERGED: {self.num_unconverged:,} of them, which are counted.")
        if self.num_failed:
            notes.append(f"FAILED: {self.num_failed:,} more, which are left out.")
        return notes

    def _table(self) -> PrintedTable:
        cells = [
            [label, *rounded(row[:4], row.bias_se or 0.01), *rounded(row[4:], 0.01)]
            for label, row in self.items()
        ]
        return PrintedTable(["", *Performance._fields], cells, omitted={})


def performance(
    samples: Mapping[str, np.ndarray],
    axes: Mapping[str, Axes],
    is_scored: np.ndarray,
    truth: Any,
    prob: float,
) -> dict[str, Performance]:
    """By label, how the fits did on each entry of the sites in `truth`."""
    if not isinstance(truth, Mapping) or not truth:
        raise TypeError(
            f'`truth` must map sites to their true values, as in {{"b": 1}}, not {truth!r:.80}.'
        )
    rows: dict[str, Performance] = {}
    for name, given in truth.items():
        if name not in samples:
            raise ValueError(
                f"`truth` has {name!r}, which is no site. Use some of {listing(list(samples), 20)}."
            )
        site = whole_table(name, name, samples[name][0], axes.get(name, ()))
        true = _true_values(site, given, len(is_scored))[is_scored]
        moments = [
            whole_table(name, name, samples[name][i], ()).moments(prob)
            for i in np.flatnonzero(is_scored)
        ]
        mean, _, lower, upper = np.stack(moments).transpose(2, 0, 1)
        # What a constraint pins has no width, and must not miss the truth by rounding.
        slack = 4 * np.spacing(abs(true).astype(np.result_type(samples[name], "f4")))
        bias, bias_se = _mean_and_error(mean - true)
        square, square_se = _mean_and_error((mean - true) ** 2)
        rmse = np.sqrt(square)
        rmse_se = square_se / (2 * np.where(rmse > 0, rmse, 1))
        coverage = ((lower - slack <= true) & (true <= upper + slack)).mean(0)
        coverage_se = np.sqrt(coverage * (1 - coverage) / len(true))
        table = np.column_stack([bias, bias_se, rmse, rmse_se, coverage, coverage_se]).tolist()
        rows |= zip(site.labels(), map(Performance._make, table), strict=True)
    return rows


def _true_values(site: Quantity, given: Any, num_fits: int) -> np.ndarray:
    """The truth of a site, with a row for each fit and a column for each entry."""
    name, shape = f"truth[{site.name!r}]", tuple(len(axis.levels) for axis in site.axes)
    levels = [axis.levels for axis in site.axes]
    values = np.asarray(as_real(name, np.asarray(by_label(name, given, *levels))), float)
    if values.shape not in ((), shape, (num_fits, *shape)):
        raise ValueError(
            f"`{name}` has shape {values.shape}, but the site has shape {shape}. Give it that, or "
            f"{(num_fits, *shape)} if each data set has its own truth."
        )
    return np.broadcast_to(values, (num_fits, *shape)).reshape(num_fits, -1)


def _mean_and_error(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return x.mean(0), x.std(0, ddof=1) / np.sqrt(len(x))
