"""What `fit` returns."""

from __future__ import annotations

import copy
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from ..._base.input import as_count, as_key, as_probability, listing
from ..._base.pickles import Lost, pack, stored_by_public_name, unpack
from ..._base.threads import refuse_forked_child
from ..._base.types import Model
from ..._inference.diagnostics import Convergence
from ..._priors import handlers
from . import answers
from .anova import anova
from .curves import answer_along_walks, site_as_walk, smooth_curve
from .export import as_inference_data, sampled_groups, with_model_groups
from .fitted_model import FittedModel, joined_chains, running
from .hypotheses import left_less_right
from .origin import Origin, lost_arguments, outside_data, warn_of_changed_data
from .plot import plot_quantity
from .prediction import predict
from .predictive_check import frequencies
from .printing import own_sites, scale_quantities, short_table
from .quantity import Quantity, whole_table
from .replicates import plot_frequencies
from .storage import FIT_FORMAT, format_of, pack_origin, unpack_origin, with_old_roles
from .summary import PROB, Summary
from .table import PrintedTable, as_html

LEAST_DRAWS = 4
"""R-hat splits each chain in two, and needs a variance from each half."""


@stored_by_public_name
@dataclass(eq=False, repr=False)
class Fit:
    """A posterior with its checks. Print it for a short table.

    It always pickles. A model that does not, such as a closure, is left out: assign `model` again
    after loading if you need `predict` or `to_arviz`. An argument that does not pickle is left out
    too, and whatever needs it then says so.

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
    _outside_data: dict[str, int] | None = None
    _lost_model: Lost | None = None

    def __post_init__(self) -> None:
        if self._outside_data is None:
            self._outside_data = outside_data(self.model)

    def get_samples(self, group_by_chain: bool = False) -> dict[str, np.ndarray]:
        """The draws, which serve `Predictive` and `log_likelihood` on the original model."""
        return dict(self.samples) if group_by_chain else joined_chains(self.samples)

    def thinned(self, num_draws: int) -> Fit:
        """The same fit with fewer draws, for a prediction or an export that would be too large.

        Each chain keeps evenly spaced draws. `converged` and `diagnostics` stay those of them all.

        Args:
            num_draws: the most to keep, in all the chains together.
        """
        chains, count = next(iter(self.samples.values())).shape[:2]
        kept = min(as_count("num_draws", num_draws, least=LEAST_DRAWS * chains) // chains, count)
        if kept == count:
            return replace(self)
        picked = np.arange(kept) * count // kept
        note = f"Thinned from {chains * count:,} draws, to which the first line's checks refer."
        return replace(
            self,
            samples={name: x[:, picked] for name, x in self.samples.items()},
            _origin=self._origin._replace(notes=(*self._origin.notes, note)),
            _checks={},
            _statistics={name: x[:, picked] for name, x in self._statistics.items()},
        )

    def summary(self, sites: str | Sequence[str] | None = None, *, prob: float = PROB) -> Summary:
        """Mean, sd, central interval, ESS and R-hat by level, for the sites that you named."""
        quantities = [self._quantity(name) for name in self._sites(sites)]
        return Summary(quantities, _as_prob(prob), converged=self.converged)

    def plot(self, site: str, *, prob: float = PROB, ax: Any = None) -> Any:
        """A matplotlib figure of a site: intervals by level, a curve, or a heat map of a table.

        A smooth or a walk is a curve with a band. `fit.summary(site).plot()` has more options.
        """
        (site,) = self._sites([site])
        quantity = smooth_curve(self.model, site, self.samples[site]) or self._quantity(site)
        kind = "heatmap" if len(quantity.axes) == 2 else "intervals"
        kind = "lines" if quantity.numeric or quantity.walks else kind
        return plot_quantity(quantity, _as_prob(prob), self.converged, False, kind, ax)

    def hypothesis(self, *hypotheses: str, prob: float = PROB) -> Summary:
        """For each comparison, its left side less its right, with `prob_positive`.

        So `prob_positive` is the probability of "a > b", and one less that of "a < b". It serves
        any fit. A chain of comparisons gets a row for each, and a pattern one for each match.

        Args:
            hypotheses: linear comparisons of the labels that `summary` prints, as `constraints`
                takes them: "dose[high] - dose[low] > 2", "media_* > 0" or "sum(share_*) = 1".
            prob: the mass of the intervals.
        """
        own = [self._quantity(name) for name in self._sites(None)]
        roles = self._origin.helpers
        helpers = [
            self._quantity(n) for n in self.samples if roles.get(n) not in (None, "coordinates")
        ]
        found = left_less_right(hypotheses, own, helpers, self.model)
        return Summary([found], _as_prob(prob), converged=self.converged, are_differences=True)

    def effect(
        self,
        *columns: str,
        at: Mapping[str, Any] | None = None,
        scale: str = "response",
        parameter: str | None = None,
        prob: float = PROB,
    ) -> Summary:
        """The mean response if every fitted row had each level of these columns.

        It needs a fit of a `Regression`. The rows keep their other columns, groups and offsets, and
        each counts as often as it occurred. Categories get a row each.

        Args:
            columns: names in the data, such as "dose" for the term `log(dose)`.
            at: by column, its values. The default is all of a factor's levels, and 25 points over a
                numeric column's range, or its two values if it has just two. Any other column that
                is given one value is held there.
            scale: "response", or "link" to average the linear predictor.
            parameter: one that has a formula, such as "sigma", to average in the response's place.
            prob: the mass of the intervals.
        """
        question = partial(
            answers.effect, columns=columns, at=copy.copy(at), scale=scale, parameter=parameter
        )
        finer = partial(self._ask, "effect", partial(question, is_fine=True), prob)
        is_all_given = isinstance(at, Mapping) and all(str(name) in at for name in columns)
        return self._ask("effect", question, prob, finer=None if is_all_given else finer)

    def slope(
        self,
        column: str,
        by: str | Sequence[str] | None = None,
        *,
        scale: str = "response",
        prob: float = PROB,
    ) -> Summary:
        """The mean over the fitted rows of the expected response's derivative in a column.

        It needs a fit of a `Regression`. Each row counts as often as it occurred, and categories
        get a row each. A jump between the rows' values, as in `I(x > 5)`, adds nothing.

        Args:
            column: a numeric one in the data. All the terms and offsets that use it move.
            by: the predictors' columns whose levels each get a mean, over the rows that have them.
            scale: "response", or "link" for the derivative of the linear predictor.
            prob: the mass of the intervals.
        """
        return self._ask("slope", partial(answers.slope, column=column, by=by, scale=scale), prob)

    def r2(self, *, prob: float = PROB) -> Summary:
        """The Bayesian R-squared of Gelman, Goodrich, Gabry and Vehtari (2019).

        It needs a fit of a `Regression`. In each draw it is the variance of the fitted rows'
        expected responses, over that plus the mean of their variances under the model. The groups'
        effects count as explained. With trials the response is the count of successes.

        Args:
            prob: the mass of the interval.
        """
        return self._ask("r2", answers.r2, prob)

    def average(
        self,
        table: Any,
        by: str | Sequence[str] | None = None,
        weights: Any = None,
        *,
        scale: str = "response",
        prob: float = PROB,
        rng_key: Any = 0,
    ) -> Summary:
        """The weighted mean response over the rows of a table, which is poststratification.

        It needs a fit of a `Regression`. A group that was not fitted is drawn from the population,
        once for all its rows.

        Args:
            table: a frame or a mapping with the predictors' columns, those of offsets included.
            by: the columns whose levels each get a mean. They need not be in the formula.
            weights: the name of a column, or a number for each row. Without it, rows count alike.
            scale: "response", or "link" to average the linear predictor.
            prob: the mass of the intervals.
            rng_key: a JAX key or an integer seed, for the new groups.
        """
        question = partial(answers.average, table=table, by=by, weights=weights, scale=scale)
        return self._ask("average", question, prob, rng_key)

    def anova(self, *, scale: str = "link", prob: float = PROB) -> Summary:
        """For each term, the sd of its contribution over the fitted rows (Gelman 2005).

        It needs a fit of a `Regression`. Each row counts as often as it occurred, and columns are
        centred, so no origin matters. With categories it is the root mean square of their sds.
        The terms of a parameter's formula have its name in front, and are on its link's scale.

        Args:
            scale: only "link", since the terms add up on no other scale.
            prob: the mass of the intervals.
        """
        if scale != "link":
            raise ValueError(
                f"`scale` is {scale!r:.40}, but the terms add up only on the link's scale. Leave "
                "it out, or use `effect` for the response's."
            )
        return self._ask("anova", anova, prob)

    def predict(
        self,
        rng_key: Array,
        *args: Any,
        extend: Mapping[str, int | Sequence[int]] | None = None,
        **kwargs: Any,
    ) -> dict[str, np.ndarray]:
        """The model's sites on new arguments, with one posterior draw along each row.

        A response is always drawn, even if you pass it. A latent with one entry for each fitted
        row is drawn anew for other rows. A discrete latent that the fit summed out is drawn given
        the data.

        A `Regression` takes a table, or nothing for the fitted rows. Its prediction also has
        `{response}_mean`, and a new group is drawn from the population.

        It is in 64 bits if 32 cannot hold the draws. One that cannot fit in memory is refused:
        use `thinned`, or `average` for a formula's means.

        Args:
            rng_key: a JAX key or an integer seed.
            args: the model's arguments, and so are any other keywords.
            extend: gives sites new levels, as in `lc.extend`.
        """
        fitted = self._fitted("predict")
        if extend and fitted.regression:
            raise ValueError("A Regression finds new groups in the table. Leave `extend` out.")
        extended = handlers.extend(fitted.runnable, extend) if extend else fitted.runnable
        return predict(as_key(rng_key), fitted, extended, args, kwargs)

    def plot_replicates(
        self, site: str | None = None, *, rng_key: Any = 0, prob: float = PROB, ax: Any = None
    ) -> Any:
        """A matplotlib figure that checks the observed responses against replicated ones.

        Its bars count the observed values. A bar that ends far outside its interval shows
        something that the model cannot reproduce, such as too many zeros.

        Args:
            site: the observed site, if the model has more than one.
            rng_key: a JAX key or an integer seed, for the replicates.
            prob: the mass of the intervals.
            ax: the matplotlib axes to draw in, instead of a new figure.
        """
        prob, fitted = _as_prob(prob), self._fitted("plot_replicates")
        warn_of_changed_data(fitted.model, self._outside_data or {}, "plot_replicates")
        found, site = frequencies(as_key(rng_key), fitted, site)
        return plot_frequencies(found, site, prob, self.converged, ax)

    def to_arviz(
        self,
        *,
        log_likelihood: bool = True,
        posterior_predictive: bool = False,
        prior_predictive: bool = False,
        rng_key: Any = 0,
    ) -> Any:
        """An `InferenceData` on ArviZ 0.23, and a `DataTree` on 1.x.

        It has level names, sampler statistics and the observed data, less any that are masked.
        A parameter that `condition` holds is no data. A name that netCDF cannot store is changed:
        a slash becomes a dot, and `%fat` becomes `_%fat`.

        Args:
            log_likelihood: add each observation's term, for `loo` and `compare`. It takes a
                number for every draw and observation. Over 4 GB that gets a warning, and is refused
                past three quarters of the memory.
            posterior_predictive: add a replicate of the data for each draw.
            prior_predictive: add as many draws from the prior as one chain has, and a replicate of
                the data for each.
            rng_key: a JAX key or an integer seed, for those two.
        """
        sampled = sampled_groups(self.samples, self._statistics, self._origin)
        options = {
            "log_likelihood": log_likelihood,
            "posterior_predictive": posterior_predictive,
            "prior_predictive": prior_predictive,
        }
        wanted = [group for group, is_wanted in options.items() if is_wanted]
        if not wanted and (self.model is None or lost_arguments(self._origin)):
            return as_inference_data(sampled, self._origin.axes, {})
        fitted = self._fitted("to_arviz")
        warn_of_changed_data(fitted.model, self._outside_data or {}, "to_arviz")
        return with_model_groups(as_key(rng_key), fitted, sampled, wanted)

    def _sites(self, sites: str | Sequence[str] | None) -> list[str]:
        if sites is None:
            return own_sites(self._origin, self.model)
        names = [sites] if isinstance(sites, str) else list(sites)
        for name in names:
            if name not in self.samples:
                raise ValueError(
                    f"The fit has no site {name!r}. Name one of {listing(self._origin.order, 20)}."
                )
        return names

    def _quantity(self, site: str) -> Quantity:
        axes = self._origin.axes.get(site, ())
        meaning = f"effect of {site}" if any(axis and axis.name == site for axis in axes) else site
        table = whole_table(site, meaning, self.samples[site], axes, checks=self._checks.get(site))
        return site_as_walk(table, self._origin)

    def _fitted(self, method: str) -> FittedModel:
        refuse_forked_child()
        if self.model is None:
            reason = self._lost_model.reason if self._lost_model else "could not be pickled"
            raise ValueError(
                f"`{method}` needs the model, which {reason}. Set fit.model = model, "
                "or define the model at the top level of a module."
            )
        return FittedModel(
            model=self.model, origin=self._origin, samples=self.samples, method=method
        )

    def _ask(
        self,
        method: str,
        question: Callable[..., Quantity],
        prob: float,
        rng_key: Any = 0,
        finer: Callable[[], Summary] | None = None,
    ) -> Summary:
        fit, prob = self._fitted(method).formula_fit(), _as_prob(prob)
        with running(self._origin.in_float64):
            if foreign := fit.foreign_terms():
                warnings.warn(
                    f"The model does not give back this fit's draws of {listing(foreign)}, so "
                    f"`{method}` may be wrong. If you assigned `fit.model`, build it from the "
                    "fitted formula, data and priors. Otherwise fit again.",
                    stacklevel=3,
                )
            answer = answer_along_walks(question(as_key(rng_key), fit), self._origin)
        return Summary([answer], prob, converged=self.converged, finer=finer)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": FIT_FORMAT,
            "samples": {name: np.asarray(x) for name, x in self.samples.items()},
            "converged": self.converged,
            "diagnostics": self.diagnostics,
            "method": self.method,
            "model": pack(self._lost_model if self.model is None else self.model),
            "origin": pack_origin(self._origin),
            "checks": {
                name: {label: np.asarray(x) for label, x in found._asdict().items()}
                for name, found in self._checks.items()
            },
            "statistics": {name: np.asarray(x) for name, x in self._statistics.items()},
            "outside_data": self._outside_data,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = format_of(state, FIT_FORMAT)
        if version == 1:
            vars(self).update(state)
        else:
            vars(self).update(
                {n: state[n] for n in ("samples", "converged", "diagnostics", "method")}
            )
            self._origin = unpack_origin(state["origin"])
            self._checks = {name: Convergence(**found) for name, found in state["checks"].items()}
            self._statistics, self._outside_data = state["statistics"], state["outside_data"]
        if version < 3:
            self._origin = with_old_roles(self._origin)
        # The draws must open even in a program that does not define the model.
        model = unpack(state["model"])
        self.model, self._lost_model = (None, model) if isinstance(model, Lost) else (model, None)

    def __copy__(self) -> Fit:
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Fit:
        return Fit(**copy.deepcopy(vars(self), memo))

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, 100) for note in self._origin.notes]
        tables = "\n\n".join(table.text() for table in self._tables())
        return "\n".join([self._headline(), *notes, tables])

    def _repr_html_(self) -> str:
        return as_html([self._headline(), *self._origin.notes], self._tables())

    def _headline(self) -> str:
        chains, draws = next(iter(self.samples.values())).shape[:2]
        verdict, found = "Converged" if self.converged else "NOT CONVERGED", self.diagnostics
        if self.method == "svi":
            return f"{verdict}: {draws:,} independent draws from a variational fit"
        return (
            f"{verdict}: {chains} chains of {draws:,} draws, {found['divergences']} divergences, "
            f"largest R-hat {found['r_hat']:.3f}, least ESS {found['ess']:,.0f}"
        )

    def _tables(self) -> list[PrintedTable]:
        scales = scale_quantities(self._origin, self._quantity)
        sites = short_table([self._quantity(name) for name in self._sites(None)], "")
        return [sites, short_table(scales, "scales")] if scales else [sites]


def _as_prob(prob: float) -> float:
    return as_probability("prob", prob, "Try 0.95.")
