"""Sample a distribution on a subspace through unconstrained coordinates."""

from __future__ import annotations

import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.infer.reparam import Reparam
from numpyro.primitives import Messenger

from ..._base.input import check_choice
from ..._base.types import Numeric
from ..constraints import axes_of
from ..distributions import SubspaceDistribution, cheapest_method, check_kriging
from . import stack
from .naming import describe_site
from .site import Site, StandIn
from .wrappers import unwrap

METHODS = ("householder", "cholesky", "kriging", "centered")


class krige_large_tables(Messenger):
    """Within it, the default method becomes "kriging" for each table on which that is cheaper.

    The prior is the same, and any draws of the sites serve the model with or without it.
    """


class total_density_only(Messenger):
    """Within it only the sum of the log densities is read, so a model may merge its rows."""


def _is_kriging_wanted(name: str) -> bool:
    """Whether `krige_large_tables` is active, or a guide has drawn the site by kriging."""
    return any(
        isinstance(handler, krige_large_tables)
        or (isinstance(handler, handlers.replay) and helper in handler.trace)
        for handler, helper in stack.names_outward(f"{name}_kriging")
    )


class SubspaceReparam(Reparam):
    """Samples a standard normal `{name}_base` of length K - J, and makes `name` deterministic.

    A site that is observed, or named by `condition` or `do`, stays as it is.

    Args:
        method: "householder"; "cholesky" for the paper's map; "kriging" for a two-way table, which
            samples `{name}_kriging` of length K instead; or "centered" to change nothing.

    Example:
        >>> def model():
        ...     numpyro.sample("beta", lc.ConstrainedNormal(lc.sum_to_zero(4)))
        >>> model = handlers.reparam(model, {"beta": lc.SubspaceReparam()})
        >>> list(handlers.trace(handlers.seed(model, 0)).get_trace())
        ['beta_base', 'beta']
    """

    def __init__(self, method: str = "householder") -> None:
        check_choice("method", method, METHODS)
        self.method = method

    def __call__(
        self, name: str, fn: Distribution, obs: Numeric
    ) -> tuple[Distribution | None, Numeric]:
        core = unwrap(fn)
        if isinstance(core, StandIn):
            return fn, None
        if not isinstance(core, SubspaceDistribution):
            raise TypeError(
                f"SubspaceReparam needs a ConstrainedNormal or ConstrainedMultivariateNormal, but "
                f"site {name!r} is a {type(core).__name__}. For a Normal site use lc.constrain."
            )
        if self.method == "kriging":
            check_kriging(core)
        local_name = stack.local_name(name, self._caller(name))
        may_choose = self.method == "householder" and _is_kriging_wanted(local_name)
        method = cheapest_method(core) if may_choose else self.method
        site = Site(local_name, fn, method)
        describe_site(site.name, axes_of(core.constraint))
        if self.method != "centered":
            describe_site(f"{site.name}_base", role="coordinates", of=site.name)
        if stack.is_fixed(site.name, fn):
            return fn, None
        if obs is not None or self.method == "centered":
            site.check_draws()
            return fn, None
        value = site.offer()
        return None, site.draw_plainly() if value is None else value

    def _caller(self, name: str) -> Messenger | None:
        """The `reparam` handler that is applying this object to `name`."""
        candidates = stack.active(handlers.reparam)
        by_name = [h for h in candidates if not callable(h.config) and h.config.get(name) is self]
        return next(iter(by_name or [h for h in candidates if callable(h.config)]), None)


def sample_on_subspace(name: str, fn: SubspaceDistribution, method: str) -> Array:
    """`numpyro.sample` under `SubspaceReparam(method)`."""
    with handlers.reparam(config={name: SubspaceReparam(method)}):
        return numpyro.sample(name, fn)
