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
from numpyro.distributions.constraints import Constraint
from numpyro.primitives import Messenger

from ..._base.arrays import ahead_of_time, float_dtype
from ..._base.input import check_choice, listing
from ..._base.numpyro_private import was_scanned
from ..._base.types import Message, Model
from ..constraints import LinearConstraint, check_constraint, compensated, without_rows
from ..distributions import ConstrainedMultivariateNormal, ProjectedNormal
from . import stack
from .coefficients import IMPOSITIONS, coefficients_on, sample_normal
from .layout import Layout
from .reparam import METHODS
from .wrappers import unwrap


class constrain(Messenger):
    """Condition Normal or MultivariateNormal sites of a model on linear constraints.

    The constraint acts on the last axes of the site's value, whether they come from a plate,
    `.expand` or `.to_event`. The site keeps its name and shape.

    Args:
        fn: the model. Leave it out to use the handler as a decorator or in `with`.
        constraints: a constraint for each site name.
        prior: a prior such as `lc.horseshoe`, to replace the sites' own. Give it options with
            `functools.partial`.
        compensate, method, impose: as for the priors.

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
        constraints: Mapping[str, Constraint] | None = None,
        *,
        prior: Callable[..., Array] | None = None,
        compensate: bool = True,
        method: str = "householder",
        impose: str = "condition",
    ) -> None:
        if not isinstance(constraints, Mapping) or not constraints:
            raise TypeError(
                f"`constraints` must map site names to constraints, but got {constraints!r:.80}. "
                'Write lc.constrain(model, {"beta": lc.sum_to_zero(K)}).'
            )
        for name, constraint in constraints.items():
            if type(constraint) not in coefficients_on.registry:
                check_constraint(constraint, f"constraints[{name!r}]")
        if prior is not None and (not callable(prior) or hasattr(prior, "log_prob")):
            raise TypeError(f"`prior` is {prior!r:.80}. Pass a function such as lc.horseshoe.")
        check_choice("method", method, METHODS)
        check_choice("impose", impose, IMPOSITIONS)
        self.constraints, self.prior = dict(constraints), prior
        self.compensate, self.method, self.impose = compensate, method, impose
        super().__init__(fn)

    def __enter__(self) -> None:
        self._seen: list[str] = []
        super().__enter__()

    def __exit__(self, exc_type: object, exc_value: object, traceback: object) -> None:
        super().__exit__(exc_type, exc_value, traceback)
        seen = self.__dict__.pop("_seen")
        if isinstance(exc_value, ValueError) and "Ran out of free dims" in str(exc_value):
            raise ValueError(
                "Enumeration found no room for a plate that holds only constrained sites, because "
                "lc.constrain takes those out of their plates. Sample them with .expand and "
                ".to_event instead."
            ) from exc_value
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
        if was_scanned(msg):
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
        name = stack.local_name(msg["name"], self)
        layout = Layout(msg, name, constraint)
        with ExitStack() as context:
            context.enter_context(stack.suspended([self, *layout.replaced]))
            if msg["is_observed"]:
                context.enter_context(handlers.condition(data={name: layout.arrange(msg["value"])}))
            for handler in (layout, *layout.replacements):
                context.enter_context(handler)
            if self.prior is None:
                value = self._sample(name, msg, constraint, layout)
            else:
                value = self.prior(name, constraint, **self._prior_options())
        # The last axis keeps its own length, which `extend` may have changed.
        return jnp.reshape(value, (*layout.shape[:-1], -1)) if layout.padding else value

    def _prior_options(self) -> dict[str, Any]:
        """Only what differs from the defaults, so that a `partial` keeps its own choices."""
        given = {"compensate": self.compensate, "method": self.method, "impose": self.impose}
        defaults = True, METHODS[0], IMPOSITIONS[0]
        return {key: value for key, value in given.items() if value not in defaults}

    def _sample(
        self, name: str, msg: Message, constraint: LinearConstraint, layout: Layout
    ) -> Array:
        """The site's own prior, under the constraint."""
        fn = unwrap(msg["fn"])
        if isinstance(fn, Normal):
            site = coefficients_on(constraint, name, self.compensate, self.method, self.impose)
            return site.sample(layout.arrange(fn.loc), layout.arrange(fn.scale))
        if isinstance(fn, MultivariateNormal) and constraint.event_dim == 1:
            return sample_normal(name, self._multivariate(fn, constraint), self.method)
        raise TypeError(
            f"Site {msg['name']!r} is a {type(fn).__name__}, but only a Normal, or a "
            "MultivariateNormal under a 1-D constraint, can be conditioned. Write it as a Normal "
            "with latent scales, or replace it with prior=lc.horseshoe or another prior."
        )

    def _multivariate(self, fn: MultivariateNormal, constraint: LinearConstraint) -> Distribution:
        check_constraint(constraint)
        one = np.ones((), float_dtype(fn.scale_tril))
        factor = compensated(constraint, one) if self.compensate else one
        with ahead_of_time(fn.scale_tril, factor):
            scale_tril = factor[..., None] * fn.scale_tril
        if self.impose == "condition":
            return ConstrainedMultivariateNormal(constraint, fn.loc, scale_tril=scale_tril)
        free = ConstrainedMultivariateNormal(
            without_rows(constraint), fn.loc, scale_tril=scale_tril
        )
        return ProjectedNormal(constraint, free)
