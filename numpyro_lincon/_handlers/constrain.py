"""Put a constraint on sites of a model that is already written."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, MultivariateNormal, Normal
from numpyro.primitives import Messenger, plate

from .._arrays import ahead_of_time, float_dtype
from .._checks import check_choice, listing
from .._constraints import LinearConstraint, check_constraint, compensated
from .._distributions import ConstrainedMultivariateNormal, ConstrainedNormal, SubspaceDistribution
from .._types import Message, Model, Numeric, Shape
from . import stack
from .reparam import METHODS, sample_on_subspace
from .site import masks, unwrap


class constrain(Messenger):
    """Condition Normal or MultivariateNormal sites of a model on linear constraints.

    The constraint acts on the last axes of the site's value, whether they come from a plate,
    `.expand` or `.to_event`. The site keeps its name and shape.

    Args:
        fn: the model. Leave it out to use the handler as a decorator or in `with`.
        constraints: a constraint for each site name.
        prior: a prior such as `lc.horseshoe`, to replace the sites' own. Give it options with
            `functools.partial`.
        compensate, method: as for the priors.

    Example:
        >>> def model():
        ...     with numpyro.plate("levels", 5):
        ...         return numpyro.sample("beta", dist.Normal(0, 1))
        >>> c = lc.sum_to_zero(5)
        >>> bool(c(handlers.seed(lc.constrain(model, {"beta": c}), 0)()))
        True
    """

    def __init__(
        self,
        fn: Model | None = None,
        constraints: Mapping[str, LinearConstraint] | None = None,
        *,
        prior: Callable[..., Array] | None = None,
        compensate: bool = True,
        method: str = "householder",
    ) -> None:
        if not isinstance(constraints, Mapping) or not constraints:
            raise TypeError(
                f"`constraints` must map site names to constraints, but got {constraints!r:.80}. "
                'Write lc.constrain(model, {"beta": lc.sum_to_zero(K)}).'
            )
        for name, constraint in constraints.items():
            check_constraint(constraint, f"constraints[{name!r}]")
        if prior is not None and (not callable(prior) or hasattr(prior, "log_prob")):
            raise TypeError(f"`prior` is {prior!r:.80}. Pass a function such as lc.horseshoe.")
        check_choice("method", method, METHODS)
        self.constraints, self.prior = dict(constraints), prior
        self.compensate, self.method = compensate, method
        super().__init__(fn)

    def __enter__(self) -> None:
        self._seen: list[str] = []
        super().__enter__()

    def __exit__(self, exc_type: Any, exc_value: Any, traceback: Any) -> None:
        super().__exit__(exc_type, exc_value, traceback)
        seen = self.__dict__.pop("_seen")
        missing = [name for name in self.constraints if name not in seen]
        if exc_type is None and missing:
            raise ValueError(
                f"`constraints` names {listing(missing)}, but the model's sites are "
                f"{listing(seen, 20)}. Use a site's name, with any scope prefix."
            )

    def process_message(self, msg: Message) -> None:
        if msg["type"] not in ("sample", "deterministic", "param"):
            return
        name = msg["name"]
        self._seen.append(name)
        if name not in self.constraints:
            return
        if msg.get("_control_flow_done"):
            raise ValueError(
                f"Site {name!r} is inside scan, which has already sampled it. "
                "Apply lc.constrain to the step function instead."
            )
        if msg["type"] != "sample":
            raise TypeError(
                f"Site {name!r} is a {msg['type']} site, so it has no prior to constrain. "
                "Name a sample site."
            )
        value = self._reissue(msg, self.constraints[name])
        # The new site stands for this one, which without a name leaves no trace.
        msg.clear()
        msg.update(type="constrained", value=value, stop=True)

    def _reissue(self, msg: Message, constraint: LinearConstraint) -> Array:
        """Sample the site again, with the constraint's axes as its event."""
        fn, name = msg["fn"], stack.local_name(msg["name"], self)
        batch = np.broadcast_shapes(
            stack.plate_shape(), msg["kwargs"]["sample_shape"] + fn.batch_shape
        )
        shape = batch + fn.event_shape
        if shape[-constraint.event_dim :] != constraint.shape:
            raise ValueError(
                f"Site {msg['name']!r} has shape {shape}, which must end in its constraint's shape "
                f"{constraint.shape}. Size the constraint to the site, with the levels last."
            )
        layout = _Layout(msg["name"], fn, shape, constraint.event_dim)
        with ExitStack() as context:
            context.enter_context(stack.suspended([self, *layout.dropped]))
            if msg["is_observed"]:
                context.enter_context(handlers.condition(data={name: layout.arrange(msg["value"])}))
            context.enter_context(layout)
            if self.prior is None:
                conditioned = self._condition(msg["name"], unwrap(fn)[0], constraint, layout)
                value = sample_on_subspace(name, conditioned, self.method)
            else:
                value = self.prior(name, constraint, **self._prior_options())
        return jnp.reshape(value, shape) if layout.padding else value

    def _prior_options(self) -> dict[str, Any]:
        """Only what differs from the defaults, so that a `partial` keeps its own choices."""
        given = {"compensate": self.compensate, "method": self.method}
        return {key: value for key, value in given.items() if value not in (True, METHODS[0])}

    def _condition(
        self, name: str, fn: Distribution, constraint: LinearConstraint, layout: _Layout
    ) -> SubspaceDistribution:
        if isinstance(fn, Normal):
            scale = layout.arrange(fn.scale)
            scale = compensated(constraint, scale) if self.compensate else scale
            return ConstrainedNormal(constraint, layout.arrange(fn.loc), scale)
        if isinstance(fn, MultivariateNormal) and constraint.event_dim == 1:
            one = np.ones((), float_dtype(fn.scale_tril))
            factor = compensated(constraint, one) if self.compensate else one
            with ahead_of_time(fn.scale_tril, factor):
                scale_tril = factor[..., None] * fn.scale_tril
            return ConstrainedMultivariateNormal(constraint, fn.loc, scale_tril=scale_tril)
        raise TypeError(
            f"Site {name!r} is a {type(fn).__name__}, but only a Normal, or a MultivariateNormal "
            "under a 1-D constraint, can be conditioned. Write it as a Normal with latent scales, "
            "or replace it with prior=lc.horseshoe or another prior."
        )


class _Layout(stack.Batching):
    """Gives the new sites the batch axes of the old one that the constraint does not take.

    Plates count their axes from the right, so they no longer fit once the constraint has taken
    some. They are dropped, unless one subsamples: then `padding` axes of length 1 hold the
    places of those taken.
    """

    def __init__(self, name: str, fn: Distribution, shape: Shape, event_dim: int) -> None:
        super().__init__()
        taken = max(event_dim - fn.event_dim, 0)
        plates = stack.active(plate)
        over_levels = [p for p in plates if -p.dim <= taken]
        if any(p.size != p.subsample_size for p in over_levels):
            raise ValueError(
                f"Site {name!r} is in a plate that subsamples its levels, but a constraint needs "
                "all of them. Sample the site outside that plate, and index it inside."
            )
        self._masks = masks(fn)
        if any(np.ndim(mask) for mask in self._masks) and taken:
            raise ValueError(
                f"Site {name!r} is masked level by level, but a constraint ties the levels "
                "together. Mask the likelihood instead."
            )
        subsampled = any(p.size != p.subsample_size for p in plates)
        self.padding = taken if subsampled else 0
        self.dropped = over_levels if subsampled or not taken else plates
        self._event_dim, self.event_ndim = event_dim, max(fn.event_dim - event_dim, 0)
        self.batch_shape = shape[:-event_dim] + (1,) * self.padding

    def arrange(self, value: Numeric) -> Numeric:
        """A parameter or value of the old site, with the padding put in."""
        if not self.padding or np.ndim(value) <= self._event_dim:
            return value
        return jnp.expand_dims(value, range(-self._event_dim - self.padding, -self._event_dim))

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "sample":
            fn = msg["fn"].expand(self.batch_shape).to_event(self.event_ndim)
            for mask in self._masks:
                fn = fn.mask(mask)
            msg["fn"] = fn
