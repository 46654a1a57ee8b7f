"""Give NumPyro's laws of counts draws and log densities that stay right when the counts are large.

A law is mended wherever it lies, as under a mask, in a mixture or with inflated zeros. It keeps
its class, and a subclass with a method of its own keeps that method.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from ..._base.types import Numeric, Shape
from .count_samplers import binomial, gamma, multinomial, poisson


def with_exact_draws(fn: Distribution) -> Distribution:
    """The same distribution, whose counts are drawn rightly at any size that an integer holds.

    A larger count comes back as the largest integer, for the caller to notice. A multinomial draw
    takes the same time whatever its total.
    """
    return _with_method(fn, "sample", _SAMPLERS)


def with_precise_density(fn: Distribution) -> Distribution:
    """The same distribution, whose counts get their log density in float64. It takes no gradient.

    In float32 a Poisson log density at a count of 1e7 is the difference of terms near 1e8. Only the
    law is widened, since the model around it may not be the same model in another precision.
    """
    return _with_method(fn, "log_prob", _DENSITIES) if has_float64() else fn


def has_float64() -> bool:
    """Whether the default device can compute in float64."""
    return jax.default_backend() in ("cpu", "gpu")


def _with_method(fn: Distribution, name: str, table: Mapping[Any, Callable[..., Array]]) -> Any:
    """`fn`, with the method `name` of each law in it replaced as `table` says."""
    if isinstance(fn, Distribution) and (method := table.get(getattr(type(fn), name))):
        return _with_attributes(fn, {name: partial(method, fn)})
    if isinstance(fn, Distribution):
        inner = {key: _with_method(x, name, table) for key, x in vars(fn).items()}
        is_same = all(x is vars(fn)[key] for key, x in inner.items())
        return fn if is_same else _with_attributes(fn, inner)
    if type(fn) in (list, tuple) and any(isinstance(x, Distribution) for x in fn):
        return type(fn)(_with_method(x, name, table) for x in fn)
    return fn


def _with_attributes(fn: Distribution, attributes: Mapping[str, Any]) -> Distribution:
    changed = copy.copy(fn)
    vars(changed).update(attributes)
    return changed


def _log_prob_in_float64(fn: Distribution, value: Numeric) -> Array:
    dtype = jnp.result_type(float)
    with jax.enable_x64(True):
        wide = _widened(fn)
        if isinstance(wide, dist.MultinomialProbs):
            # Rounded probabilities miss a sum of 1, and the total would multiply that error.
            wide.probs = wide.probs / wide.probs.sum(-1, keepdims=True)
        return type(fn).log_prob(wide, _widened(value)).astype(dtype)


def _widened(x: Any) -> Any:
    """An array or a law in float64. NumPy's are copied, as JAX remembers how it converted each."""
    if isinstance(x, Distribution):
        return _with_attributes(x, {name: _widened(inner) for name, inner in vars(x).items()})
    if isinstance(x, np.ndarray | np.generic):
        return jnp.asarray(np.array(x, float))
    return x.astype(float) if isinstance(x, jax.Array) else x


def _floats(x: Numeric, shape: Shape) -> Array:
    return jnp.broadcast_to(jnp.asarray(x, float), shape)


def _totals(fn: Any, sample_shape: Shape) -> Array:
    return jnp.broadcast_to(fn.total_count, sample_shape + fn.batch_shape)


def _poisson(fn: Any, key: Array, sample_shape: Shape = ()) -> Array:
    return poisson(key, _floats(fn.rate, fn.shape(sample_shape)))


def _gamma_poisson(fn: Any, key: Array, sample_shape: Shape = ()) -> Array:
    first, second = jax.random.split(key)
    return poisson(
        second, gamma(first, _floats(fn.concentration, fn.shape(sample_shape))) / fn.rate
    )


def _binomial_of_probs(fn: Any, key: Array, sample_shape: Shape = ()) -> Array:
    probs = _floats(fn.probs, fn.shape(sample_shape))
    return binomial(key, _totals(fn, sample_shape), probs, 1 - probs)


def _binomial_of_logits(fn: Any, key: Array, sample_shape: Shape = ()) -> Array:
    logits = _floats(fn.logits, fn.shape(sample_shape))
    return binomial(key, _totals(fn, sample_shape), jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits))


def _multinomial(fn: Any, key: Array, sample_shape: Shape = ()) -> Array:
    return multinomial(key, _totals(fn, sample_shape), _floats(fn.probs, fn.shape(sample_shape)))


def _dirichlet(key: Array, concentration: Array) -> Array:
    """Shares along the last axis. A gamma draw with a small concentration may underflow to 0."""
    first, second = jax.random.split(key)
    shrinkage = jax.random.exponential(first, concentration.shape) / concentration
    return jax.nn.softmax(jnp.log(gamma(second, concentration + 1)) - shrinkage)


def _beta(fn: Any, key: Array, sample_shape: Shape) -> tuple[Array, Array]:
    """A draw from the beta law that `fn` mixes over, and its complement."""
    both = [_floats(x, fn.shape(sample_shape)) for x in (fn.concentration1, fn.concentration0)]
    shares = _dirichlet(key, jnp.stack(both, -1))
    return shares[..., 0], shares[..., 1]


def _beta_binomial(fn: Any, key: Array, sample_shape: Shape = ()) -> Array:
    first, second = jax.random.split(key)
    return binomial(second, _totals(fn, sample_shape), *_beta(fn, first, sample_shape))


def _beta_negative_binomial(fn: Any, key: Array, sample_shape: Shape = ()) -> Array:
    first, second, third = jax.random.split(key, 3)
    success, failure = _beta(fn, first, sample_shape)
    return poisson(third, gamma(second, _floats(fn.n, success.shape)) * success / failure)


def _dirichlet_multinomial(fn: Any, key: Array, sample_shape: Shape = ()) -> Array:
    first, second = jax.random.split(key)
    shares = _dirichlet(first, _floats(fn.concentration, fn.shape(sample_shape)))
    return multinomial(second, _totals(fn, sample_shape), shares)


_LAWS: dict[Any, Callable[..., Array]] = {
    dist.Poisson: _poisson,
    dist.GammaPoisson: _gamma_poisson,
    dist.NegativeBinomialLogits: _gamma_poisson,
    dist.BinomialProbs: _binomial_of_probs,
    dist.BinomialLogits: _binomial_of_logits,
    dist.MultinomialProbs: _multinomial,
    dist.MultinomialLogits: _multinomial,
    dist.BetaBinomial: _beta_binomial,
    dist.BetaNegativeBinomial: _beta_negative_binomial,
    dist.DirichletMultinomial: _dirichlet_multinomial,
}

_SAMPLERS = {law.sample: sampler for law, sampler in _LAWS.items()}

# A large concentration cancels in these two as a large count does in the others.
_DENSITIES = {law.log_prob: _log_prob_in_float64 for law in (*_LAWS, dist.Gamma, dist.Beta)}
