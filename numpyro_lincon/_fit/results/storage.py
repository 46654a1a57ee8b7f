"""The stored form of a result: plain containers and NumPy arrays, under a format version.

A result is stored under its public name. Whatever else it holds, such as the model and each
argument, is packed on its own.
"""

from __future__ import annotations

import pickle
import re
from collections.abc import Mapping
from typing import Any

from ..._base.input import Axis, level_name
from ..._base.pickles import Lost, pack, unpack
from ..._priors.handlers import Role
from .origin import Axes, Origin

FORMAT = 2
"""That of a `Summary` and a `BatchResult`. Pickles of release 0.1 have none, and count as 1."""

FIT_FORMAT = 3
"""That of a `Fit`. From 3 on it stores the roles of the priors' own sites."""

_OLD_ROLES: dict[str, Role] = {
    r"_(tau|sigma|rho|r2)$": "scale",
    r"_corr$": "correlation",
    r"_(base|part\d+)$": "coordinates",
}
"""Before format 3, the ending of a helper site's name said what it was."""


def format_of(state: Mapping[str, Any], newest: int = FORMAT) -> int:
    """The format of a stored result. It is an error if a later version wrote it."""
    found = state.get("format", 1)
    if found > newest:
        raise pickle.UnpicklingError(
            f"This result is stored in format {found}, and this version of numpyro_lincon reads "
            f"formats up to {newest}. Upgrade numpyro_lincon."
        )
    return found


def pack_origin(origin: Origin) -> dict[str, Any]:
    """The origin as plain containers, with each argument packed on its own."""
    return {
        **origin._asdict(),
        "args": [pack(x) for x in origin.args],
        "kwargs": {name: pack(x) for name, x in origin.kwargs.items()},
        "axes": {site: pack_axes(axes) for site, axes in origin.axes.items()},
        "helpers": dict(origin.helpers),
    }


def unpack_origin(packed: dict[str, Any]) -> Origin:
    """The origin that `pack_origin` stored. An argument that does not open is `Lost`."""
    return Origin(**packed)._replace(
        args=tuple(map(unpack, packed["args"])),
        kwargs={name: unpack(x) for name, x in packed["kwargs"].items()},
        axes={site: unpack_axes(axes) for site, axes in packed["axes"].items()},
    )


def with_old_roles(origin: Origin) -> Origin:
    """An origin from before format 3, which named its helpers alone, with their roles."""

    def role(name: str) -> Role:
        return next((x for ending, x in _OLD_ROLES.items() if re.search(ending, name)), "other")

    return origin._replace(helpers={name: role(name) for name in origin.helpers})


def pack_axes(axes: Axes) -> list[dict[str, Any] | None]:
    """The axes as plain containers. Levels may be of any class, so their names are kept too."""
    return [
        {"name": axis.name, "levels": pack(axis.levels), "names": _names(axis)} if axis else None
        for axis in axes
    ]


def _names(axis: Axis) -> tuple[str, ...]:
    return tuple(map(level_name, axis.levels))


def unpack_axes(packed: list[dict[str, Any] | None]) -> Axes:
    """The axes that `pack_axes` stored. Levels that do not open give way to their names."""

    def axis(entry: dict[str, Any]) -> Axis:
        levels = unpack(entry["levels"])
        return Axis(entry["name"], entry["names"] if isinstance(levels, Lost) else levels)

    return tuple(axis(entry) if entry else None for entry in packed)
