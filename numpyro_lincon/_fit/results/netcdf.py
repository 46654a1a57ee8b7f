"""Give sites and dimensions names that netCDF can store, and that clash with no other."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable

MOST_BYTES = 240
"""netCDF allows 256, and a name may yet get an ending such as `_dim_0`."""


def storable_names(names: Iterable[str], reserved: Collection[str]) -> dict[str, str]:
    """For each name, one that differs from the others and from those `reserved`.

    A name that can be stored stays as it is. ArviZ calls a site's unnamed axes `{site}_dim_{i}`,
    so no other name may be of that form.
    """
    legal = {name: _legal(name) for name in names}
    stored: dict[str, str] = {}
    taken, owners = {"chain", "draw", *reserved}, set(legal.values())
    for name in sorted(legal, key=lambda name: legal[name] != name):
        candidate = legal[name]
        while candidate in taken or _owner_of_axis(candidate) in owners:
            candidate += "_"
        stored[name] = candidate
        taken.add(candidate)
        owners.add(candidate)
    return stored


def _legal(name: str) -> str:
    """A slash would part groups, and the library composes accents by itself."""
    name = unicodedata.normalize("NFC", name).replace("/", ".")
    name = re.sub(r"[\x00-\x1f\x7f\ud800-\udfff]", "_", name)
    if not re.match(r"\w|[^\x00-\x7f]", name):
        name = f"_{name}"
    name = name.encode()[:MOST_BYTES].decode(errors="ignore")
    return f"{name}_" if name.endswith(" ") else name


def _owner_of_axis(name: str) -> str | None:
    found = re.fullmatch(r"(.*)_dim_\d+", name)
    return found[1] if found else None
