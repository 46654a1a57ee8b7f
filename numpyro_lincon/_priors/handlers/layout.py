"""Carry a site's plates, scales and masks over to the sites that `constrain` puts in its place."""

from __future__ import annotations

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from ..._base.arrays import ahead_of_time, is_concrete
from ..._base.numpyro_private import first_enumerated_dim, is_jacobian, is_plate, plate_shape
from ..._base.types import Message, Numeric, Shape
from ..constraints import LinearConstraint
from . import stack
from .wrappers import Weight, weights


class Layout(stack.Batching):
    """Gives the new sites the batch axes of the old one that the constraint does not take.

    Plates count their axes from the right, so they no longer fit once the constraint has taken
    some. They are dropped, unless one subsamples: then `padding` axes of length 1 hold the
    places of those taken.

    Attributes:
        shape: the shape of the old site's value.
        replaced: the handlers that must not see the new sites.
        replacements: the scales and masks, with the axes of the new sites.
    """

    def __init__(self, msg: Message, name: str, constraint: LinearConstraint) -> None:
        super().__init__()
        fn, self._name, self._event_dim = msg["fn"], msg["name"], constraint.event_dim
        plates = [handler for handler in stack.reached(name, fn) if is_plate(handler)]
        batch = np.broadcast_shapes(
            plate_shape(plates), msg["kwargs"]["sample_shape"] + fn.batch_shape
        )
        self.shape = batch + fn.event_shape
        taken = max(self._event_dim - fn.event_dim, 0)
        over_levels = [plate for plate in plates if -plate.dim <= taken]
        self._check(constraint, over_levels, batch if taken else ())

        subsampled = any(plate.size != plate.subsample_size for plate in plates)
        self.padding = taken if subsampled else 0
        self.batch_shape = self.shape[: -self._event_dim] + (1,) * self.padding
        self.event_ndim = max(fn.event_dim - self._event_dim, 0)
        dropped = over_levels if subsampled or not taken else plates

        # A scalar handler fits the new sites as it is, and so does any handler if no axis is taken.
        moved = [w for w in weights(name, fn) if w.handler is None or (taken and np.ndim(w.value))]
        self.replaced = [*dropped, *(w.handler for w in moved)]
        self.replacements = [self._carry_over(weight) for weight in moved]
        has_arrays = any(np.ndim(weight.value) for weight in moved)
        if any(np.ndim(w.value) and w.event_dim < fn.event_dim for w in moved) and self.event_ndim:
            raise ValueError(
                f"Site {self._name!r} is masked inside its event, where the new sites "
                "cannot follow. Put the masked axis in a plate instead of in .to_event."
            )
        if len(dropped) > len(over_levels) and not has_arrays and not msg["is_observed"]:
            # Enumeration allows no batch axis without a plate.
            self.event_ndim = len(self.batch_shape)

    def _check(self, constraint: LinearConstraint, over_levels: list[Any], batch: Shape) -> None:
        if self.shape[-self._event_dim :] != constraint.shape:
            raise ValueError(
                f"Site {self._name!r} has shape {self.shape}, which must end in its constraint's "
                f"shape {constraint.shape}. Size the constraint to the site, with the levels last."
            )
        if any(plate.size != plate.subsample_size for plate in over_levels):
            raise ValueError(
                f"Site {self._name!r} is in a plate that subsamples its levels, but a constraint "
                "needs all of them. Sample the site outside that plate, and index it inside."
            )
        first = first_enumerated_dim()
        if first is not None and math.prod(batch[: max(len(batch) + first + 1, 0)]) > 1:
            raise ValueError(
                f"Site {self._name!r} depends on an enumerated latent, which needs its levels to "
                "be independent, but a constraint ties them together. Sample the site with "
                ".to_event(1) outside the plate, or use a continuous prior such as lc.horseshoe."
            )

    def _carry_over(self, weight: Weight) -> Messenger:
        """A handler that applies `weight` to the new sites."""
        value = weight.value
        if np.ndim(value):
            value = weight.aligned(0)
            value = value.reshape((1,) * max(self._event_dim - value.ndim, 0) + value.shape)
            with ahead_of_time(value):
                per_level = value.reshape((*value.shape[: -self._event_dim], -1))
                value = per_level[..., 0]
                is_even = per_level.shape[-1] == 1 or (
                    is_concrete(per_level) and bool(np.all(per_level == per_level[..., :1]))
                )
                value = value.reshape(value.shape + (1,) * self.padding)
            if not is_even:
                verb, remedy = ("masked", "Mask") if weight.is_mask else ("scaled", "Scale")
                raise ValueError(
                    f"Site {self._name!r} is {verb} level by level, but a constraint ties the "
                    f"levels together. {remedy} the likelihood instead."
                )
        return handlers.mask(mask=value) if weight.is_mask else handlers.scale(scale=value)

    def arrange(self, value: Numeric) -> Numeric:
        """A parameter or value of the old site, with the padding put in."""
        if not self.padding or np.ndim(value) <= self._event_dim:
            return value
        return jnp.expand_dims(value, range(-self._event_dim - self.padding, -self._event_dim))

    def process_message(self, msg: Message) -> None:
        # The factor that holds a site's Jacobian covers these axes already.
        if msg["type"] == "sample" and not is_jacobian(msg):
            shape = np.broadcast_shapes(self.batch_shape, msg["fn"].batch_shape)
            msg["fn"] = msg["fn"].expand(shape).to_event(self.event_ndim)
