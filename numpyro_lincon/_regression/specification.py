"""A regression with everything resolved: its response, family, predictor and priors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from .._base.input import Axis, listing
from .._base.types import Draws, Numeric, Shape
from .assignment import scale_prior_named
from .design import Resolved, as_site, flattened, site_axes
from .families import PredictorScale, Response, count_columns, find_family
from .fitted_rows import read_weights, rows_with_coefficients
from .formula import Column, CompleteRows, Formula, read_rows
from .predictor import LinearPredictor
from .right_side import RightSide, refuse_repeated_sites
from .terms import Coefficients
from .widening import Widener

Recorder: TypeAlias = Callable[[str, Numeric, list[Axis]], Numeric | None]
"""Takes a reported site's name, value and axes. It returns what a handler adds to it, or None."""


class Specification:
    """What a `Regression` is made of. A model that was stored is built again from `resolved`.

    Attributes:
        options: the user's arguments, but for the data.
        side: the right side of the formula, which also holds the fitted rows and their weights.
        parameter_priors: those of the family's own sites.
        num_unseen: how many rows of weight zero were left out, as their levels never occurred.
    """

    def __init__(
        self, formula: Formula, rows: CompleteRows, options: dict[str, Any], resolved: Resolved
    ) -> None:
        self.options, self.resolved = options, resolved
        self.family = family = find_family(options["family"])
        self.num_dropped, weights = rows.num_dropped, read_weights(options["weights"], rows)
        formula = Formula.restored(
            resolved.get("formula", lambda: formula.fitted(rows, weights).stored())
        )
        self.response_atom = formula.response
        settable = [name for name, x in family.parameters.items() if not x.is_helper]
        side_of = partial(RightSide, priors=options["priors"], other_sites=settable)
        kept = np.arange(len(rows))
        if not resolved.is_stored and not weights.all():
            response, trial = (
                family.read(formula.response, rows),
                partial(side_of, resolved=Resolved()),
            )
            kept = rows_with_coefficients(formula, rows, weights, response, trial)
        self.num_unseen = resolved.keep("unseen rows", len(rows) - len(kept))
        if len(kept) < len(rows):
            rows, weights = rows.take(kept), weights[kept]
        self.response = Response(
            **resolved.get("response", lambda: family.read(formula.response, rows)._asdict())
        )
        self.side = side = side_of(formula, rows, weights, resolved=resolved)
        self._check_terms(formula)

        scale = family.scale(self.response, side.fitted.offset, weights)
        scale = PredictorScale(**resolved.keep("scale", scale._asdict()))
        widener = Widener(family, self.response, scale)
        self.predictor = LinearPredictor(
            side,
            scale,
            resolved,
            constraints=options["constraints"],
            categories=family.categories(self.response),
            sums_offsets=family.sums_offsets,
            widen=None if resolved.is_format_1 else widener,
        )
        self.parameter_priors = {
            name: scale_prior_named(name, side.priors[name])
            if name in side.priors
            else resolved.keep(("parameter", name), family.parameters[name].prior(typical))
            for name, typical in widener.typical.items()
        }
        self._check_names()

    def _check_terms(self, formula: Formula) -> None:
        family, level = self.family, self.side.level_term
        if family.categories(self.response) and formula.offsets:
            raise ValueError(
                f"{formula.offsets[0].label} would add the same to every category, which changes "
                f'nothing in family="{family.name}". Remove it.'
            )
        if family.replaces_intercept and (
            not level or level.factors or level.label in self.side.priors
        ):
            raise ValueError(
                f'In family="{family.name}" the {family.replaces_intercept} stand for the '
                "intercept, so it cannot be left out or given a prior. Remove the 0, the -1 or "
                "that prior."
            )

    def _check_names(self) -> None:
        label = self.response.label
        names = [label, f"{label}_mean", *filter(None, [self.family.replaces_intercept])]
        names += [*self.parameter_priors, *self.predictor.site_names(self.parameter_priors)]
        refuse_repeated_sites(names)

    def sample(self) -> Draws:
        """Sample the latent sites, and return them by name."""
        return self.predictor.sample(self.family.sample(self.parameter_priors))

    def report(
        self, values: Draws, record: Recorder, batch_shape: Shape = ()
    ) -> tuple[Coefficients, Draws]:
        """Hand each term that is no sampled site to `record`, as a user sees it.

        Returns what handlers have added to the terms, and the family's parameters with any such
        change.
        """
        predictor, family, changes = self.predictor, self.family, {}
        categories, parameters = predictor.categories, family.parameters_of(values, batch_shape)
        for term, flat in predictor.reported(values).items():
            if (name := family.replaces_intercept) and term is self.side.level_term:
                change = record(
                    name, *family.in_place_of_intercept(flat, parameters, self.response)
                )
                parameters[name] = parameters[name] if change is None else parameters[name] + change
            elif not predictor.prior_of[term].is_site(term):
                value = as_site(flat, term.shape, categories)
                if (
                    change := record(term.label, value, site_axes(term.axes, categories))
                ) is not None:
                    changes[term] = flattened(change, term.shape, categories)
        return changes, parameters

    def rows_of(self, new_data: Any, y: Any) -> tuple[CompleteRows, Response, np.ndarray]:
        """The rows, response and weights of a call. A `y` of None leaves the response as it is."""
        rows, response, weights = self.side.rows, self.response, self.side.weights
        if new_data is not None:
            rows = self.side.read(new_data)
            trials = None if response.trials is None else self._trials_in(new_data, len(rows))
            response, weights = response._replace(values=None, trials=trials), np.ones(len(rows))
        return rows, response if y is None else response.replaced(y, len(rows)), weights

    def _trials_in(self, data: Any, count: int) -> np.ndarray:
        """The number of trials in each row of another table, which is 1 if it does not say."""
        table, atom = self.side.frame(data), self.response_atom
        present = [name for name in dict.fromkeys(atom.columns) if name in table]
        if not present:
            return np.ones(count, int)

        def totals(rows: CompleteRows) -> np.ndarray:
            """The total of cbind(k, n - k) is known without k."""
            absent = {n: Column(np.zeros(len(rows))) for n in atom.columns if n not in present}
            return count_columns(atom, replace(rows, columns={**rows.columns, **absent})).sum(1)

        try:
            is_known = np.array_equal(totals(self.side.rows), self.response.trials)
        except ValueError:
            is_known = False
        if not is_known:
            raise ValueError(
                f"`new_data` has {listing(present)}, which do not give the number of trials in "
                f"{atom.label}. Add its other columns, or drop these for one trial in each row."
            )
        remedy = "They give the number of trials. Fill them in, or drop the columns for one trial."
        return totals(read_rows(table, present, remedy))
