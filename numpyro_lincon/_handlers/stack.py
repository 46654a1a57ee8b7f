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
from numpyro.primitives import _PYRO_STACK, Messenger, plate

from .._types import Message, Shape


def active(kind: Any) -> list[Any]:
    """The handlers of a kind, innermost first."""
    return [handler for handler in reversed(_PYRO_STACK) if isinstance(handler, kind)]


def inside(handler: Messenger) -> list[Messenger]:
    """The handlers that a message meets before `handler`, outermost first."""
    return _PYRO_STACK[_PYRO_STACK.index(handler) + 1 :]


@contextmanager
def suspended(removed: Iterable[Messenger]) -> Iterator[None]:
    """Take handlers off the stack for a while."""
    saved, hidden = list(_PYRO_STACK), set(map(id, removed))
    _PYRO_STACK[:] = [handler for handler in saved if id(handler) not in hidden]
    try:
        yield
    finally:
        _PYRO_STACK[:] = saved


class Batching(Messenger):
    """Expands sites to `batch_shape`, like plates; the last `event_ndim` axes become events."""

    batch_shape: Shape
    event_ndim: int


def plate_shape() -> Shape:
    """The batch shape that the active plates give a site."""
    shapes = ((p.subsample_size,) + (1,) * (-1 - p.dim) for p in active(plate))
    return np.broadcast_shapes(*shapes)


def expanded_shape(fn: Distribution) -> Shape:
    """The shape of a draw from `fn` at this place in the model."""
    batch_shape, event_shape = fn.batch_shape, fn.event_shape
    for handler in active(Batching):
        batch_shape = np.broadcast_shapes(handler.batch_shape, batch_shape)
        split = len(batch_shape) - handler.event_ndim
        batch_shape, event_shape = batch_shape[:split], batch_shape[split:] + event_shape
    return np.broadcast_shapes(plate_shape(), batch_shape) + event_shape


def _prefix(handler: Messenger) -> str:
    renames = isinstance(handler, handlers.scope) and "sample" not in handler.hide_types
    return f"{handler.prefix}{handler.divider}" if renames else ""


def local_name(name: str, handler: Messenger | None) -> str:
    """The name that `handler` sees, less the prefixes that a new site would get again."""
    return name.removeprefix("".join(map(_prefix, inside(handler)))) if handler else name


def outward(name: str, fn: Distribution) -> Iterator[tuple[Messenger, Message]]:
    """Each handler that a sample site would reach, with the message as it would see it."""
    for handler in _PYRO_STACK[::-1]:
        name = _prefix(handler) + name
        message = {
            "type": "sample",
            "name": name,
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


def is_fixed(name: str, fn: Distribution) -> bool:
    """Whether `condition` or `do` names the site."""
    for handler, message in outward(name, fn):
        if isinstance(handler, handlers.condition | handlers.do):
            lookup = getattr(handler, "condition_fn", None)
            value = lookup(message) if lookup else (handler.data or {}).get(message["name"])
            if value is not None:
                return True
    return False


def _source(handler: Messenger) -> Any:
    """The function behind a `substitute`, from under the wrapper that `scan` adds."""
    lookup = handler.substitute_fn if isinstance(handler, handlers.substitute) else None
    in_scan = (
        isinstance(lookup, partial) and getattr(lookup.func, "__name__", "") == "_subs_wrapper"
    )
    return lookup.args[0] if in_scan and lookup else lookup


def initial_value(name: str, fn: Distribution) -> tuple[Any, list[Messenger]]:
    """The value that `init_to_value` holds for the site, and the handler that holds it."""
    for handler, message in outward(name, fn):
        source = _source(handler)
        is_init = isinstance(source, partial) and source.func is init_to_value
        if is_init and message["name"] in source.keywords.get("values", {}):
            return handler.substitute_fn(message), [handler]
    return None, []


def posterior_value(name: str, fn: Distribution) -> Any:
    """The draw that `Predictive` was given for the site, if any."""
    for handler, message in outward(name, fn):
        if getattr(_source(handler), "__name__", "") == "_samples_wo_deterministic":
            return handler.substitute_fn(message)
    return None
