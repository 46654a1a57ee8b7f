"""A family from a user's own law."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from ..._base.arrays import array_module, is_concrete
from ..._base.input import check_choice
from ..._base.pickles import stored_by_public_name
from ..._base.tracing import constants
from ..._base.types import Draws, Numeric
from ..formula import Atom, CompleteRows
from .family import WIDTH_ON_LINK, BaseFamily, Parameter, PredictorScale
from .in_numpy import for_numpy
from .links import IDENTITY, LINKS, LOG, LOGIT, Link, link_between
from .responses import Response, read_counts
from .supports import Support

PRIOR_DRAWS = 255
"""This many give a prior's median and quartiles well enough to say how large a parameter is."""


@stored_by_public_name
class Family:
    """A family of your own for `Regression`, discrete or continuous.

    Each parameter may have a formula, with a log link if its prior is positive, a logit if that
    lies in an interval, and otherwise none. A continuous law with a `cdf` may be censored.

    Args:
        law: `law(mu, **parameters)` returns a NumPyro distribution, with one entry for each of
            `mu`. Its `mean` is the expected response. To pickle the model, define it at the top
            of a module. Otherwise a stored fit keeps its draws, but not its model.
        link: that of `mu`: "identity", "log", "logit", "probit" or "cloglog".
        parameters: each one's default prior, by its name.

    Example:
        >>> laplace = lc.Family(
        ...     lambda mu, b: dist.Laplace(mu, b), parameters={"b": dist.Exponential(1.0)}
        ... )
        >>> data = {"y": [4.1, 5.2, 6.0, 7.3, 5.1, 9.4], "x": [1, 2, 3, 4, 5, 6]}
        >>> model = lc.Regression("y ~ x", data, family=laplace)
    """

    def __init__(
        self,
        law: Callable[..., Distribution],
        link: str = "identity",
        parameters: Mapping[str, Distribution] | None = None,
    ) -> None:
        if isinstance(law, Distribution) or not callable(law):
            raise TypeError(
                f"`law` is {law!r:.60}, but must be a function that returns a distribution, such "
                "as lambda mu, b: dist.Laplace(mu, b)."
            )
        check_choice("link", link, tuple(LINKS))
        if not isinstance(parameters, Mapping | None):
            raise TypeError(
                f"`parameters` must map names to priors, but got {parameters!r:.60}. Write a dict "
                'such as {"b": dist.Exponential(1.0)}.'
            )
        for name, prior in (parameters or {}).items():
            if not isinstance(prior, Distribution) or prior.shape() or prior.support.is_discrete:
                raise TypeError(
                    f"`parameters[{name!r}]` is {prior!r:.60}. Pass the prior of one continuous "
                    "number, such as dist.Exponential(1.0). Write a fixed value into `law`."
                )
        self.law, self.link, self.parameters = law, link, dict(parameters or {})

    def __repr__(self) -> str:
        return f"Family({_name_of(self.law)}, link={self.link!r}, parameters={[*self.parameters]})"


def _name_of(law: Callable[..., Distribution]) -> str:
    name = getattr(law, "__name__", "")
    return name if name.isidentifier() else "own"


class OwnFamily(BaseFamily):
    """A user's `Family` behind the protocol. What its law is like is found by tracing it once."""

    mean_is_inverse_link = False

    def __init__(self, given: Family, link: str | None = None) -> None:
        if link not in (None, given.link):
            raise ValueError(
                f"`link` is {link!r:.60}, but the lc.Family has link={given.link!r}. Give the link "
                "there alone."
            )
        self.name, self.link, self._law = _name_of(given.law), LINKS[given.link], given.law
        self.parameters = {name: _parameter(name, x) for name, x in given.parameters.items()}
        self._middles = {name: x.link.inverse(np.zeros(())) for name, x in self.parameters.items()}
        program = jax.make_jaxpr(self._inspect)(0.0, self._middles)
        self.holds_arrays = any(map(np.ndim, constants(program)))
        self._numpy_mean = for_numpy(self._mean, self.holds_arrays)

    def _inspect(self, mu: Array, parameters: Draws) -> None:
        try:
            law = self._law(mu, **parameters)
        except TypeError as error:
            call = ", ".join(["mu", *(f"{name}=..." for name in parameters)])
            raise TypeError(
                f"The family's `law` fails as law({call}): {error!s:.200}. Its arguments after the "
                "first must be the keys of `parameters`, and it must compute in JAX."
            ) from error
        if not isinstance(law, Distribution) or law.shape():
            found = f"shape {law.shape()}" if isinstance(law, Distribution) else f"{law!r:.60}"
            raise TypeError(
                f"For a single `mu`, the family's `law` returns {found}. It must return the "
                "NumPyro distribution of one number, and hold no data of its own."
            )
        support, self._is_discrete = law.support, law.support.is_discrete
        self._has_mean = _is_defined(lambda: law.mean)
        self.is_continuous = not self._is_discrete and _is_defined(lambda: law.cdf(mu))
        # A support that moves with the parameters rules out no response.
        if is_concrete(support):
            self.support = Support(
                holds=lambda y: np.asarray(support(y)),
                inside=f"the support {support}",
                outside="out of range",
                remedy=lambda *_: "Correct them, or change the law.",
            )

    def read(self, atom: Atom, rows: CompleteRows) -> Response:
        response = super().read(atom, rows)
        are_counts = self._is_discrete and response.values.min() >= 0
        return read_counts(atom, rows, self.name) if are_counts else response

    def law(self, eta: Array, parameters: Draws, response: Response | None) -> Distribution:
        given = {name: jnp.asarray(parameters[name]) for name in self.parameters}
        return self._law(self.link.inverse(jnp.asarray(eta)), **given)

    def mean(self, eta: Numeric, parameters: Draws) -> Numeric:
        if not self._has_mean:
            warnings.warn(
                f'The law of family="{self.name}" has no `mean`, so the expected response is NaN. '
                'Return a subclass that has one, or use draws, or ask with scale="link".',
                stacklevel=2,
            )
            return eta * np.nan
        return (self._numpy_mean if array_module(eta) is np else self._mean)(eta, parameters)

    def _mean(self, eta: Array, parameters: Draws) -> Array:
        return jnp.broadcast_to(self.law(eta, parameters, None).mean, eta.shape)

    def scale(self, response: Response, offset: np.ndarray, weights: np.ndarray) -> PredictorScale:
        link = self._link_inside(response) if self.link is IDENTITY else self.link
        if link is IDENTITY:
            return super().scale(response, offset, weights)
        mean = self.typical_mean(response, weights)
        with np.errstate(all="ignore"):
            location = link.intercept(mean, offset, weights)
        # `mu` need not be the mean, which may then lie where the link has no value.
        location = location if np.isfinite(location) else -np.average(offset, weights=weights)
        return PredictorScale(location=float(location), spread=1.0, width=WIDTH_ON_LINK)

    def _link_inside(self, response: Response) -> Link:
        """The link that the law applies by itself, as a lognormal does, judged at a `mu` of 10."""
        values = np.array([10.0, round(np.exp(10))])
        if self.support and not self.support.holds(values).any():
            return LOGIT
        trial = response._replace(values=values)
        plain, logged = self.log_likelihood(np.full(2, 10.0), self._middles, trial) + np.log(values)
        return LOG if logged > plain else IDENTITY


def _is_defined(compute: Callable[[], Array]) -> bool:
    try:
        compute()
    except NotImplementedError:
        return False
    return True


def _parameter(name: str, prior: Distribution) -> Parameter:
    """A parameter whose link comes from its prior's support, and its size from that prior."""
    lower = float(getattr(prior.support, "lower_bound", -np.inf))
    link = link_between(lower, float(getattr(prior.support, "upper_bound", np.inf)))
    try:
        with jax.ensure_compile_time_eval():
            draws = np.asarray(prior.sample(jax.random.key(0), (PRIOR_DRAWS,)), float)
    except NotImplementedError:
        raise ValueError(f"The prior of {name!r} is improper. Pass a proper one.") from None
    low, median, high = np.quantile(draws, [0.25, 0.5, 0.75])
    return Parameter(
        typical=lambda *_: median,
        prior=lambda _: prior,
        link=link,
        spread=float(high - low) if link is IDENTITY else 1.0,
        is_users=True,
    )
