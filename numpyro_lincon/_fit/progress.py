"""The one progress bar of a fit."""

from __future__ import annotations

import warnings

with warnings.catch_warnings():
    # A notebook without ipywidgets gets the text bar, which needs no warning.
    warnings.simplefilter("ignore")
    from tqdm.auto import tqdm


class Progress:
    """Counts steps through all phases. Its total grows whenever the fit decides to go on."""

    def __init__(self, is_shown: bool) -> None:
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self._bar = tqdm(total=1, desc="compiling", bar_format=layout, disable=not is_shown)
        self._figures: dict[str, str] = {}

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
        self._bar.close()
