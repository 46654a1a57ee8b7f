"""A table of posterior summaries, with one row for each level of each site."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._diagnostics import Convergence
from .._input import Axis, level_name, optional
from .._types import Shape

Axes: TypeAlias = tuple[Axis | None, ...]
"""The levels along the last axes of a site."""


class Row(NamedTuple):
    mean: float
    sd: float
    lower: float
    upper: float
    ess: float
    tail_ess: float
    r_hat: float


def axis_labels(shape: Shape, axes: Axes) -> list[list[str]]:
    """Each axis's level names, or its positions where it has none."""
    padded = (None,) * (len(shape) - len(axes)) + axes
    return [
        [level_name(level) for level in (range(size) if axis is None else axis.levels)]
        for size, axis in zip(shape, padded, strict=True)
    ]


def summarize_site(
    name: str, draws: np.ndarray, checks: Convergence, axes: Axes, prob: float, picked: np.ndarray
) -> dict[str, Row]:
    """The rows of the `picked` entries, which are counted along the flattened site."""
    shape, labels = draws.shape[2:], axis_labels(draws.shape[2:], axes)
    columns = draws.reshape(math.prod(draws.shape[:2]), math.prod(shape))[:, picked].astype(float)
    with np.errstate(invalid="ignore"):
        table = np.column_stack(
            [
                columns.mean(0),
                columns.std(0),
                *np.quantile(columns, [(1 - prob) / 2, (1 + prob) / 2], 0),
                *(x.ravel()[picked] for x in (checks.ess, checks.tail_ess, checks.r_hat)),
            ]
        )
    rows = {}
    for position, values in zip(picked, table.tolist(), strict=True):
        index = ", ".join(
            a[i] for a, i in zip(labels, np.unravel_index(position, shape), strict=True)
        )
        label = f"{name}[{index}]" if shape else name
        # Distinct levels may print alike, as ("a/b", "c") and ("a", "b/c") do.
        rows[f"{label} ({position})" if label in rows else label] = Row(*values)
    return rows


class Summary(Mapping[str, Row]):
    """Rows by label, such as `summary["county[AITKIN]"].mean`. It prints as a table.

    A row has `mean`, `sd`, the interval's `lower` and `upper` ends, `ess`, `tail_ess` and `r_hat`.
    """

    def __init__(
        self, rows: dict[str, Row], prob: float, omitted: Mapping[str, int] | None = None
    ) -> None:
        self._rows, self._prob, self._omitted = rows, prob, omitted or {}

    def __getitem__(self, label: str) -> Row:
        return self._rows[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def to_pandas(self) -> Any:
        return optional("pandas").DataFrame(list(self.values()), list(self), Row._fields)

    def __repr__(self) -> str:
        ends = (f"{50 * (1 + sign * self._prob):g}%" for sign in (-1, 1))
        header = ["", "mean", "sd", *ends, "ess", "tail_ess", "r_hat"]
        cells = {label: [label, *_formatted(row)] for label, row in self.items()}
        widths = [max(map(len, column)) for column in zip(header, *cells.values(), strict=True)]

        def line(row: list[str]) -> str:
            numbers = (x.rjust(width) for x, width in zip(row[1:], widths[1:], strict=True))
            return "  ".join([row[0].ljust(widths[0]), *numbers])

        lines = [line(header)]
        for label, row in cells.items():
            lines.append(line(row))
            if label in self._omitted:
                lines.append(f"  ... {self._omitted[label]:,} more")
        return "\n".join(lines)


def _formatted(row: Row) -> list[str]:
    """The estimates to the second digit of their sd. What has no value is a dash."""
    decimals = max(1 - math.floor(math.log10(row.sd)), 0) if 0 < row.sd < math.inf else 2
    is_plain = decimals <= 7 and abs(row.mean) < 1e9
    layouts = [f"z.{decimals}f" if is_plain else ".3g"] * 4 + [".0f", ".0f", ".3f"]
    return ["-" if math.isnan(x) else format(x, f) for x, f in zip(row, layouts, strict=True)]
