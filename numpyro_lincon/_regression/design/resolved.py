"""Remember what was worked out from a formula and its data, so that a stored model keeps it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
import numpyro.distributions as dist
import scipy.sparse as sp

T = TypeVar("T")

Key: TypeAlias = str | tuple[str, str]
"""What was worked out, and any term or site that it belongs to."""


class Resolved:
    """The knots, levels, centrings and default priors of one model.

    Whatever gives a fit's draws their meaning is worked out through `get`. A model that is opened
    from a pickle finds each such thing here, so a later change of a default leaves it as it was.
    """

    def __init__(self, stored: dict[Key, Any] | None = None) -> None:
        self._entries = {key: _restored(x) for key, x in (stored or {}).items()}
        self.is_stored = stored is not None

    def get(self, key: Key, work_out: Callable[[], T]) -> T:
        """The stored value, or else what `work_out` returns, which is then kept."""
        if key not in self._entries:
            self._entries[key] = work_out()
        return self._entries[key]

    def keep(self, key: Key, value: T) -> T:
        """The stored value, or else this one, which is then kept."""
        return self.get(key, lambda: value)

    def part(self, name: str) -> Resolved:
        """What belongs to the formula for this parameter. The response's, with no name, has all."""
        if not name:
            return self
        part = Resolved()
        part._entries = self.get(("parameter's formula", name), dict)
        part.is_stored = self.is_stored
        return part

    @property
    def is_format_1(self) -> bool:
        """Whether the model was first stored in format 1, and so follows the rules of that time."""
        return self._entries.get("format") == 1

    def stored(self) -> dict[Key, Any]:
        """The entries, as plain containers and NumPy arrays."""
        return {key: _plain(x) for key, x in self._entries.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, dist.Distribution):
        arguments = {name: np.asarray(getattr(value, name)) for name in value.arg_constraints}
        return {"distribution": type(value).__name__, "arguments": arguments}
    if sp.issparse(value):
        entries = sp.coo_array(value)
        return {"sparse": (entries.data, entries.coords), "shape": entries.shape}
    return {key: _plain(x) for key, x in value.items()} if isinstance(value, dict) else value


def _restored(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if value.keys() == {"distribution", "arguments"}:
        return getattr(dist, value["distribution"])(**value["arguments"])
    if value.keys() == {"sparse", "shape"}:
        return sp.coo_array(value["sparse"], value["shape"])
    return {key: _restored(x) for key, x in value.items()}
