"""What `fit` returns."""

from __future__ import annotations

import copy
import pickle
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._coordinates import whole_plates
from .._diagnostics import Convergence
from .._handlers import extend, krige_large_tables
from .._input import as_key, as_probability, listing
from .._types import Arguments, Model
from .export import (
    as_inference_data,
    check_prediction,
    observed_data,
    pointwise_log_likelihood,
    predict_all,
)
from .plot import plot_site
from .summary import Axes, Row, Summary, summarize_site

PROB = 0.9
"""The ends of a 90% interval are the quantiles whose precision the tail ESS measures."""

ROWS_PRINTED, ROWS_AT_EACH_END = 10, 3
"""Printing a fit shows a site of up to ten entries whole, and otherwise its two ends."""


class Origin(NamedTuple):
    """The arguments that the model was fitted to, and what it said of its sites.

    Attributes:
        notes: what a reader of the fit should know, such as why it has not converged.
        in_float64: whether the fit went on in float64, although JAX's setting was float32.
    """

    args: tuple[Any, ...]
    kwargs: Arguments
    order: list[str]
    axes: dict[str, Axes]
    helpers: set[str]
    discrete: list[str]
    notes: tuple[str, ...] = ()
    in_float64: bool = False


@dataclass(eq=False, repr=False)
class Fit:
    """A posterior with its checks. Print it for a short table.

    It pickles. A model that does not, such as a closure, is left out: assign `model` again after
    loading if you need `predict` or `to_arviz`.

    Attributes:
        samples: by site, NumPy arrays of shape (chains, draws, ...). The priors' own sites, such
            as `{name}_tau`, are among them, and enumerated latents are not.
        converged: whether the result can be reported.
        diagnostics: "divergences", the largest "r_hat", the least bulk "ess" and "tail_ess", and
            "num_steps", the gradients spent after warm-up in all chains. For SVI those are
            its steps, and its check adds the worst site's "mean_error" and "sd_ratio".
        method: "nuts" or "svi".
        model: the model that was fitted.
    """

    samples: dict[str, np.ndarray]
    converged: bool
    diagnostics: dict[str, float]
    method: str
    model: Model | None
    _origin: Origin
    _checks: dict[str, Convergence]
    _statistics: dict[str, np.ndarray]

    def get_samples(self, group_by_chain: bool = False) -> dict[str, np.ndarray]:
        """The draws, which serve `Predictive` and `log_likelihood` on the original model."""
        if group_by_chain:
            return dict(self.samples)
        return {
            n: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for n, x in self.samples.items()
        }

    def summary(self, sites: str | Sequence[str] | None = None, *, prob: float = PROB) -> Summary:
        """Mean, sd, central interval, ESS and R-hat by level, for the sites that you named."""
        prob = as_probability("prob", prob, "Try 0.95.")
        rows: dict[str, Row] = {}
        for name in self._sites(sites):
            rows |= self._rows(name, prob, np.arange(self.samples[name][0, 0].size))
        return Summary(rows, prob)

    def _sites(self, sites: str | Sequence[str] | None) -> list[str]:
        if sites is None:
            return [name for name in self._origin.order if name not in self._origin.helpers]
        names = [sites] if isinstance(sites, str) else list(sites)
        for name in names:
            if name not in self.samples:
                raise ValueError(
                    f"The fit has no site {name!r}. Name one of {listing(self._origin.order, 20)}."
                )
        return names

    def _rows(self, name: str, prob: float, picked: np.ndarray) -> dict[str, Row]:
        axes = self._origin.axes.get(name, ())
        return summarize_site(name, self.samples[name], self._checks[name], axes, prob, picked)

    def plot(self, site: str, *, prob: float = PROB) -> Any:
        """A matplotlib figure of intervals by level, or a heat map of a table's means."""
        (site,) = self._sites([site])
        prob = as_probability("prob", prob, "Try 0.95.")
        return plot_site(site, self.get_samples()[site], self._origin.axes.get(site, ()), prob)

    def predict(
        self,
        rng_key: Array,
        *args: Any,
        extend: Mapping[str, int | Sequence[int]] | None = None,
        **kwargs: Any,
    ) -> dict[str, np.ndarray]:
        """The model's sites on new arguments, with one posterior draw along each row.

        Leave the response out to have it drawn. `extend` gives sites new levels, as in `lc.extend`.
        """
        model, draws = self._model("predict"), self.get_samples()
        model = _extended(model, extend) if extend else model
        check_prediction(model, draws, args, kwargs)
        return jax.device_get(predict_all(as_key(rng_key), model, draws, args, kwargs))

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """An `InferenceData` on ArviZ 0.23, and a `DataTree` on 1.x.

        It has level names, sampler statistics, observed data and the pointwise log likelihood.
        Turn the last off to save memory: it takes a number for every draw and observation.
        """
        origin = self._origin
        model = partial(self._model("to_arviz"), *origin.args, **origin.kwargs)
        coordinates = {name for name in origin.helpers if name.endswith("_base")}
        groups: dict[str, Any] = {
            "posterior": {n: self.samples[n] for n in origin.order if n not in coordinates},
            "sample_stats": self._statistics,
            "observed_data": observed_data(
                model, {name: jnp.asarray(x[0, 0]) for name, x in self.samples.items()}
            ),
        }
        if log_likelihood and origin.discrete:
            warnings.warn(
                f"The log likelihood is left out, as it depends on {listing(origin.discrete)}, "
                "which were summed out. Use dist.MixtureSameFamily, or pass log_likelihood=False.",
                stacklevel=2,
            )
        elif log_likelihood:
            groups["log_likelihood"] = pointwise_log_likelihood(model, self.samples)
        return as_inference_data(groups, origin.axes)

    def _model(self, method: str) -> Model:
        if self.model is None:
            raise ValueError(
                f"`{method}` needs the model, which could not be pickled with this fit. Set "
                "fit.model = model, or define the model at the top level of a module."
            )
        return whole_plates(krige_large_tables(self.model))

    def __getstate__(self) -> dict[str, Any]:
        try:
            model = pickle.dumps(self.model)
        except (pickle.PicklingError, AttributeError, TypeError):
            model = pickle.dumps(None)
        return {**vars(self), "model": model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The draws must open even in a program that does not define the model.
        try:
            model = pickle.loads(state["model"])
        except (AttributeError, ImportError):
            model = None
        vars(self).update(state, model=model)

    def __copy__(self) -> Fit:
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Fit:
        return Fit(**copy.deepcopy(vars(self), memo))

    def __repr__(self) -> str:
        rows: dict[str, Row] = {}
        omitted = {}
        for name in self._sites(None):
            entries = np.arange(self.samples[name][0, 0].size)
            if len(entries) > ROWS_PRINTED:
                rows |= self._rows(name, PROB, entries[:ROWS_AT_EACH_END])
                omitted[next(reversed(rows))] = len(entries) - 2 * ROWS_AT_EACH_END
                entries = entries[-ROWS_AT_EACH_END:]
            rows |= self._rows(name, PROB, entries)
        return f"{self._headline()}\n{Summary(rows, PROB, omitted)}"

    def _headline(self) -> str:
        chains, draws = next(iter(self.samples.values())).shape[:2]
        verdict, found = "Converged" if self.converged else "NOT CONVERGED", self.diagnostics
        if self.method == "svi":
            return f"{verdict}: {draws:,} independent draws from a variational fit"
        return (
            f"{verdict}: {chains} chains of {draws:,} draws, {found['divergences']} divergences, "
            f"largest R-hat {found['r_hat']:.3f}, least ESS {found['ess']:,.0f}"
        )


def _extended(model: Model, counts: Mapping[str, int | Sequence[int]]) -> Model:
    return extend(model, counts)
