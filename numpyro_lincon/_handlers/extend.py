"""Ask a model's priors for more levels than they were fitted with."""

from __future__ import annotations

from collections.abc import Mapping

from numpyro.primitives import Messenger

from .._checks import as_count, listing
from .._types import Model
from . import stack


class extend(Messenger):
    """The model with more levels at the end of some sites, for `Predictive` on fitted draws.

    Args:
        fn: the model. Leave it out to use the handler as a decorator or in `with`.
        sites: for each site name, the number of levels to append.
    """

    def __init__(self, fn: Model | None = None, sites: Mapping[str, int] | None = None) -> None:
        if not isinstance(sites, Mapping):
            raise TypeError(
                f"`sites` must map site names to numbers of new levels, but got {sites!r:.80}. "
                'Write lc.extend(model, {"beta": 3}).'
            )
        self.sites = {name: as_count(f"sites[{name!r}]", m, least=0) for name, m in sites.items()}
        super().__init__(fn)

    def __enter__(self) -> None:
        self.offered: list[str] = []
        super().__enter__()

    def __exit__(self, exc_type: object, exc_value: object, traceback: object) -> None:
        super().__exit__(exc_type, exc_value, traceback)
        offered = self.__dict__.pop("offered")
        missing = [name for name in self.sites if name not in offered]
        if exc_type is None and missing:
            raise ValueError(
                f"lc.extend names {listing(missing)}, but the sites that can be extended are "
                f"{listing(offered, 20) or 'none'}. Name the site of a shrinkage prior or a walk, "
                "with any scope prefix."
            )


def added_levels(name: str) -> int:
    """How many levels `extend` asks of a site, or 0. The caller must then supply them."""
    count = 0
    for handler, full_name in stack.names_outward(name):
        if isinstance(handler, extend):
            handler.offered.append(full_name)
            count += handler.sites.get(full_name, 0)
    return count
