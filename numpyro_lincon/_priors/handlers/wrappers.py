"""What `expand`, `mask`, `to_event` and the `scale` and `mask` handlers do to a site."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
)
from numpyro.primitives import Messenger

from ..._base.numpyro_private import mask_of
from ..._base.types import Numeric, Shape
from . import stack


def _is_wrapper(fn: Distribution, *kinds: type[Distribution]) -> bool:
    """Whether it is a wrapper of one of these kinds, or of any, with that kind's own density."""
    kinds = kinds or (ExpandedDistribution, MaskedDistribution, Independent)
    return any(isinstance(fn, kind) and type(fn).log_prob is kind.log_prob for kind in kinds)


def unwrap(fn: Distribution) -> Distribution:
    """What lies under `expand`, `mask` and `to_event`."""
    return unwrap(fn.base_dist) if _is_wrapper(fn) else fn


def wrap_like(fn: Distribution, other: Distribution, masked: bool = True) -> Distribution:
    """`other` in the wrappers of `fn`. Without `masked`, the masks are left off."""
    if _is_wrapper(fn):
        other = wrap_like(fn.base_dist, other, masked)
    if _is_wrapper(fn, MaskedDistribution):
        return other.mask(mask_of(fn)) if masked else other
    if _is_wrapper(fn, Independent):
        return other.to_event(fn.reinterpreted_batch_ndims)
    return other.expand(jnp.broadcast_shapes(other.batch_shape, fn.batch_shape))


class Weight(NamedTuple):
    """A scale or a mask that multiplies a site's log density."""

    value: Numeric
    event_dim: int  # How many last axes of the site's value it does not cover.
    handler: Messenger | None  # None stands for a mask on the distribution itself.

    @property
    def is_mask(self) -> bool:
        return not isinstance(self.handler, handlers.scale)

    def aligned(self, event_dim: int) -> Numeric:
        """The value, with axes added so that it leaves only `event_dim` uncovered."""
        if not np.ndim(self.value):
            return self.value
        return self.value.reshape(np.shape(self.value) + (1,) * (self.event_dim - event_dim))


def own_masks(fn: Distribution) -> list[Weight]:
    """The masks among the wrappers of `fn`."""
    inner = own_masks(fn.base_dist) if _is_wrapper(fn) else []
    is_masked = _is_wrapper(fn, MaskedDistribution)
    return [Weight(mask_of(fn), fn.event_dim, None), *inner] if is_masked else inner


def weights(name: str, fn: Distribution) -> list[Weight]:
    """All the scales and masks on a site, except the scale of a subsampling plate."""
    found = own_masks(fn)
    event_dim = fn.event_dim
    for handler in stack.reached(name, fn):
        if isinstance(handler, stack.Batching):
            event_dim += handler.event_ndim
        elif isinstance(handler, handlers.scale):
            found.append(Weight(handler.scale, event_dim, handler))
        elif isinstance(handler, handlers.mask):
            found.append(Weight(handler.mask, event_dim, handler))
    return found


def total_weight(factors: Sequence[Weight], batch_shape: Shape, event_dim: int) -> Array | None:
    """What multiplies the log density of each batch element, or None if nothing does.

    NumPyro broadcasts a scale against the log density and sums, so surplus axes are summed here.
    """
    if not factors:
        return None
    total = jnp.ones(batch_shape)
    for weight in factors:
        total = total * weight.aligned(event_dim)
    total = total.sum(tuple(range(total.ndim - len(batch_shape))))
    return total.sum(tuple(i for i, n in enumerate(batch_shape) if n == 1), keepdims=True)
