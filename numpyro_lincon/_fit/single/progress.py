"""The one progress bar of a fit."""

from __future__ import annotations

import sys
import threading
from typing import Any

from tqdm import tqdm

TICK_SECONDS = 1.0

NOTEBOOK_COLUMNS = 88
"""A notebook tells nobody its width, and this fits the narrowest of them."""


class _NotebookLine:
    """A stream whose latest line replaces the one before it, in a single output of the cell.

    Many notebooks start a new line at each carriage return that reaches them through stderr.
    """

    encoding = "utf-8"

    def __init__(self) -> None:
        self._output = sys.modules["IPython.display"].DisplayHandle()
        self._show = self._output.display

    def write(self, text: str) -> None:
        if text.strip():
            self._show({"text/plain": text.strip()}, raw=True)
            self._show = self._output.update

    def flush(self) -> None:
        """Each line is sent as it is written."""


def bar_options(is_shown: bool) -> dict[str, Any]:
    """The keywords that keep a `tqdm` bar on one line, in a terminal or a notebook."""
    if not is_shown:
        return {"disable": True}
    ipython = sys.modules.get("IPython")
    if not hasattr(ipython and ipython.get_ipython(), "kernel"):
        return {}
    return {"file": _NotebookLine(), "ncols": NOTEBOOK_COLUMNS, "position": 0, "mininterval": 0.25}


class Progress:
    """Counts steps through all phases. Its total grows whenever the fit decides to go on."""

    def __init__(self, is_shown: bool) -> None:
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self._bar = tqdm(total=1, desc="compiling", bar_format=layout, **bar_options(is_shown))
        self._figures: dict[str, str] = {}
        self._closed, self._clock = (
            threading.Event(),
            threading.Thread(target=self._tick, daemon=True),
        )
        if is_shown:
            self._clock.start()

    def _tick(self) -> None:
        """Keep the time running through the steps that have no count, such as compiling."""
        while not self._closed.wait(TICK_SECONDS):
            self._bar.refresh()

    def plan(self, phase: str, steps_left: int) -> None:
        self._bar.total = self._bar.n + max(steps_left, 1)
        self._bar.set_description_str(phase)

    def advance(self, steps: int) -> None:
        self._bar.update(steps)

    def show(self, **figures: float) -> None:
        self._figures |= {name: f"{value:.0f}" for name, value in figures.items()}
        self._bar.set_postfix(self._figures, refresh=False)

    def finish(self, outcome: str) -> None:
        self._bar.total = self._bar.n
        self._bar.set_description_str(outcome)

    def close(self) -> None:
        self._closed.set()
        if self._clock.is_alive():
            self._clock.join()
        self._bar.close()
