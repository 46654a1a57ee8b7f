"""A variational guide in which coefficients stay conditional on their scales."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.infer import init_to_median

from ..._base.input import as_count, as_key, as_positive, as_real, check_choice, listing, require
from ..._base.threads import refuse_forked_child
from ..._base.types import Model, Numeric, Shape, Values
from ..._priors.handlers import stack
from ..coordinates import whole_plates
from .joint_guide import joint_guide
from .separate import SeparateGuide
from .target import site_kinds


class AutoShrinkage(SeparateGuide):
    """A guide that draws all Gaussian latents together, given the scales.

    Those are the constrained sites, fields and walks, and unbounded latents such as intercepts and
    slopes. `SVI.init` runs a short pilot on all the data, which measures how they depend on each
    other and puts every parameter in units of about one sd. Past 300 of them, the dependence is
    kept in the 24 directions where it is strongest.

    Args:
        model: the original model, not an adapted one.
        joint: False makes the terms independent, each conditional on its own scales alone, with no
            pilot. That family also serves parameters that were fitted with it, a model with
            latents in a subsampling plate, and one that is given its data a minibatch at a time.
        prefix, init_loc_fn, init_scale, create_plates: as for `AutoNormal`. In the joint family
            the pilot, and not `init_loc_fn`, gives the start.

    Example:
        >>> def model(y):
        ...     beta = lc.horseshoe("beta", lc.sum_to_zero(3))
        ...     numpyro.sample("y", dist.Normal(beta, 0.1), obs=y)
        >>> guide = lc.AutoShrinkage(model)
        >>> svi = SVI(model, guide, optax.adam(0.03), Trace_ELBO())
        >>> fit = svi.run(jax.random.key(0), 2000, jnp.array([3.0, -1.0, -2.0]), progress_bar=False)
        >>> guide.median(fit.params)["beta"].round().tolist()
        [3.0, -1.0, -2.0]
    """

    joint = False  # A guide that was pickled before this option existed has no such attribute.

    def __init__(
        self,
        model: Model,
        *,
        prefix: str = "auto",
        init_loc_fn: Any = init_to_median,
        init_scale: float = 0.1,
        create_plates: Model | None = None,
        joint: bool = True,
    ) -> None:
        refuse_forked_child()
        check_choice("joint", joint, (True, False))
        self._init_scale, self.joint = as_positive("init_scale", init_scale), bool(joint)
        self._joint: Any = None
        self._is_surveyed = False
        super().__init__(model, prefix=prefix, init_loc_fn=init_loc_fn, create_plates=create_plates)

    def _is_joint(self, params: Collection[str]) -> bool:
        """Whether the joint family serves this model, with any parameters that are held for it."""
        if not self.joint or self._joint is None:
            return False
        endings = tuple(f"_{self.prefix}_{ending}" for ending in ("loc", "score"))
        return self._joint.pilot_name in params or not any(n.endswith(endings) for n in params)

    def __call__(self, *args: Any, **kwargs: Any) -> Values:
        refuse_forked_child()
        if self.prototype_trace is None and not self._is_surveyed:
            with handlers.block():
                kinds = site_kinds(self.model, args, kwargs)
                refuse_discrete(kinds.discrete)
                if self.joint:
                    self._joint = joint_guide(
                        self.model, args, kwargs, kinds, self.prefix, self._init_scale
                    )
            self._arguments, self._is_surveyed = (args, kwargs), True
        held = (h.data for h in stack.active(handlers.substitute) if h.data is not None)
        if self._is_joint([name for data in held for name in data]):
            return self._joint(args, kwargs)
        return super().__call__(*args, **kwargs)

    def sample_posterior(
        self, rng_key: Array, params: Values, *args: Any, sample_shape: Shape = (), **kwargs: Any
    ) -> Values:
        """Draws of every latent and deterministic site.

        The model's arguments default to those that the guide was first called with.
        """
        refuse_forked_child()
        if self.prototype_trace is None and not self._is_surveyed:
            raise RuntimeError("The guide has not seen the model yet. Run SVI with it first.")
        args, kwargs = (args, kwargs) if args or kwargs else self._arguments

        if self.prototype_trace is None and not self._is_joint(params):
            handlers.block(handlers.seed(self.plates, 0))(*args, **kwargs)

        def draw(key: Array) -> Values:
            if self._is_joint(params):
                return self._joint.sample_sites(key, params, args, kwargs)
            with (
                handlers.block(),
                handlers.seed(rng_seed=key),
                handlers.substitute(data=params),
                whole_plates(names=self._subsampled),
            ):
                guide = handlers.trace(self).get_trace(*args, **kwargs)
                model = handlers.trace(handlers.replay(self.model, guide)).get_trace(
                    *args, **kwargs
                )
            wanted = (
                n for n, site in model.items() if n in guide or site["type"] == "deterministic"
            )
            return {
                n: model[n]["value"] for n in wanted if model[n]["type"] not in ("plate", "param")
            }

        keys = jax.random.split(as_key(rng_key), math.prod(sample_shape))
        draws = jax.jit(lambda keys: jax.lax.map(draw, keys))(keys)
        return {name: x.reshape(tuple(sample_shape) + x.shape[1:]) for name, x in draws.items()}

    def quantiles(self, params: Values, quantiles: Numeric, *, num_samples: int = 2000) -> Values:
        """Each site's quantiles, on a new first axis, from `num_samples` draws with a fixed key.

        The map to the coefficients mixes coordinates, so they have no closed form.
        """
        levels = as_real("quantiles", quantiles)
        require("quantiles", levels, lambda q: (q >= 0) & (q <= 1), "in [0, 1]", "Divide by 100.")
        shape = (as_count("num_samples", num_samples),)
        draws = self.sample_posterior(jax.random.key(0), params, sample_shape=shape)
        return {name: jnp.quantile(x * 1.0, levels, axis=0) for name, x in draws.items()}

    def median(self, params: Values, *, num_samples: int = 2000) -> Values:
        """Each site's marginal medians. They need not satisfy the constraint; the means do."""
        return self.quantiles(params, 0.5, num_samples=num_samples)


def refuse_discrete(names: list[str]) -> None:
    if names:
        raise ValueError(
            f"AutoShrinkage has no guide for the discrete latent {listing(names)}. Sum it out in "
            "the model, as with dist.MixtureSameFamily, or use NUTS, which enumerates it."
        )
