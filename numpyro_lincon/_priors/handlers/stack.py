"""Read NumPyro's handler stack.

A reparameterized site reaches outer handlers as a deterministic one, which most of them
ignore without a word. Looking outward first is the only way to honour what they ask for.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.infer import init_to_value
from numpyro.primitives import Messenger

from ..._base.numpyro_private import handler_stack, is_plate, is_scan_step, substitution_source
from ..._base.types import Message, Numeric, Shape


def active(kind: Any) -> list[Any]:
    """The handlers of a kind, innermost first."""
    return [handler for handler in reversed(handler_stack()) if isinstance(handler, kind)]


def inside(handler: Messenger) -> list[Messenger]:
    """The handlers that a message meets before `handler`, outermost first."""
    return handler_stack()[handler_stack().index(handler) + 1 :]


@contextmanager
def suspended(removed: Iterable[Messenger]) -> Iterator[None]:
    """Take handlers off the stack for a while."""
    live = handler_stack()
    saved, hidden = list(live), set(map(id, removed))
    live[:] = [handler for handler in saved if id(handler) not in hidden]
    try:
        yield
    finally:
        live[:] = saved


class Batching(Messenger):
    """Expands sites to `batch_shape`, like plates; the last `event_ndim` axes become events."""

    batch_shape: Shape
    event_ndim: int


def _prefix(handler: Messenger) -> str:
    renames = isinstance(handler, handlers.scope) and "sample" not in handler.hide_types
    return f"{handler.prefix}{handler.divider}" if renames else ""


def local_name(name: str, handler: Messenger | None) -> str:
    """The name that `handler` sees, less the prefixes that a new site would get again."""
    return name.removeprefix("".join(map(_prefix, inside(handler)))) if handler else name


def names_outward(name: str) -> Iterator[tuple[Messenger, str]]:
    """Each handler, innermost first, with the name that it would see for a site."""
    for handler in handler_stack()[::-1]:
        name = _prefix(handler) + name
        yield handler, name


def outward(name: str, fn: Distribution) -> Iterator[tuple[Messenger, Message]]:
    """Each handler that a sample site would reach, with the message as it would see it."""
    for handler, full_name in names_outward(name):
        message = {
            "type": "sample",
            "name": full_name,
            "fn": fn,
            "value": None,
            "is_observed": False,
            "args": (),
            "kwargs": {"rng_key": None, "sample_shape": ()},
            "infer": {},
            "cond_indep_stack": [],
        }
        if isinstance(handler, handlers.block) and handler.hide_fn(message):
            return
        yield handler, message


def reached(name: str, fn: Distribution) -> list[Messenger]:
    """The handlers that a sample site would reach, innermost first."""
    return [handler for handler, _ in outward(name, fn)]


def expanded_shape(name: str, fn: Distribution, whole_plates: bool = False) -> Shape:
    """The shape of a draw from `fn` here. With `whole_plates`, as if none subsampled."""
    batch_shape, event_shape = tuple(fn.batch_shape), tuple(fn.event_shape)
    for handler in reached(name, fn):
        if is_plate(handler):
            along = (handler.subsample_size,) + (1,) * (-1 - handler.dim)
            batch_shape = np.broadcast_shapes(along, batch_shape)
        elif isinstance(handler, handlers.mask):
            batch_shape = np.broadcast_shapes(np.shape(handler.mask), batch_shape)
        elif isinstance(handler, Batching):
            batch_shape = np.broadcast_shapes(handler.batch_shape, batch_shape)
            split = len(batch_shape) - handler.event_ndim
            batch_shape, event_shape = batch_shape[:split], batch_shape[split:] + event_shape
    sizes = list(batch_shape)
    for plate in filter(is_plate, reached(name, fn) if whole_plates else ()):
        sizes[plate.dim] = plate.size
    return (*sizes, *event_shape)


def is_fixed(name: str, fn: Distribution) -> bool:
    """Whether `condition` or `do` names the site."""
    for handler, message in outward(name, fn):
        if isinstance(handler, handlers.condition | handlers.do):
            lookup = getattr(handler, "condition_fn", None)
            value = lookup(message) if lookup else (handler.data or {}).get(message["name"])
            if value is not None:
                return True
    _refuse_do_around_scan(name)
    return False


def _refuse_do_around_scan(name: str) -> None:
    """`scan` passes `condition` and `substitute` on to its steps, but not `do`."""
    in_scan = False
    for handler in handler_stack()[::-1]:
        name, in_scan = _prefix(handler) + name, in_scan or is_scan_step(handler)
        if in_scan and isinstance(handler, handlers.do) and name in (handler.data or {}):
            raise ValueError(
                f"`do` names {name!r}, which is inside scan, where `do` does not reach. "
                "Apply `do` in the step function, or use `condition`."
            )


def initial_value(name: str, fn: Distribution) -> tuple[Numeric | None, list[Messenger]]:
    """The value that `init_to_value` holds for the site, and the handler that holds it."""
    for handler, message in outward(name, fn):
        source = substitution_source(handler)
        is_init = isinstance(source, partial) and source.func is init_to_value
        if is_init and message["name"] in source.keywords.get("values", {}):
            return handler.substitute_fn(message), [handler]
    return None, []
