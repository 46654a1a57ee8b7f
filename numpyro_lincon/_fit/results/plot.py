"""Pictures of a quantity: intervals, lines with bands, and heat maps."""

from __future__ import annotations

import datetime
import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..._base.input import check_choice, optional
from .canvas import (
    PLAIN,
    call_out,
    finish,
    inches_across,
    inches_along,
    legend,
    name_ticks,
    panel_for,
)
from .quantity import Quantity

KINDS = ("intervals", "lines", "heatmap")

MOST_LINES = 8
"""More lines than this cannot be told apart by colour."""

MOST_STOPS = 15
"""Lines across more levels of a factor than this are a tangle."""

MOST_CALLED_OUT = 20
"""Where not every row can be named, this many that stand out are."""

CORNER = 0.005
"""The eye sees a corner where a line's step changes by this share of the picture's height."""

MARKERS = "os^Dv<>P"
"""Lines differ in their markers or dashes too, for print in grey."""

DASHES = ("-", "--", "-.", ":")


class Picture(NamedTuple):
    """A quantity's cells, with their means and intervals.

    Attributes:
        order: along each axis, the positions of the levels that occur, in the order to draw them.
    """

    quantity: Quantity
    prob: float
    converged: bool
    mean: np.ndarray
    outer: np.ndarray
    inner: np.ndarray
    order: list[np.ndarray]

    def names(self, axis: int) -> list[str]:
        names = self.quantity.level_names()[axis]
        return [names[position] for position in self.order[axis]]

    def places(self, axis: int) -> np.ndarray:
        """Where each cell is drawn along an axis."""
        place = np.zeros(len(self.quantity.axes[axis].levels), int)
        place[self.order[axis]] = np.arange(len(self.order[axis]))
        return place[self.quantity.positions[:, axis]]

    def values(self, axis: int) -> np.ndarray | None:
        """The levels of a continuous axis as numbers or dates. A walk's may be neither."""
        name, levels = self.quantity.axes[axis]
        if not name and self.quantity.locations is not None:
            levels = tuple(self.quantity.locations)
        if self.is_continuous(axis):
            for kind, dtype in ((Real, "f8"), (datetime.date | np.datetime64, "O")):
                if all(isinstance(level, kind) for level in levels):
                    return np.array(levels, dtype)
        return None

    def title(self, *axes: int) -> str:
        return ", ".join(filter(None, (self.quantity.axes[axis].name for axis in axes)))

    def is_continuous(self, axis: int) -> bool:
        """Two values of a numeric column, such as 0 and 1, are drawn as two levels."""
        return axis in (*self.quantity.numeric, *self.quantity.walks) and len(self.order[axis]) > 2


def plot_quantity(
    quantity: Quantity, prob: float, converged: bool, sort: bool, kind: str | None, ax: Any
) -> Any:
    if not isinstance(sort, bool | np.bool_):
        raise TypeError(f"`sort` must be True or False, but got {sort!r:.80}. Pass axes as `ax=`.")
    if not len(quantity.picked):
        raise ValueError(f"{quantity.name!r} has no entries to plot.")
    if sort:
        quantity = quantity._replace(walks=())
    table = quantity.moments(prob, 0.5)
    order = [_order(quantity, axis, table[:, 0], sort) for axis in range(len(quantity.axes))]
    picture = Picture(
        quantity=quantity,
        prob=prob,
        converged=converged,
        mean=table[:, 0],
        outer=table[:, 2:4],
        inner=table[:, 4:],
        order=order,
    )
    kind = _default_kind(picture) if kind is None else kind
    check_choice("kind", kind, KINDS)
    if kind == "intervals":
        return _intervals(picture, sort, ax)
    if (len(order) != 2) if kind == "heatmap" else not order:
        raise ValueError(
            f"`kind` is {kind!r}, which does not suit a table with {len(order)} axes. "
            'Use "intervals".'
        )
    return _heat_map(picture, ax) if kind == "heatmap" else _lines(picture, ax)


def shows_corners(quantity: Quantity) -> bool:
    """Whether it makes a few curves along an even grid, of which one bends sharply."""
    shape = [len(axis.levels) for axis in quantity.axes]
    along = [axis for axis in quantity.numeric if shape[axis] > 2]
    if len(along) != 1 or len(quantity.picked) > MOST_LINES * shape[along[0]]:
        return False
    # Two sds from the mean stand for the band's edges, whose quantiles are rough on any grid.
    drawn = np.full((*shape, 2), np.nan)
    drawn[tuple(quantity.positions.T)] = quantity.moments() @ [[1, 1], [-2, 2]]
    height = np.nanmax(drawn) - np.nanmin(drawn)
    return bool((abs(np.diff(drawn, 2, along[0])) > CORNER * height).any())


def _order(quantity: Quantity, axis: int, mean: np.ndarray, sort: bool) -> np.ndarray:
    present, codes = np.unique(quantity.positions[:, axis], return_inverse=True)
    if axis in quantity.numeric:
        return present[np.argsort(np.array(quantity.axes[axis].levels, float)[present])]
    means = np.bincount(codes, mean) / np.bincount(codes)
    return present[np.argsort(means, kind="stable")] if sort else present


def _along(picture: Picture) -> int:
    """The axis that lines run along."""
    return next(filter(picture.is_continuous, range(len(picture.order))), 0)


def _default_kind(picture: Picture) -> str:
    sizes = list(map(len, picture.order))
    if not sizes:
        return "intervals"
    along = _along(picture)
    is_curve, lines = picture.is_continuous(along), math.prod(sizes) // sizes[along]
    if lines <= MOST_LINES and (is_curve or (len(sizes) > 1 and 1 < sizes[along] <= MOST_STOPS)):
        return "lines"
    if len(sizes) == 2 and min(sizes) > 1 and (not is_curve or picture.is_continuous(1 - along)):
        return "heatmap"
    return "lines" if is_curve else "intervals"


def _intervals(picture: Picture, sort: bool, ax: Any) -> Any:
    quantity = picture.quantity
    order = np.argsort(picture.mean, kind="stable") if sort else np.arange(len(picture.mean))
    names = quantity.cell_names()
    labels = [names[i] or quantity.name for i in order]
    height = 1.2 + max(inches_along(len(labels)), 0.3 * min(len(labels), 8))
    panel = panel_for(ax, 5 + inches_across(labels), height)
    rows, thickness = np.arange(len(labels)), min(1, 150 / len(labels))
    for ends, width in ((picture.outer, 1), (picture.inner, 2.5)):
        panel.hlines(rows, *ends[order].T, linewidth=width * thickness)
    panel.plot(picture.mean[order], rows, "o", color="black", markersize=3 * thickness**0.5)
    low, high = panel.get_xlim()
    if low < 0 < high:
        panel.axvline(0, color="0.7", linewidth=0.8, zorder=0)
    title = name_ticks(panel, "y", labels, picture.title(*range(len(picture.order))))
    panel.set_ylim(len(labels) - 0.5, -0.5)
    if len(panel.get_yticks()) < len(labels):
        mean, ends = picture.mean[order], picture.outer[order]
        outliers = _standing_out(mean, ends)
        panel.plot(mean[outliers], outliers, "o", color="C3", markersize=3.5)
        call_out(panel, ends[outliers, 1], outliers, [labels[i] for i in outliers])
    note = f"mean, with 50% and {100 * picture.prob:g}% intervals"
    return finish(panel, quantity.meaning, title, note, picture.converged)


def _standing_out(mean: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """In order, the rows that are farthest from the typical one, and whose intervals miss it."""
    typical = np.median(mean)
    (apart,) = np.nonzero((ends[:, 0] > typical) | (ends[:, 1] < typical))
    return np.sort(apart[np.argsort(-abs(mean[apart] - typical))[:MOST_CALLED_OUT]])


def _lines(picture: Picture, ax: Any) -> Any:
    along, positions = _along(picture), picture.quantity.positions
    others = [axis for axis in range(len(picture.order)) if axis != along]
    places = np.column_stack([np.zeros(len(positions), int), *map(picture.places, others)])
    keys, line_of = np.unique(places, axis=0, return_inverse=True)
    is_curve, is_few = picture.is_continuous(along), len(keys) <= MOST_LINES
    values = picture.values(along)
    x = picture.places(along) if values is None else values[positions[:, along]]
    panel = panel_for(ax, 7 if is_curve else max(7, 2 + inches_along(len(picture.order[along]))), 4)
    handles = []
    for line in range(len(keys)):
        cells = np.flatnonzero(line_of.ravel() == line)
        cells = cells[np.argsort(x[cells])]
        mean, ends, colour = picture.mean[cells], picture.outer[cells].T, f"C{line}"
        if not is_few:
            panel.plot(
                x[cells], mean, color="C0", linewidth=0.7, alpha=min(1, 3 / len(keys) ** 0.5)
            )
        elif is_curve:
            handles += panel.plot(
                x[cells], mean, color=colour, linestyle=DASHES[line % len(DASHES)]
            )
            shade = min(0.2, 0.6 / len(keys))
            panel.fill_between(x[cells], *ends, color=colour, alpha=shade, linewidth=0)
        else:
            # The lines stand a little apart, so that no interval hides another.
            shifted = x[cells] + 0.3 * (line - (len(keys) - 1) / 2) / len(keys)
            handles += panel.plot(shifted, mean, color=colour, marker=MARKERS[line], markersize=4)
            panel.vlines(shifted, *ends, color=colour, linewidth=1)
    title = picture.title(along)
    if values is None:
        title = name_ticks(panel, "x", picture.names(along), title)
        panel.set_xlim(-0.5, len(picture.order[along]) - 0.5)
    elif values.dtype == object:
        # Whole dates would overlap.
        dates = optional("matplotlib.dates").ConciseDateFormatter(panel.xaxis.get_major_locator())
        panel.xaxis.set_major_formatter(dates)
    if others and is_few:
        names = [picture.names(axis) for axis in others]
        labels = [", ".join(n[i] for n, i in zip(names, key[1:], strict=True)) for key in keys]
        legend(panel, handles, labels, picture.title(*others))
    note = f"mean, with {100 * picture.prob:g}% {'band' if is_curve else 'intervals'}"
    if not is_few:
        note = f"means for {len(keys):,} levels of {picture.title(*others) or 'the other axes'}"
    return finish(panel, title, picture.quantity.meaning, note, picture.converged)


def _heat_map(picture: Picture, ax: Any) -> Any:
    means = np.full(list(map(len, picture.order)), np.nan)
    means[picture.places(0), picture.places(1)] = picture.mean
    means = np.ma.masked_invalid(means)
    low, high = (means.min(), means.max()) if means.count() else (0, 0)
    reach = max(-low, high) or 1
    is_signed = low <= 0 <= high
    colours = (
        {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if is_signed else {"cmap": "viridis"}
    )
    down, across = picture.title(0), picture.title(1)
    y, x = picture.values(0), picture.values(1)
    if x is not None and y is not None:
        panel, y, x = panel_for(ax, 6, 4.5), y[picture.order[0]], x[picture.order[1]]
        image = panel.pcolormesh(x, y, means, shading="nearest", rasterized=True, **colours)
    else:
        rows, columns = picture.names(0), picture.names(1)
        width = 3.5 + inches_along(len(columns)) + inches_across(rows)
        panel = panel_for(ax, width, 2 + inches_along(len(rows)) + inches_across(columns))
        image = panel.imshow(means, aspect="auto", interpolation="nearest", **colours)
        down = name_ticks(panel, "y", rows, down)
        across = name_ticks(panel, "x", columns, across)
    # A cell that the table lacks must not look like a mean of zero.
    image.set_cmap(optional("matplotlib").colormaps[colours["cmap"]].with_extremes(bad="0.6"))
    panel.figure.colorbar(image, ax=panel).set_label(picture.quantity.meaning, **PLAIN)
    return finish(panel, across, down, "posterior means", picture.converged)
