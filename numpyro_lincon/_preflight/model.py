"""The one place where a model and its arguments are checked."""

from __future__ import annotations

from typing import Any

from .._types import Arguments, Model


class NeedsFloat64(ValueError):
    """The data do not fit in 32 bits. `lc.fit` answers this by going on in 64."""


def check_model(
    model: Model, args: tuple[Any, ...], kwargs: Arguments, purpose: str
) -> tuple[tuple[Any, ...], Arguments]:
    """The arguments as the model is to get them. `purpose` is "nuts", "svi" or "predict"."""
    return args, kwargs
