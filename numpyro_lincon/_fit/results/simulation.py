"""Run a model once for each draw, with a fresh replicate of every response."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Delta, Distribution, constraints
from numpyro.infer import Predictive

from ..._base.input import listing
from ..._base.numpyro_private import imputed_sites, was_scanned
from ..._base.tracing import in_64_bits
from ..._base.types import Draws, Message, Model
from ..._priors.distributions import with_exact_draws
from ..._priors.handlers import own_masks, unwrap
from .fitted_model import Group
from .memory import check_memory
from .observed import is_data, replicate, unmasked

REPLICATE, SCANNED = "replicate of ", "replicate in scan of "
"""The prefixes of the sites that carry replicates out of `Predictive`."""

FEWEST_STEPS = 64
"""Draws that span fewer steps between neighbouring floats are spoilt by rounding."""

FEWER_ROWS = "predict some rows at a time. For a formula, `fit.average` gives only the means"


class _Range(NamedTuple):
    """The least and the greatest draw of each entry of a site."""

    low: np.ndarray
    high: np.ndarray
    is_discrete: bool

    def is_clipped(self) -> np.ndarray:
        """Where a count has reached the largest integer."""
        kind = self.high.dtype
        return self.high == np.iinfo(kind).max if kind.kind == "i" else np.zeros((), bool)

    def is_spoilt(self) -> bool:
        """Whether any count is clipped, or any entry's noise is lost beside its mean."""
        if self.is_discrete or self.high.dtype.kind != "f":
            return bool(self.is_clipped().any())
        with np.errstate(all="ignore"):
            is_narrow = self.high - self.low < FEWEST_STEPS * np.spacing(abs(self.high))
        return bool((is_narrow & (self.high != 0)).any())

    def meets(self, wider: _Range) -> bool:
        """Whether the draws in a wider precision overlap these, but for rounding."""
        if self.is_discrete and not self.is_clipped().any():
            return True  # A small count may be nearly constant, or a truth value.
        high = np.where(self.is_clipped(), np.inf, self.high)
        with np.errstate(all="ignore"):
            gap = np.maximum(self.low - wider.high, wider.low - high)
            return not (gap > 1e-4 * abs(wider.high)).any()


class _Simulation(NamedTuple):
    """The result of one run through the draws.

    Attributes:
        ranges: those of the sites that were drawn, and not given or computed.
        undrawable: the responses whose distribution has no `sample`.
    """

    sites: Group
    ranges: dict[str, _Range]
    undrawable: list[str]

    def spoilt(self) -> list[str]:
        return [name for name, found in self.ranges.items() if found.is_spoilt()]


def simulate(
    rng_key: Array, model: Model, draws: Draws, num_draws: int, held: Collection[str]
) -> Group:
    """Every site for each of the draws, with a fresh draw in place of each response.

    The model itself goes on with the observed value, so that a site which is both modelled and
    used as a predictor, or a response's own lag, is still the one that was passed. If 32 bits
    cannot hold what is drawn, the model is run again in 64.

    Args:
        draws: along one axis. With none, the draws are from the prior.
        held: the observed sites that are no responses, and so keep their values.
    """
    run = partial(_run, rng_key, model, num_draws=num_draws, held=held)
    found = run(draws)
    if found.spoilt() and not jax.enable_x64.value and jax.default_backend() in ("cpu", "gpu"):
        narrow = found.ranges
        del found  # This frees its memory for the next run.
        try:
            with in_64_bits():
                found = run(widened(draws))
            # A model that makes random features from a fixed key is another model in float64.
            is_same_model = all(narrow[name].meets(x) for name, x in found.ranges.items())
        except TypeError:  # A model may be written for float32 alone.
            is_same_model = False
        if not is_same_model:
            found = run(draws)
    if spoilt := found.spoilt():
        kind = found.sites[spoilt[0]].dtype
        warnings.warn(
            f"The draws of {listing(spoilt)} are too large for {kind}, which has clipped them or "
            "rounded their noise away. Shift or rescale the response, or narrow the priors"
            + (", or fit under `with jax.enable_x64():`." if kind.itemsize < 8 else "."),
            stacklevel=4,
        )
    if found.undrawable:
        warnings.warn(
            f"The prediction leaves out {listing(found.undrawable)}, whose distribution has no "
            "`sample` method. Give it one to have the response drawn.",
            stacklevel=4,
        )
    # The copies keep an edit of the prediction from reaching the fit.
    return {name: np.array(x) for name, x in draws.items() if name not in found.sites} | found.sites


def widened(draws: Draws) -> Draws:
    """The draws with their floats in float64."""
    return {name: x.astype(float) if x.dtype.kind == "f" else x for name, x in draws.items()}


def _run(
    rng_key: Array, model: Model, draws: Draws, num_draws: int, held: Collection[str]
) -> _Simulation:
    is_discrete: dict[str, bool] = {}
    undrawable: list[str] = []

    def is_response(site: Message) -> bool:
        return is_data(site) and site["name"] not in held

    def replicated() -> None:
        # `Predictive` would store a copy of the passed responses for every draw.
        with handlers.block(hide_fn=lambda site: is_response(site) and not was_scanned(site)):
            exact = handlers.substitute(model, substitute_fn=_draw_exactly)
            sites = handlers.trace(exact).get_trace()
        check_memory(_bytes(sites), num_draws, "The prediction", FEWER_ROWS)
        wholes = {f"{name}_observed": name for name in imputed_sites(sites).values()}
        for name, site in sites.items():
            if (is_response(site) or _was_drawn(site, draws)) and _has_noise(site["fn"]):
                is_discrete[name] = _is_discrete(site["fn"])
            if not is_response(site):
                continue
            fresh = replicate(site)
            if fresh is None:
                undrawable.append(name)
                continue
            numpyro.deterministic((SCANNED if was_scanned(site) else REPLICATE) + name, fresh)
            whole = sites.get(wholes.get(name, ""))
            if whole and whole["type"] == "deterministic" and own_masks(site["fn"]):
                mixed = jnp.where(unmasked(site, but_for_all=True), fresh, whole["value"])
                numpyro.deterministic(REPLICATE + whole["name"], mixed)

    found = jax.device_get(Predictive(replicated, draws or None, num_samples=num_draws)(rng_key))
    for label in [name for name in found if name.startswith((REPLICATE, SCANNED))]:
        fresh, name = found.pop(label), label.removeprefix(REPLICATE).removeprefix(SCANNED)
        if label.startswith(SCANNED) and found[name].shape == fresh.shape:
            # Past the end of the data `scan` has drawn a path already, and its steps stay together.
            fresh = np.where((found[name] == found[name][0]).all(0), fresh, found[name])
        found[name] = fresh
    found = {name: x for name, x in found.items() if name not in undrawable}
    ranges = {
        name: _Range(low=x.min(0), high=x.max(0), is_discrete=is_discrete[name])
        for name, x in found.items()
        if name in is_discrete
    }
    return _Simulation(sites=found, ranges=ranges, undrawable=sorted(undrawable))


def _draw_exactly(site: Message) -> None:
    """Mend a site's sampler. It poses as a `substitute_fn`, which `scan` hands to its steps."""
    if site["type"] == "sample":
        site["fn"] = with_exact_draws(site["fn"])


def _was_drawn(site: Message, draws: Draws) -> bool:
    """Whether the site got its value from its law, and not from the posterior or a handler."""
    if site["type"] != "sample" or site["is_observed"] or site["name"] in draws:
        return False
    return was_scanned(site) or site["kwargs"].get("rng_key") is not None


def _has_noise(fn: Distribution) -> bool:
    """Whether the law holds no float constant, as a correlation matrix does its diagonal."""
    law = unwrap(fn)
    is_free = not law.event_dim or law.support is constraints.real_vector or _is_discrete(law)
    return is_free and not isinstance(law, Delta)


def _is_discrete(fn: Distribution) -> bool:
    return getattr(fn.support, "is_discrete", False)


def _bytes(sites: Mapping[str, Message]) -> int:
    """The size of what one draw adds to the result."""
    values = [x["value"] for x in sites.values() if x["type"] in ("sample", "deterministic")]
    arrays = [x for x in jax.tree.leaves(values) if hasattr(x, "dtype")]
    return sum(x.size * jnp.result_type(x).itemsize for x in arrays)
