"""A regression from a formula and a table, as an ordinary NumPyro model."""

from __future__ import annotations

import pickle
import warnings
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
from .._base.types import Draws, Numeric
from .._priors.handlers import describe_site, given_value, stack, total_density_only
from . import pool
from .arithmetic import by_category, categories_shape, joined, times
from .collinearity import warn_of_collinearity
from .design import Design
from .formula import Column
from .likelihoods import Merged
from .predictor import Predictor
from .printing import as_html, as_text
from .reporting import Reported, report
from .responses import Response
from .structure import Structure

FORMAT = 1


class _Fitted:
    def __repr__(self) -> str:
        return "<the response in data>"

    def __reduce__(self) -> str:
        return "_FITTED"


_FITTED: Any = _Fitted()


class Regression:
    """A NumPyro model from a formula, with a coefficient for every level and zero sums to match.

    Print it to see each term's constraint and prior. `model()` is the model of `data`,
    `model(y=other)` has another response, `model(y=None)` draws one, and `model(new_data)` draws
    the response for other rows. A formula is code: never build one from text that you do not trust.

    Args:
        formula: as in R and lme4, such as `"y ~ log(x) + a*b + (x | g) + offset(log(n))"`.
            `composition(a, b, c)` is a log contrast.
        data: a pandas or polars frame, or a mapping of columns. What is used of it is copied.
        family: "gaussian", "student_t", "binomial", "poisson", "negative_binomial", "categorical"
            or "ordinal".
        priors: by term or site. A factor, table or group term takes one of our priors or a
            `functools.partial` of one, and a slope, the intercept or `sigma` takes a distribution.
            "slopes" puts one of our priors on all numeric slopes together. A scale that you give is
            in the data's units, and one that you leave out is set from the data.
        constraints: equations in the slopes' labels, such as `["log(labor) + log(capital) = 1"]`.
        weights: the column that says how many times each row occurred.
        missing: "error", or "drop" to leave out the rows that lack a value.

    Example:
        >>> data = {"y": [4.1, 5.2, 6.0, 7.3, 5.1, 4.4], "soil": ["clay", "sand", "loam"] * 2}
        >>> model = lc.Regression("y ~ soil", data)
        >>> handlers.trace(handlers.seed(model, 0)).get_trace()["soil"]["value"].shape
        (3,)
    """

    __module__ = "numpyro_lincon"

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str = "gaussian",
        priors: Mapping[str, Any] | None = None,
        constraints: str | Sequence[str] | None = None,
        weights: str | None = None,
        missing: str = "error",
    ) -> None:
        with warnings.catch_warnings(record=True, action="always") as doubts:
            self._structure = Structure(formula, data, family, priors, weights, missing)
            self._predictor = Predictor(self._structure, constraints)
            warn_of_collinearity(self._predictor)
        # Each warning is given once, and at the user's own line.
        for message, category in dict.fromkeys((str(x.message), x.category) for x in doubts):
            warnings.warn(message, category, stacklevel=2)
        self._options: dict[str, Any] = {
            "formula": formula,
            "family": family,
            "priors": dict(priors or {}),
            "constraints": [equation.text for equation in self._predictor.assignment.equations],
            "weights": weights,
        }

    @property
    def categories(self) -> Levels | None:
        """The response's labels. A draw is a position among them, unless they are integers."""
        return self._structure.response.levels

    def __call__(self, new_data: Any = None, *, y: Any = _FITTED) -> None:
        structure, predictor = self._structure, self._predictor
        design, response, weights = structure.fitted, structure.response, structure.weights
        if new_data is not None:
            design = structure.design(structure.read(new_data))
            response, weights = structure.unobserved(new_data, len(design)), np.ones(len(design))
        if y is not _FITTED:
            response = (
                response._replace(values=None) if y is None else response.replaced(y, len(design))
            )
        values = predictor.sample()
        reported = report(predictor, values, needs_spreads=bool(predictor.populations(design)))
        if new_data is None and self._may_merge(response, reported):
            self._observe_merged(response, values)
            return
        coefficients = predictor.centred(values)
        if predictor.populations(design):
            for term, new in predictor.fresh(_key_for_new_groups(response), values, design).items():
                coefficients[term] = joined([coefficients[term], new])
        linear = jnp.asarray(predictor.linear(coefficients, design) + reported.change(design))
        self._observe(response, linear, reported.parameters, weights)

    def _may_merge(self, response: Response, reported: Reported) -> bool:
        if response.values is None or reported.changes or not self._structure.family.total:
            return False
        if not stack.active(total_density_only):
            return False
        # A handler that names the response, or weights its rows, needs them as they are.
        rows = dist.Normal(np.zeros(1)).expand(np.shape(response.values))
        is_weighted = any(np.ndim(h.mask) for h in stack.active(handlers.mask))
        is_weighted |= any(np.ndim(h.scale) for h in stack.active(handlers.scale))
        is_held = stack.is_fixed(response.label, rows) or given_value(response.label, rows)
        return not is_weighted and not is_held

    def _observe_merged(self, response: Response, values: Draws) -> None:
        """The likelihood with one linear predictor for each distinct row, in few operations."""
        structure, predictor = self._structure, self._predictor
        kept = np.flatnonzero(structure.weights)
        cell = predictor.cell[kept] if is_concrete(response.values) else kept
        _, first, cell = np.unique(cell, return_index=True, return_inverse=True)
        if len(first) == len(kept):
            first = cell = np.arange(len(kept))
        if len(kept) < len(structure.weights):
            trials = None if response.trials is None else response.trials[kept]
            response = response._replace(values=response.values[kept], trials=trials)
        design, known = structure.fitted.take(kept[first]), structure.fitted.offset[kept]
        parts = []
        if predictor.pool is not None:
            known = known + predictor.pool.known(design)[cell]
        if predictor.pool:
            columns = predictor.pool.columns(design, jnp.result_type(float))
            parts.append(times(by_category(values[pool.SITE], structure.categories), columns))
        if unpooled := predictor.unpooled(values, with_absorbed=False):
            parts.append(design.total(unpooled, predictor.centrings))
        linear = sum(parts[1:], parts[0]) if parts else _nothing(design, structure.categories)
        rows = Merged(response, known, structure.weights[kept], cell, first)
        assert structure.family.total
        structure.family.total(linear, rows, predictor.family_values(values))

    def _observe(
        self, response: Response, linear: Numeric, parameters: Draws, weights: np.ndarray
    ) -> None:
        family, label = self._structure.family, response.label
        is_by_category = response.kind in ("labels", "tallies")
        axes = [None, Axis(label, response.levels or ())] if is_by_category else None
        if response.values is None or posterior_draws() is not None:
            mean = family.mean(linear, parameters)
            has_trials = response.kind == "successes" and response.trials is not None
            describe_site(f"{label}_mean", axes)
            numpyro.deterministic(f"{label}_mean", mean * response.trials if has_trials else mean)
        describe_site(label, axes if response.kind == "tallies" else None)
        with ExitStack() as context:
            context.enter_context(numpyro.plate(f"{label}_rows", len(weights)))
            if not weights.all():
                context.enter_context(handlers.mask(mask=weights > 0))
            if (weights != 1).any():
                context.enter_context(handlers.scale(scale=np.where(weights > 0, weights, 1)))
            numpyro.sample(label, family.law(linear, parameters, response), obs=response.values)

    def __repr__(self) -> str:
        return as_text(self._predictor, self._options)

    def _repr_html_(self) -> str:
        return as_html(self._predictor, self._options)

    def __getstate__(self) -> dict[str, Any]:
        """The arguments as plain containers, and the basis in which a fit's draws are written."""
        structure, pooled = self._structure, self._predictor.pool
        return {
            "format": FORMAT,
            "options": self._options,
            "columns": {name: vars(column) for name, column in structure.rows.columns.items()},
            "num_dropped": structure.num_dropped,
            "basis": None if pooled is None else pooled.basis,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise pickle.UnpicklingError(
                f"This model is stored in format {state['format']}, and this version of "
                f"numpyro_lincon reads formats up to {FORMAT}. Upgrade numpyro_lincon."
            )
        data = {name: Column(**column) for name, column in state["columns"].items()}
        # The warnings were given when the model was first built.
        with warnings.catch_warnings(action="ignore"):
            Regression.__init__(self, data=data, **state["options"])
        self._structure.num_dropped = state["num_dropped"]
        if self._predictor.pool is not None:
            self._predictor.pool.basis = state["basis"]
            self._predictor.absorb_means()


def predictor_of(model: Regression) -> Predictor:
    """The way in for answers, which a user's `Regression` does not show."""
    return model._predictor


def _nothing(design: Design, categories: Axis | None) -> Numeric:
    return jnp.zeros((*categories_shape(categories), len(design)))


def _key_for_new_groups(response: Response) -> Numeric:
    if response.values is not None:
        raise ValueError(
            "`y` was passed with rows of groups that were not fitted, and no draw holds their "
            "effects. Leave `y` out to predict them, or build a Regression on all the rows."
        )
    key = numpyro.prng_key()
    if key is None:
        raise ValueError("New groups need a random key. Run the model under handlers.seed.")
    return key
