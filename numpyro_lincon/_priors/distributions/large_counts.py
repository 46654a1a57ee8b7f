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
from .counts import log_dirichlet_ratio, log_multinomial, log_poisson
from .on_logs import BetaBinomialOnLogs, NegativeBinomialOnLogs

SMALL = 100
"""With no count or parameter above this, NumPyro's log densities are right to 1e-4 in float32."""


def with_exact_draws(fn: Distribution) -> Distribution:
    """The same distribution, whose counts are drawn rightly at any size that an integer holds.

    A larger count comes back as the largest integer, for the caller to notice. A multinomial draw
    takes the same time whatever its total.
    """
    return _with_method(fn, "sample", _SAMPLERS)


def with_precise_density(fn: Distribution) -> Distribution:
    """The same distribution, whose log density keeps its digits at large counts.

    NumPyro's Poisson log density at a count of 1e7 is the difference of terms near 1e8.
    """
    return _with_method(fn, "log_prob", _DENSITIES)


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


def _floats(x: Numeric, shape: Shape) -> Array:
    return jnp.broadcast_to(jnp.asarray(x, float), shape)


def _totals(fn: Any, sample_shape: Shape) -> Array:
    """The trials of each draw. On their way to JAX, NumPy's would be rounded or wrap around."""
    total, kind = fn.total_count, jnp.result_type(int)
    if isinstance(total, np.ndarray | np.generic | int | float):
        total = np.minimum(np.asarray(total).astype(np.int64), np.iinfo(kind).max).astype(kind)
    return jnp.broadcast_to(total, sample_shape + fn.batch_shape)


def _poisson(fn: Any, key: Array, sample_shape: Shape = ()) -> Array:
    return poisson(key, _floats(fn.rate, fn.shape(sample_shape)))


def _gamma_poisson(fn: Any, key: Array, sample_shape: Shape = ()) -> Array:
    first, second = jax.random.split(key)
    return poisson(
        second, gamma(first, _floats(fn.concentration, fn.shape(sample_shape))) / fn.rate
    )


def _binomial(fn: Any, key: Array, sample_shape: Shape = ()) -> Array:
    probs = (_floats(x, fn.shape(sample_shape)) for x in _both_probs(fn))
    return binomial(key, _totals(fn, sample_shape), *probs)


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


_SAMPLERS = {
    dist.Poisson.sample: _poisson,
    dist.GammaPoisson.sample: _gamma_poisson,
    dist.BinomialProbs.sample: _binomial,
    dist.BinomialLogits.sample: _binomial,
    dist.MultinomialProbs.sample: _multinomial,
    dist.MultinomialLogits.sample: _multinomial,
    dist.BetaBinomial.sample: _beta_binomial,
    dist.BetaNegativeBinomial.sample: _beta_negative_binomial,
    dist.DirichletMultinomial.sample: _dirichlet_multinomial,
}


def _log_prob(formula: Callable[[Any, Array], Array], fn: Any, value: Numeric) -> Array:
    """NumPyro's own log density, but `formula` where that can do better."""
    own = type(fn).log_prob(fn, value)

    def precise() -> Array:
        found = formula(fn, value)
        return jnp.where(jnp.isfinite(own) & jnp.isfinite(found), found, own).astype(own.dtype)

    numbers = [value, getattr(fn, "total_count", 0), *jax.tree.leaves(fn)]
    is_large = jnp.array([jnp.any(jnp.asarray(x) > SMALL) for x in numbers]).any()
    return jax.lax.cond(is_large, precise, lambda: own)


def _pair(first: Numeric, second: Numeric) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in (first, second))), -1)


def _both_probs(fn: Any) -> tuple[Numeric, Numeric]:
    """The probabilities of a binomial law's success and failure, each with its own digits."""
    if isinstance(fn, dist.BinomialLogits):
        return jax.nn.sigmoid(1.0 * fn.logits), jax.nn.sigmoid(-1.0 * fn.logits)
    return fn.probs, 1 - fn.probs


def _shares(weights: Array) -> Array:
    return weights / weights.sum(-1, keepdims=True)


def _log_poisson(fn: Any, value: Array) -> Array:
    return log_poisson(jnp.asarray(value, float), jnp.asarray(fn.rate, float))


def _log_multinomial(fn: Any, value: Array) -> Array:
    return log_multinomial(jnp.asarray(value, float), fn.probs)


def _log_binomial(fn: Any, value: Array) -> Array:
    return log_multinomial(_pair(value, fn.total_count - value), _pair(*_both_probs(fn)))


def _log_negative_binomial(counts: Array, probs: Array) -> Array:
    """Of the first count, before the other outcome has come as often as the second says."""
    return log_multinomial(counts, probs) + jnp.log(_shares(counts)[..., 1])


def _log_gamma_poisson(fn: Any, value: Array) -> Array:
    return _log_negative_binomial(_pair(value, fn.concentration), _shares(_pair(1, fn.rate)))


def _log_negative_binomial_on_logs(fn: Any, value: Array) -> Array:
    probs = _shares(_pair(jnp.exp(fn.log_mean), fn.concentration))
    return _log_negative_binomial(_pair(value, fn.concentration), probs)


def _log_marginal(log_likelihood: Any, counts: Array, concentration: Array) -> Array:
    """The log probability of counts whose probabilities have a Dirichlet law."""
    probs = _shares(concentration + counts)
    return log_likelihood(counts, probs) + log_dirichlet_ratio(concentration, counts, probs)


def _log_beta_binomial(fn: Any, value: Array) -> Array:
    concentration = _pair(fn.concentration1, fn.concentration0)
    return _log_marginal(log_multinomial, _pair(value, fn.total_count - value), concentration)


def _log_beta_binomial_on_logs(fn: Any, value: Array) -> Array:
    concentration = jnp.exp(_pair(fn.log_successes, fn.log_failures))
    return _log_marginal(log_multinomial, _pair(value, fn.total_count - value), concentration)


def _log_beta_negative_binomial(fn: Any, value: Array) -> Array:
    concentration = _pair(fn.concentration1, fn.concentration0)
    return _log_marginal(_log_negative_binomial, _pair(value, fn.n), concentration)


def _log_dirichlet_multinomial(fn: Any, value: Array) -> Array:
    return _log_marginal(
        log_multinomial, jnp.asarray(value, float), jnp.asarray(fn.concentration, float)
    )


def _log_gamma(fn: Any, value: Array) -> Array:
    shape = jnp.asarray(fn.concentration, float)
    return log_poisson(shape, fn.rate * value) + jnp.log(shape / value)


def _log_beta(fn: Any, value: Array) -> Array:
    both, probs = _pair(fn.concentration1, fn.concentration0), _pair(value, 1 - value)
    return log_multinomial(both, probs) + jnp.log(both / probs).sum(-1) - jnp.log(both.sum(-1))


_FORMULAS = {
    dist.Poisson: _log_poisson,
    dist.GammaPoisson: _log_gamma_poisson,
    dist.NegativeBinomialLogits: _log_gamma_poisson,
    NegativeBinomialOnLogs: _log_negative_binomial_on_logs,
    dist.BinomialProbs: _log_binomial,
    dist.BinomialLogits: _log_binomial,
    dist.MultinomialProbs: _log_multinomial,
    dist.MultinomialLogits: _log_multinomial,
    dist.BetaBinomial: _log_beta_binomial,
    BetaBinomialOnLogs: _log_beta_binomial_on_logs,
    dist.BetaNegativeBinomial: _log_beta_negative_binomial,
    dist.DirichletMultinomial: _log_dirichlet_multinomial,
    # A large concentration cancels in these two as a large count does in the others.
    dist.Gamma: _log_gamma,
    dist.Beta: _log_beta,
}

_DENSITIES = {law.log_prob: partial(_log_prob, formula) for law, formula in _FORMULAS.items()}
