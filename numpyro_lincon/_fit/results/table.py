"""Lay out rows of estimates as text, and as HTML for a notebook."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

from ..._base.input import optional


class Row(NamedTuple):
    mean: float
    sd: float
    lower: float
    upper: float
    ess: float
    tail_ess: float
    r_hat: float


class Difference(NamedTuple):
    """A `Row`, and the probability that the difference is positive."""

    mean: float
    sd: float
    lower: float
    upper: float
    ess: float
    tail_ess: float
    r_hat: float
    prob_positive: float


class PrintedTable(NamedTuple):
    """Formatted cells, with the label first in each row.

    Attributes:
        omitted: for a label, how many rows are left out after it.
    """

    header: list[str]
    cells: list[list[str]]
    omitted: Mapping[str, int]

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.cells, strict=True)]

        def line(row: list[str]) -> str:
            numbers = (x.rjust(width) for x, width in zip(row[1:], widths[1:], strict=True))
            return "  ".join([row[0].ljust(widths[0]), *numbers])

        lines = [line(self.header)]
        for row in self.cells:
            lines.append(line(row))
            if row[0] in self.omitted:
                lines.append(f"  ... {self.omitted[row[0]]:,} more")
        return "\n".join(lines)

    def html(self) -> str:
        left = 'style="text-align: left"'
        header = "".join(f"<th>{escape(name)}</th>" for name in self.header[1:])
        rows = []
        for label, *numbers in self.cells:
            rows.append(
                f"<th {left}>{escape(label)}</th>" + "".join(f"<td>{x}</td>" for x in numbers)
            )
            if label in self.omitted:
                more = f"&hellip; {self.omitted[label]:,} more"
                rows.append(f'<td {left} colspan="{len(self.header)}">{more}</td>')
        return (
            f"<table><thead><tr><th {left}>{escape(self.header[0])}</th>{header}</tr></thead>"
            f"<tbody>{''.join(f'<tr>{row}</tr>' for row in rows)}</tbody></table>"
        )


def table_of(
    rows: Mapping[str, Row | Difference], prob: float, omitted: Mapping[str, int], corner: str = ""
) -> PrintedTable:
    ends = (f"{50 * (1 + sign * prob):g}%" for sign in (-1, 1))
    header = [corner, "mean", "sd", *ends, "ess", "tail_ess", "r_hat"]
    if isinstance(next(iter(rows.values()), None), Difference):
        header.append("P(>0)")
    return PrintedTable(header, [[label, *_formatted(row)] for label, row in rows.items()], omitted)


def as_html(lines: Iterable[str], tables: Iterable[PrintedTable]) -> str:
    """The classes keep a notebook from reading what lies between two dollar signs as TeX."""
    parts = [*(f"<p>{escape(line)}</p>" for line in lines), *(table.html() for table in tables)]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def as_frame(rows: Mapping[str, Any], fields: Sequence[str], **attributes: Any) -> Any:
    """A pandas data frame with the rows' labels as its index."""
    frame = optional("pandas").DataFrame(list(rows.values()), list(rows), fields)
    frame.attrs.update(attributes)
    return frame


def _formatted(row: Row | Difference) -> list[str]:
    """The estimates to the second digit of their sd. What has no value is a dash."""
    # Under heavy tails the interval is the narrower of the two.
    spread = min((x for x in (row.sd, row.upper - row.lower) if 0 < x < math.inf), default=0.1)
    return [*rounded(row[:4], spread), *_written(row[4:], [".0f", ".0f", ".3f", ".3f"])]


def rounded(numbers: Sequence[float], spread: float) -> list[str]:
    """An estimate and the numbers that go with it, to the second digit of `spread`."""
    decimals = 1 - math.floor(math.log10(spread))
    layouts = [f"z.{max(decimals, 0)}f"] * len(numbers)
    if decimals > 7 or not abs(numbers[0]) < 1e9:
        layouts = [f".{_significant_digits(x, decimals)}g" for x in numbers]
    return _written(numbers, layouts)


def _written(numbers: Sequence[float], layouts: Sequence[str]) -> list[str]:
    return ["-" if math.isnan(x) else format(x, f) for x, f in zip(numbers, layouts, strict=False)]


def _significant_digits(x: float, decimals: int) -> int:
    """As many as reach that decimal place, but at least 3 and no more than a float has."""
    size = math.floor(math.log10(abs(x))) if 0 < abs(x) < math.inf else 0
    return min(max(size + 1 + decimals, 3), 17)
