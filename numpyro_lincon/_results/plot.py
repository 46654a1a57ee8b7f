"""Pictures of one site's posterior."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from .._input import optional
from .summary import Axes, axis_labels

MOST_LABELS = 100
"""More level names than this cannot be read, so then only some of them are written."""

INCHES_PER_LEVEL = 0.13


def plot_site(name: str, draws: np.ndarray, axes: Axes, prob: float) -> Any:
    """`draws` has the draws along its first axis."""
    figure = optional("matplotlib.figure").Figure(layout="constrained")
    labels = axis_labels(draws.shape[1:], axes)
    if len(labels) == 2:
        _heat_map(figure, name, draws.mean(0), labels)
    else:
        names = [", ".join(index) or name for index in itertools.product(*labels)]
        _intervals(figure, name, draws.reshape(len(draws), -1).astype(float), names, prob)
    return figure


def _ticks(axis: Any, labels: list[str], **options: Any) -> None:
    step = math.ceil(len(labels) / MOST_LABELS)
    axis.set_ticks(range(0, len(labels), step), labels[::step], fontsize=8, **options)


def _inches(labels: list[str]) -> float:
    return INCHES_PER_LEVEL * min(len(labels), MOST_LABELS)


def _intervals(figure: Any, name: str, draws: np.ndarray, labels: list[str], prob: float) -> None:
    figure.set_size_inches(6, 1.5 + _inches(labels))
    panel = figure.add_subplot(title=name, xlabel=f"mean, with 50% and {100 * prob:g}% intervals")
    rows = np.arange(len(labels))
    for mass, width in ((prob, 1), (0.5, 2.5)):
        panel.hlines(
            rows, *np.quantile(draws, [(1 - mass) / 2, (1 + mass) / 2], 0), linewidth=width
        )
    panel.plot(draws.mean(0), rows, "o", color="black", markersize=2.5)
    low, high = panel.get_xlim()
    if low < 0 < high:
        panel.axvline(0, color="0.7", linewidth=0.8, zorder=0)
    _ticks(panel.yaxis, labels)
    panel.set_ylim(len(labels) - 0.5, -0.5)


def _heat_map(figure: Any, name: str, means: np.ndarray, labels: list[list[str]]) -> None:
    figure.set_size_inches(4 + _inches(labels[1]), 2.5 + _inches(labels[0]))
    panel, reach = figure.add_subplot(title=name), np.nanmax(abs(means)) or 1
    image = panel.imshow(means, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    figure.colorbar(image, label="posterior mean")
    _ticks(panel.yaxis, labels[0])
    _ticks(panel.xaxis, labels[1], rotation=90)
