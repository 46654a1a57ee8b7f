"""A regression from a formula and a table, as an ordinary NumPyro model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from .._base.arrays import is_concrete
from .._base.input import Axis, Levels
from .._base.numpyro_private import posterior_draws
from .._base.pickles import stored_by_public_name
from .._base.types import Draws, Numeric
from .._priors.distributions import with_exact_draws
from .._priors.handlers import describe_site, given_value, stack, total_density_only
from .all_sides import about_formula_for
from .building import building, opening, state_of
from .collinearity import warn_of_collinearity
from .data_sets import DataSet, VaryingRows
from .design import Resolved
from .families import Family, MergedRows, Response
from .fitted_rows import read_fitted_rows
from .formula import normalized, read_formula
from .printing import printout_of
from .recording import key_for_new_groups, record, record_spreads, refuse_held_parameter
from .specification import Specification
from .terms import CALLS
from .variance_components import warn_of_confounded_groups


class _Fitted:
    def __repr__(self) -> str:
        return "<the response in data>"

    def __reduce__(self) -> str:
        return "_FITTED"


_FITTED: Any = _Fitted()


@stored_by_public_name
class Regression:
    """A NumPyro model from a formula, with a coefficient for every level and zero sums to match.

    Print it to see each term's constraint and prior. `model()` is the model of `data`,
    `model(y=other)` has another response, `model(y=None)` draws one, and `model(new_data)` draws
    the response for other rows. A formula is code: never build one from text that you do not trust.

    Args:
        formula: as in R and lme4, such as `"y ~ log(x) + a*b + (x | g) + offset(log(n))"`.
            `composition(a, b, c)` is a log contrast, `versus(home, away)` a paired comparison,
            `increasing(a)` a monotone factor, `simplex(a, b, c)` weights that sum to 1, and `s(x)`
            a penalized smooth. The response may be `k | trials(n)`, `y | se(s)`, `y | cens(c)` or
            `Surv(time, event)`.
            In a list, the first is the response's and each other is for one of the family's
            parameters, as in `["y ~ x", "sigma ~ z"]`. That one's sites, and its keys in `priors`
            and `constraints`, have the parameter's name in front, as in `sigma_z`.
        data: a pandas, polars or Arrow table, or a mapping of columns. What is used is copied.
        family: "gaussian", "student_t", "gamma", "lognormal", "weibull", "beta", "binomial",
            "beta_binomial", "poisson", "negative_binomial", "categorical", "ordinal", or an
            `lc.Family`. "zero_inflated_" may stand before "poisson" or "negative_binomial", and
            "hurdle_" before those, "gamma" or "lognormal".
        link: "identity", "log", "logit", "probit" or "cloglog", where the family allows it.
        priors: by term or site. A factor, table or group term takes one of our priors or a
            `functools.partial` of one, and a slope, the intercept or `sigma` takes a distribution.
            "slopes" puts one of our priors on all numeric slopes together. A scale that you give is
            in the data's units, and one that you leave out is set from the data. Under
            "slopes_per_sd" your scale is about columns with unit sd.
        constraints: equations and inequalities in the coefficients' labels, such as
            `["log(labor) + log(capital) = 1", "tv >= radio >= 0"]`.
        weights: the column that says how many times each row occurred.
        missing: "error", or "drop" to leave out the rows that lack a value.

    Example:
        >>> data = {"y": [4.1, 5.2, 6.0, 7.3, 5.1, 4.4], "soil": ["clay", "sand", "loam"] * 2}
        >>> model = lc.Regression("y ~ soil", data)
        >>> handlers.trace(handlers.seed(model, 0)).get_trace()["soil"]["value"].shape
        (3,)
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        *,
        family: str | Family = "gaussian",
        link: str | None = None,
        priors: Mapping[str, Any] | None = None,
        constraints: str | Sequence[str] | None = None,
        weights: str | None = None,
        missing: str = "error",
    ) -> None:
        options: dict[str, Any] = {"formula": formula, "family": family, "link": link}
        options |= {"priors": priors, "constraints": constraints, "weights": weights}
        with building(options):
            parsed, rows = read_fitted_rows(formula, data, weights, missing)
            self._specification = found = Specification(parsed, rows, options, Resolved())
            for name, predictor in found.predictors.items():
                has_row_noise = not name and found.family.has_row_noise(found.response)
                with about_formula_for(name):
                    warn_of_collinearity(predictor)
                    warn_of_confounded_groups(predictor, has_row_noise)

    @property
    def categories(self) -> Levels | None:
        """The response's labels. A draw is a position among them, unless they are integers."""
        return self._specification.response.levels

    def __call__(self, new_data: Any = None, *, y: Any = _FITTED) -> None:
        specification = self._specification
        design, response, weights = self._data_set(new_data, y)
        for name in specification.parameter_predictors:
            refuse_held_parameter(name)
        values, changes, parameters = specification.sample(record)
        for predictor in specification.predictors.values():
            record_spreads(predictor, values, changes, design)
        if new_data is None and not changes and _may_merge(response):
            self._observe_merged(response, values, parameters)
            return
        rng_key = _key_for_new_groups(response) if specification.has_new_groups(design) else None
        coefficients = specification.coefficients(values, design, changes, rng_key)
        linear, parameters = specification.by_row(coefficients, parameters, design)
        self._observe(response, jnp.asarray(linear), parameters, weights)

    def _data_set(self, new_data: Any, y: Any) -> DataSet:
        """The design, response and weights that a call's arguments stand for."""
        specification, sides = self._specification, self._specification.sides
        if isinstance(new_data, VaryingRows):
            return new_data.data_set(specification)
        rows, response, weights = specification.rows_of(new_data, None if y is _FITTED else y)
        return DataSet(
            design=sides.fitted if new_data is None else sides.design(rows),
            response=response._replace(values=None) if y is None else response,
            weights=weights,
        )

    def _observe_merged(self, response: Response, values: Draws, parameters: Draws) -> None:
        """Record the likelihood with a linear predictor for each distinct row."""
        specification, weights = self._specification, self._specification.side.weights
        for name, predictor in specification.parameter_predictors.items():
            cells = predictor.merged(is_by_row=False)
            linear = cells.by_row(predictor.in_cells(values, cells))
            parameters = parameters | specification.from_linear(name, linear)
        cells = specification.predictor.merged(is_by_row=not is_concrete(response.values))
        rows = MergedRows(
            response=response if weights.all() else response.take(np.flatnonzero(weights)),
            known=cells.known,
            weights=weights[weights > 0],
            cell=cells.cell,
            first=cells.first,
        )
        linear, family = specification.predictor.in_cells(values, cells), specification.family
        total = family.total_by_row if specification.parameter_predictors else family.total
        total(linear, parameters, rows)

    def _observe(
        self, response: Response, linear: Numeric, parameters: Draws, weights: np.ndarray
    ) -> None:
        """Record the response row by row, and in a prediction its mean too."""
        family, label = self._specification.family, response.label
        is_by_category = response.kind in ("labels", "tallies")
        axes = [None, Axis(label, response.levels or ())] if is_by_category else None
        if response.values is None or posterior_draws() is not None:
            mean = family.mean(linear, parameters)
            has_trials = response.kind == "successes" and response.trials is not None
            describe_site(f"{label}_mean", axes)
            numpyro.deterministic(f"{label}_mean", mean * response.trials if has_trials else mean)
        if response.values is None and not family.can_draw(response):
            return
        describe_site(label, axes if response.kind == "tallies" else None)
        with ExitStack() as context:
            context.enter_context(numpyro.plate(f"{label}_rows", len(weights)))
            if not is_concrete(weights) or not weights.all():
                context.enter_context(handlers.mask(mask=weights > 0))
            if not is_concrete(weights) or (weights != 1).any():
                context.enter_context(handlers.scale(scale=weights + (weights == 0)))
            law = family.law(linear, parameters, response)
            law = with_exact_draws(law) if response.values is None else law
            numpyro.sample(label, law, obs=response.values)

    def __repr__(self) -> str:
        return printout_of(self._specification).as_text()

    def _repr_html_(self) -> str:
        return printout_of(self._specification).as_html()

    def __getstate__(self) -> dict[str, Any]:
        found = self._specification
        return state_of(found.options, found.sides.rows, found.resolved)

    def __setstate__(self, state: dict[str, Any]) -> None:
        options = state["options"]
        with opening(state) as rows:
            if state["format"] == 1:
                weights = options["weights"] and normalized(options["weights"])
                formula = read_formula(
                    options["formula"], list(rows.columns), weights, CALLS, as_released=True
                )
                formulas = {"": formula}
                resolved = Resolved({"format": 1, "pool basis": state["basis"]})
            else:
                formulas, resolved = {}, Resolved(state["resolved"])
            self._specification = Specification(formulas, rows, options, resolved)


def specification_of(model: Regression) -> Specification:
    """The way in for answers, which a user's `Regression` does not show."""
    return model._specification


def _may_merge(response: Response) -> bool:
    """Whether only the total density is wanted, and no handler names or weights the rows."""
    if response.values is None or not stack.active(total_density_only):
        return False
    rows = dist.Normal(np.zeros(1)).expand(np.shape(response.values))
    is_weighted = any(np.ndim(h.mask) for h in stack.active(handlers.mask))
    is_weighted |= any(np.ndim(h.scale) for h in stack.active(handlers.scale))
    is_held = stack.is_fixed(response.label, rows) or given_value(response.label, rows)
    return not is_weighted and not is_held


def _key_for_new_groups(response: Response) -> Numeric:
    if response.values is not None:
        raise ValueError(
            "`y` was passed with rows of groups that were not fitted, and no draw holds their "
            "effects. Leave `y` out to predict them, or build a Regression on all the rows."
        )
    return key_for_new_groups()
