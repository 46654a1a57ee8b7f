"""Ask a model's priors for more levels than they were fitted with."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from ..._base.input import as_count, listing
from ..._base.types import Model, Numeric
from . import stack


class Request(NamedTuple):
    """The levels to append to one site. Nested ones also have the code of each one's parent."""

    number: int
    parents: np.ndarray | None = None


class extend(Messenger):
    """The model with more levels at the end of some sites, for `Predictive` on fitted draws.

    The old levels keep their draws. A new level comes from the same population: it has the fitted
    global scale and a fresh local one, and allows for the population's centre being uncertain.

    Args:
        fn: the model. Leave it out to use the handler as a decorator or in `with`.
        sites: for each site name, the number of levels to append. For a nested factor, the code of
            each new level's parent instead. A factor's `new_levels` gives either.

    Example:
        >>> model = lambda: lc.horseshoe("beta", lc.sum_to_zero(4))
        >>> handlers.seed(lc.extend(model, {"beta": 2}), 0)().shape
        (6,)
    """

    def __init__(
        self, fn: Model | None = None, sites: Mapping[str, int | Sequence[int]] | None = None
    ) -> None:
        if not isinstance(sites, Mapping):
            raise TypeError(
                f"`sites` must map site names to numbers of new levels, but got {sites!r:.80}. "
                'Write lc.extend(model, {"beta": 3}).'
            )
        self.sites = {name: _as_request(f"sites[{name!r}]", new) for name, new in sites.items()}
        super().__init__(fn)

    def __enter__(self) -> None:
        self.offered: list[str] = []
        super().__enter__()

    def __exit__(self, exc_type: object, exc_value: object, traceback: object) -> None:
        super().__exit__(exc_type, exc_value, traceback)
        offered = list(dict.fromkeys(self.__dict__.pop("offered")))
        missing = [name for name in self.sites if name not in offered]
        if exc_type is None and missing:
            raise ValueError(
                f"lc.extend names {listing(missing)}, but the sites that can be extended are "
                f"{listing(offered, 20) or 'none'}. Name the site of a shrinkage prior or a walk, "
                "with any scope prefix."
            )


def _as_request(label: str, new: Numeric) -> Request:
    if isinstance(new, str) or not isinstance(new, Iterable) or getattr(new, "ndim", 1) == 0:
        return Request(as_count(label, new, least=0))
    parents = np.asarray(list(new))
    if parents.size and (parents.ndim != 1 or parents.dtype.kind not in "iu" or parents.min() < 0):
        raise TypeError(
            f"`{label}` is {new!r:.80}, but must be a number of new levels, or one parent's code "
            "for each. Pass factor.new_levels(...) of the new rows' labels."
        )
    return Request(len(parents), parents.astype(np.int64))


def requested_levels(name: str) -> Request:
    """What `extend` asks of a site. The caller must then supply those levels."""
    found = []
    for handler, full_name in stack.names_outward(name):
        if isinstance(handler, extend):
            handler.offered.append(full_name)
            found += [handler.sites[full_name]] if full_name in handler.sites else []
    if len(found) > 1:
        raise ValueError(f"Site {name!r} is extended twice. Ask for all its new levels at once.")
    return found[0] if found else Request(0)


def added_levels(name: str) -> int:
    """How many levels `extend` asks of a site whose levels have no parents, or 0."""
    request = requested_levels(name)
    if request.number and request.parents is not None:
        refuse_parents(name, request.parents)
    return request.number


def refuse_parents(name: str, parents: np.ndarray) -> None:
    raise ValueError(
        f"lc.extend got the parents {listing(parents)} for {name!r}, whose levels are not nested. "
        "Pass the number of new levels."
    )


def unrecorded(name: str) -> Messenger:
    """Keeps a deterministic site out of the trace, but lets it read the draws held for it."""
    return handlers.block(
        hide_fn=lambda msg: (msg["type"], msg.get("name")) == ("deterministic", name)
    )


def record_extended(name: str, value: Array) -> Array:
    """Record a site at its new length, which `substitute` would replace with the shorter draw."""
    with stack.suspended(stack.active(handlers.substitute)):
        return numpyro.deterministic(name, value)
