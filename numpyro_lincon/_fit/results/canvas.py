"""What all pictures share: the figure, and text that stays text."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from types import MethodType
from typing import Any

import numpy as np

from ..._base.input import optional

MOST_LABELS = 100
"""More level names than this cannot be read, so then only some of them are written."""

INCHES_PER_LEVEL = 0.14
"""The room that a line of 8-point text needs."""

LONGEST_LABEL = 48
"""A longer name would leave no room for the picture, so its middle is left out."""

PLAIN = {"parse_math": False, "usetex": False}
"""Labels come from the data, where a dollar sign is a dollar sign."""


def panel_for(ax: Any, width: float, height: float) -> Any:
    """`ax`, or else the axes of a new figure of this size in inches."""
    if ax is not None:
        if not isinstance(ax, optional("matplotlib.axes").Axes):
            raise TypeError(f"`ax` must be one matplotlib Axes, but got {ax!r:.80}.")
        return ax
    figure = optional("matplotlib.figure").Figure((width, height), layout="constrained")
    # A notebook knows how to show a figure only once pyplot has been used.
    figure._repr_png_ = MethodType(_repr_png_, figure)
    return figure.add_subplot()


def _repr_png_(figure: Any) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png")
    return stream.getvalue()


def finish(panel: Any, x: str, y: str, note: str, converged: bool) -> Any:
    """Label the axes, and return the whole figure."""
    panel.set_xlabel(x, **PLAIN)
    panel.set_ylabel(y, **PLAIN)
    panel.set_title(note, loc="right", fontsize=8, color="0.35", **PLAIN)
    if not converged:
        panel.set_title("NOT CONVERGED", loc="left", fontsize=8, color="firebrick")
    panel.spines[["top", "right"]].set_visible(bool(panel.images))
    return panel.figure.figure


def inches_along(count: int) -> float:
    return INCHES_PER_LEVEL * min(count, MOST_LABELS)


def inches_across(labels: Sequence[str]) -> float:
    """The room that the longest label takes, at about 15 letters to the inch."""
    return min(max(map(len, labels), default=0), LONGEST_LABEL) / 15


def name_ticks(panel: Any, which: str, labels: Sequence[str], title: str) -> str:
    """Write as many levels along the "x" or "y" axis as fit, and return the axis's label."""
    box = panel.get_window_extent()
    room = (box.width if which == "x" else box.height) / panel.figure.dpi
    if panel.figure.figure.get_layout_engine() and len(panel.figure.figure.axes) <= 2:
        room *= 1.2  # The layout will take back most of the default margins.
    step = max(math.ceil(len(labels) / max(min(room / INCHES_PER_LEVEL, MOST_LABELS), 1)), 1)
    shown = [shortened(label) for label in labels[::step]]
    is_upright = which == "x" and 1.3 * inches_across(shown) * len(shown) > room
    getattr(panel, f"{which}axis").set_ticks(
        range(0, len(labels), step),
        shown,
        fontsize=8 if len(labels) > 12 else 9,
        rotation=90 if is_upright else 0,
        **PLAIN,
    )
    return title if step == 1 else f"{title} (one in {step} is named)".lstrip()


def call_out(panel: Any, ends: np.ndarray, rows: np.ndarray, labels: Sequence[str]) -> None:
    """Name some rows in the right margin, each with a line to where its interval `ends`."""
    bottom, top = panel.get_ylim()
    inches = panel.get_window_extent().height / panel.figure.dpi
    gap = (bottom - top) * min(INCHES_PER_LEVEL / inches, 1 / max(len(rows), 1))
    # Each name moves down until it is clear of the one above, and back up from the lower edge.
    steps = gap * np.arange(len(rows))
    places = np.minimum(np.maximum.accumulate(rows - steps), bottom - gap * (len(rows) - 0.5))
    for end, row, place, label in zip(ends, rows, places + steps, labels, strict=True):
        panel.annotate(
            shortened(label),
            (end, row),
            (1.02, place),
            textcoords=panel.get_yaxis_transform(),
            arrowprops={"arrowstyle": "-", "color": "0.8", "linewidth": 0.5, "relpos": (0, 0.5)},
            color="C3",
            fontsize=8,
            verticalalignment="center",
            **PLAIN,
        )


def shortened(label: str) -> str:
    half = LONGEST_LABEL // 2
    return label if len(label) <= LONGEST_LABEL else f"{label[: half - 1]}…{label[-half:]}"


def legend(panel: Any, handles: Sequence[Any], labels: Sequence[str], title: str = "") -> None:
    """Beside the panel, where it hides nothing, if the figure's layout makes room there."""
    has_room = panel.figure.figure.get_layout_engine() is not None
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if has_room else {}
    blank = [""] * len(labels)  # matplotlib would drop a label that starts with an underscore.
    found = panel.legend(handles, blank, title=title, frameon=False, fontsize=8, **place)
    for text, label in zip(found.get_texts(), labels, strict=True):
        text.set(text=shortened(label), **PLAIN)
    found.get_title().set(fontsize=9, **PLAIN)
