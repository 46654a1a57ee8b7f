"""A regression with everything resolved: its response, family, predictors and priors."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from .._base.input import listing
from .._base.types import Draws, Numeric, Shape
from .all_sides import AllSides, about_formula_for
from .assignment import scale_prior_named
from .cutpoints import CutpointsPrior
from .design import Design, Resolved
from .families import PredictorScale, Response, find_family, read_response, response_in
from .fitted_rows import fitted_formulas, read_weights, rows_with_coefficients
from .formula import CompleteRows, Formula, nearest
from .parameter_formula import from_linear, predictor_for
from .predictor import LinearPredictor, Recorder
from .right_side import refuse_repeated_sites
from .terms import Coefficients
from .widening import Widener


class Specification:
    """What a `Regression` is made of. A model that was stored is built again from `resolved`.

    Attributes:
        options: the user's arguments, but for the data.
        sides: the right sides of all the formulas, with the fitted rows and their weights.
        side, predictor: those of the response's formula.
        parameter_predictors: those of the parameters that have a formula, by their names.
        predictors: all of them. The response's comes first, under no name.
        predictor_of: the one that each term belongs to.
        parameter_priors: those of the family's own sites.
        num_unseen: how many rows of weight zero were left out, as their levels never occurred.
    """

    def __init__(
        self,
        formulas: dict[str, Formula],
        rows: CompleteRows,
        options: dict[str, Any],
        resolved: Resolved,
    ) -> None:
        self.options, self.resolved = options, resolved
        weights = read_weights(options["weights"], rows)
        formulas = fitted_formulas(formulas, rows, weights, resolved)
        self.response_atom = atom = formulas[""].response
        self.family = family = find_family(options["family"], options.get("link"), atom)
        settable = [name for name, x in family.parameters.items() if not x.is_helper]
        self._check_parameters([name for name in formulas if name], settable)
        sites = [name for name in settable if name not in formulas]
        sites += filter(None, [family.replaces_intercept])
        sides_of = partial(AllSides, formulas, priors=options["priors"], other_sites=sites)
        kept = np.arange(len(rows))
        if not resolved.is_stored and not weights.all():
            trial = partial(sides_of, resolved=Resolved())
            kept = rows_with_coefficients(rows, weights, read_response(family, atom, rows), trial)
        self.num_unseen = resolved.keep("unseen rows", len(rows) - len(kept))
        if len(kept) < len(rows):
            rows, weights = replace(rows.take(kept), num_dropped=rows.num_dropped), weights[kept]
        self.response = Response(
            **resolved.get("response", lambda: read_response(family, atom, rows)._asdict())
        )
        self.sides = sides_of(rows, weights, resolved=resolved)
        self.side = side = self.sides.each[""]
        self._check_terms(formulas[""])
        has_own_cutpoints = family.replaces_intercept in side.priors
        if has_own_cutpoints and (level := side.level_term):
            given = side.priors[str(family.replaces_intercept)]
            side.priors[level.label] = CutpointsPrior(level, given, self.response)
        restrictions = self.sides.restrictions(options["constraints"])

        scale = family.scale(self.response, side.fitted.offset, weights)
        scale = PredictorScale(**resolved.keep("scale", scale._asdict()))
        widener = Widener(family, self.response, scale)
        self.predictor = LinearPredictor(
            side,
            scale,
            restrictions[""],
            categories=family.categories(self.response),
            sums_offsets=family.sums_offsets,
            widen=None if resolved.is_format_1 else widener,
        )
        self.parameter_predictors: dict[str, LinearPredictor] = {}
        for name in filter(None, formulas):
            with about_formula_for(name):
                self.parameter_predictors[name] = predictor_for(
                    name, self.sides.each[name], restrictions[name], family, self.response, scale
                )
        self.predictors = {"": self.predictor} | self.parameter_predictors
        self.predictor_of = {term: x for x in self.predictors.values() for term in x.side.terms}
        self.parameter_priors = {
            name: scale_prior_named(name, side.priors[name])
            if name in side.priors
            else self._default_prior(name, typical)
            for name, typical in widener.typical.items()
            if name not in formulas and not has_own_cutpoints
        }
        self._check_names()

    def _default_prior(self, name: str, typical: Numeric) -> Distribution:
        parameter = self.family.parameters[name]
        prior = parameter.prior(typical)
        return prior if parameter.is_users else self.resolved.keep(("parameter", name), prior)

    def _check_parameters(self, names: list[str], known: list[str]) -> None:
        for name in names:
            if name not in known:
                has = f"has only {listing(known)}" if known else "has none beside its mean"
                raise ValueError(
                    f"`formula` has one for {name!r}, which is no parameter of this model: "
                    f'family="{self.family.name}" {has}.{nearest(name, known)} The first formula '
                    "is the response's, and each other names a parameter. Remove it, or choose "
                    "another family."
                )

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
                f"that prior, which you can put on {family.replaces_intercept!r}."
            )

    def _check_names(self) -> None:
        label = self.response.label
        names = [label, f"{label}_mean", *filter(None, [self.family.replaces_intercept])]
        names += [*self.parameter_priors, *self.parameter_predictors]
        for name, predictor in self.predictors.items():
            with about_formula_for(name):
                names += predictor.site_names(self.family.parameters)
        refuse_repeated_sites(names)

    def restriction_along(self, site: str, inward: np.ndarray) -> str:
        """The user's words for the inequality that has this normal in a site, or nothing."""
        return "".join(x.restriction_along(site, inward) for x in self.predictors.values())

    def sample(self, record: Recorder) -> tuple[Draws, Coefficients, Draws]:
        """Sample the latent sites and report the terms. Returns those sites, and as `report` does.

        The parameters come first, since a prior in the response's formula may lean on the noise.
        """
        values, changes = self.family.sample(self.parameter_priors), dict[Any, Any]()
        for predictor in self.parameter_predictors.values():
            values = predictor.sample(values)
            changes |= predictor.report(predictor.reported(values), record)
        values = self.predictor.sample(self._with_noise(values, changes))
        own, parameters = self._report_response(values, record, ())
        return values, changes | own, parameters

    def _with_noise(self, values: Draws, changes: Coefficients) -> Draws:
        """Where the noise has a formula, priors lean on its geometric mean over the fitted rows."""
        name = self.predictor.context.scale.noise
        if name not in self.parameter_predictors:
            return values
        mean = self.parameter_predictors[name].mean_over_rows(values, changes)
        return values | {name: self.family.parameters[name].link.inverse(mean)}

    def report(
        self, values: Draws, record: Recorder, batch_shape: Shape = ()
    ) -> tuple[Coefficients, Draws]:
        """Hand each term that is no sampled site to `record`, as a user sees it.

        Returns what handlers have added to the terms, and the family's parameters that have no
        formula, with any such change.
        """
        changes, parameters = self._report_response(values, record, batch_shape)
        for predictor in self.parameter_predictors.values():
            changes |= predictor.report(predictor.reported(values), record)
        return changes, parameters

    def parameters_of(self, values: Draws, batch_shape: Shape = ()) -> Draws:
        """The family's parameters that have no formula, from the sampled sites."""
        by_row = dict.fromkeys(self.parameter_predictors)
        found = self.family.parameters_of(values | by_row, batch_shape)
        return {name: x for name, x in found.items() if name not in by_row}

    def _report_response(
        self, values: Draws, record: Recorder, batch_shape: Shape
    ) -> tuple[Coefficients, Draws]:
        family, parameters = self.family, self.parameters_of(values, batch_shape)
        reported = self.predictor.reported(values)
        if (name := family.replaces_intercept) and (level := self.side.level_term):
            site = family.in_place_of_intercept(reported.pop(level), parameters, self.response)
            if (change := record(name, *site)) is not None:
                parameters[name] = parameters[name] + change
        return self.predictor.report(reported, record), parameters

    def has_new_groups(self, design: Design) -> bool:
        """Whether some of the rows are of groups that were not fitted."""
        return any(predictor.populations(design) for predictor in self.predictors.values())

    def coefficients(
        self, values: Draws, design: Design, changes: Coefficients, rng_key: Array | None
    ) -> Coefficients:
        """The centred coefficients that `design` needs, of the terms of all the formulas."""
        values = self._with_noise(values, changes) if self.has_new_groups(design) else values
        found: Coefficients = {}
        for predictor in self.predictors.values():
            found |= predictor.coefficients(values, design, changes, rng_key)
        return found

    def by_row(
        self, coefficients: Coefficients, parameters: Draws, design: Design
    ) -> tuple[Numeric, Draws]:
        """The response's linear predictor, and the family's parameters that broadcast against it.

        It takes one draw or many, with the `parameters` that `report` gives.
        """
        eta = self.predictor.linear(coefficients, design)
        found = {
            name: x[..., None] if 0 < np.ndim(x) < eta.ndim else x for name, x in parameters.items()
        }
        for name, predictor in self.parameter_predictors.items():
            found |= self.from_linear(name, predictor.linear(coefficients, design))
        return eta, found

    def from_linear(self, name: str, linear: Numeric) -> Draws:
        """The entries of `parameters` for one that has a formula, from its linear predictor."""
        return from_linear(self.family, name, linear)

    def rows_of(self, new_data: Any, y: Any) -> tuple[CompleteRows, Response, np.ndarray]:
        """The rows, response and weights of a call. A `y` of None leaves the response as it is."""
        rows, response, weights = self.side.rows, self.response, self.side.weights
        if new_data is not None:
            rows = self.sides.read(new_data)
            table, fitted, weights = self.sides.frame(new_data), self.side.rows, np.ones(len(rows))
            response = response_in(
                response, self.response_atom, fitted, table, len(rows), has_y=y is not None
            )
        if y is not None:
            response = self.family.replaced(response, y, len(rows))
        return rows, response, weights
