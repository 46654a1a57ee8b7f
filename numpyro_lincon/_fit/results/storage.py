"""The stored form of a result: plain containers and NumPy arrays, under a format version.

A result is stored under its public name. Whatever else it holds, such as the model and each
argument, is packed on its own.
"""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from typing import Any

from ..._base.input import Axis, level_name
from ..._base.pickles import Lost, pack, unpack
from .origin import Axes, Origin

FORMAT = 2
"""Format 1 is that of release 0.1, whose pickles carry no version."""


def format_of(state: Mapping[str, Any]) -> int:
    found = state.get("format", 1)
    if found > FORMAT:
        raise pickle.UnpicklingError(
            f"This result is stored in format {found}, and this version of numpyro_lincon reads "
            f"formats up to {FORMAT}. Upgrade numpyro_lincon."
        )
    return found


def pack_origin(origin: Origin) -> dict[str, Any]:
    return {
        **origin._asdict(),
        "args": [pack(x) for x in origin.args],
        "kwargs": {name: pack(x) for name, x in origin.kwargs.items()},
        "axes": {site: pack_axes(axes) for site, axes in origin.axes.items()},
        "helpers": sorted(origin.helpers),
    }


def unpack_origin(packed: dict[str, Any]) -> Origin:
    return Origin(**packed)._replace(
        args=tuple(map(unpack, packed["args"])),
        kwargs={name: unpack(x) for name, x in packed["kwargs"].items()},
        axes={site: unpack_axes(axes) for site, axes in packed["axes"].items()},
        helpers=set(packed["helpers"]),
    )


def pack_axes(axes: Axes) -> list[dict[str, Any] | None]:
    """Levels may be objects of any class, so their names are stored beside them."""
    return [
        {"name": axis.name, "levels": pack(axis.levels), "names": _names(axis)} if axis else None
        for axis in axes
    ]


def _names(axis: Axis) -> tuple[str, ...]:
    return tuple(map(level_name, axis.levels))


def unpack_axes(packed: list[dict[str, Any] | None]) -> Axes:
    def axis(entry: dict[str, Any]) -> Axis:
        levels = unpack(entry["levels"])
        return Axis(entry["name"], entry["names"] if isinstance(levels, Lost) else levels)

    return tuple(axis(entry) if entry else None for entry in packed)
