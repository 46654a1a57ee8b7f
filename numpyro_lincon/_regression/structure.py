"""A formula on its data: the response, the variables and the terms, before any prior is set."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.input import Axis, check_choice, listing
from .covariates import Covariate, Variable, fit_variable
from .design import Design, build_design
from .families import find_family
from .formula import (
    Atom,
    Categorical,
    Column,
    CompleteRows,
    Expression,
    Formula,
    Frame,
    Product,
    normalized,
    numbers_of,
    read_formula,
    read_rows,
)
from .priors import graph_of, match_priors, structure_of
from .responses import Response, count_columns
from .terms import Cells, Codes, Term, build_terms, label_of


class Bracket(NamedTuple):
    """The terms of one `(effects | grouping)`."""

    terms: list[Term]
    is_correlated: bool


class Structure:
    """What a formula means on the fitted rows, and how to read other rows in the same way.

    Attributes:
        rows: the fitted rows, with just the columns that are used.
        num_dropped: how many were left out for missing values.
        weights: how many times each row occurred.
        columns: the names of those that the predictors use.
        variables: the factors and numeric variables. Those that make groups are in `groupings` too.
        categories: the axis that each term gains in the categorical family.
        fixed, brackets, terms: the fixed terms, the group terms by bracket, and all of them.
        priors: those that the user gave, by the label of the term or site.
        fitted: the design of the fitted rows.
    """

    def __init__(
        self, text: str, data: Any, family: str, priors: Any, weights: str | None, missing: str
    ) -> None:
        check_choice("missing", missing, ("error", "drop"))
        if not isinstance(weights, str | None):
            raise TypeError(
                f"`weights` must be the name of a column, but got a {type(weights).__name__}. Add "
                'the counts to `data`, and write weights="count".'
            )
        self.family, table = find_family(family), Frame(data)
        weights = None if weights is None else normalized(weights)
        formula = read_formula(text, table.names, weights)
        self.columns = list(dict.fromkeys(n for atom in formula.atoms for n in atom.columns))
        used = {*formula.response.columns, *self.columns, *filter(None, [weights])}
        remedy = 'Fill them in, or pass missing="drop" to leave those rows out.'
        in_order = [*(name for name in table.names if name in used), *(used - set(table.names))]
        self.rows = read_rows(table, in_order, remedy if missing == "error" else None)
        self.num_dropped = self.rows.num_dropped
        self.weights = _read_weights(weights, self.rows)
        self.response_atom = _fitted(formula.response, self.rows, by_row=False)
        self.response = self.family.read(self.response_atom, self.rows, family)
        is_by_category = self.family.link == "softmax"
        levels = self.response.levels or ()
        self.categories = Axis(self.response.label, levels) if is_by_category else None
        if is_by_category and formula.offsets:
            raise ValueError(
                f"{formula.offsets[0].label} would add the same to every category, which changes "
                'nothing in family="categorical". Remove it.'
            )
        self.offsets = [_fitted(atom, self.rows).parts[0] for atom in formula.offsets]
        self._build_terms(formula, priors)

    def _build_terms(self, formula: Formula, priors: Any) -> None:
        fitted: dict[tuple[Atom, bool], Variable] = {}
        factors: dict[tuple[Any, bool], Variable] = {}

        def variable(atom: Atom, is_grouping: bool) -> Variable:
            if (atom, is_grouping) not in fitted:
                found = fit_variable(atom, self.rows, is_grouping)
                if isinstance(found, Categorical):
                    # A column can have both a slope and levels, as in `year + C(year)`.
                    if atom.kind == "factor" and not is_grouping and self._is_slope(atom, formula):
                        found = replace(found, label=atom.label)
                    found = factors.setdefault((atom.parts, is_grouping), found)
                elif found.is_composition and (
                    count := sum(a.kind == atom.kind for a, _ in fitted)
                ):
                    found = replace(found, label=f"{found.label}{count + 1}")
                fitted[atom, is_grouping] = found
            return fitted[atom, is_grouping]

        def variables(
            products: Iterable[Product], is_grouping: bool = False
        ) -> list[list[Variable]]:
            each = (list(dict.fromkeys(variable(a, is_grouping) for a in p)) for p in products)
            return list({frozenset(product): product for product in reversed(list(each))}.values())[
                ::-1
            ]

        fixed = sorted(variables(formula.terms), key=len)
        groups = [(variables(g.effects), variables([g.grouping], True)[0]) for g in formula.groups]
        products = {label_of(product): product for product in fixed}
        products |= {label_of(p, by): by + p for effects, by in groups for p in effects}
        if not products:
            raise ValueError('The formula has no term. Write "y ~ 1" for just an intercept.')
        self.priors = match_priors(priors, self._prior_labels(products, groups))
        fields = {
            n: p
            for n, p in products.items()
            if n in self.priors and structure_of(self.priors[n]) != "constraint"
        }
        for label, product in fields.items():
            if (graph := graph_of(self.priors[label])) and isinstance(product[0], Categorical):
                product[0].adopt_levels(graph.levels.tolist())
        self.variables = list(dict.fromkeys(fitted.values()))
        self.groupings = {factor for _, by in groups for factor in by}
        # A walk or a map has no population from which to draw a new level.
        self._open = self.groupings - {v for product in fields.values() for v in product}
        codes = self._codes(self.rows)
        whole = [frozenset(v for v in p if isinstance(v, Categorical)) for p in fields.values()]
        self.fixed = build_terms(fixed, codes, None, whole)
        self.brackets = [
            Bracket(build_terms(effects, codes, _groups_of(by, codes)), group.is_correlated)
            for (effects, by), group in zip(groups, formula.groups, strict=True)
        ]
        self.terms = [*self.fixed, *(term for bracket in self.brackets for term in bracket.terms)]
        self.fitted = self._design(self.rows, codes)

    def _is_slope(self, factor: Atom, formula: Formula) -> bool:
        plain = replace(factor, kind="plain")
        is_used = plain in itertools.chain(*formula.terms)
        return is_used and factor.parts[0].fitted(self.rows).evaluate(self.rows).levels is None

    def _prior_labels(
        self, products: Iterable[str], groups: list[tuple[list[list[Variable]], list[Variable]]]
    ) -> list[str]:
        labels = [*products, "slopes", *self.family.priors]
        for effects, by in groups:
            labels += [f"{label_of(product, by)}_tau" for product in effects]
            labels.append(f"{label_of(by)}_corr")
        is_ordinal = self.family.link == "cumulative logit"
        return [x for x in dict.fromkeys(labels) if not (is_ordinal and x == "intercept")]

    def read(self, data: Any, also: Iterable[str] = ()) -> CompleteRows:
        """The predictors' columns of another table, and the columns in `also`."""
        remedy = "Fill them in, or drop those rows: each row that is passed gets a prediction."
        return read_rows(Frame(data), dict.fromkeys([*self.columns, *also]), remedy)

    def design(self, rows: CompleteRows) -> Design:
        """Other rows, under the fitted transforms and levels."""
        return self._design(rows, self._codes(rows))

    def _codes(self, rows: CompleteRows) -> Codes:
        factors = (v for v in self.variables if isinstance(v, Categorical))
        return {factor: factor.encode(rows, factor in self._open) for factor in factors}

    def _design(self, rows: CompleteRows, codes: Codes) -> Design:
        values = {v: v.evaluate(rows) for v in self.variables if isinstance(v, Covariate)}
        offset = np.zeros(len(rows))
        for expression in self.offsets:
            part = numbers_of(expression, rows)
            if part.ndim > 1:
                raise ValueError(f"The offset {expression.label} has several columns. Name one.")
            offset += part
        return build_design(self.terms, codes, values, offset, rows)

    def unobserved(self, data: Any, count: int) -> Response:
        """The response of another table, of which only the number of trials is read."""
        response = self.response._replace(values=None)
        if response.trials is None:
            return response
        names, atom = Frame(data).names, self.response_atom
        present = [name for name in dict.fromkeys(atom.columns) if name in names]
        if not present:
            return response._replace(trials=np.ones(count, int))

        def totals(rows: CompleteRows) -> np.ndarray:
            """The total of cbind(k, n - k) is known without k."""
            absent = {n: Column(np.zeros(len(rows))) for n in atom.columns if n not in present}
            return count_columns(atom, replace(rows, columns={**rows.columns, **absent})).sum(1)

        try:
            is_known = np.array_equal(totals(self.rows), self.response.trials)
        except ValueError:
            is_known = False
        if not is_known:
            raise ValueError(
                f"`new_data` has {listing(present)}, which do not give the number of trials in "
                f"{atom.label}. Add its other columns, or drop these for one trial in each row."
            )
        remedy = "They give the number of trials. Fill them in, or drop the columns for one trial."
        return response._replace(trials=totals(read_rows(Frame(data), present, remedy)))


def _fitted(atom: Atom, rows: CompleteRows, by_row: bool = True) -> Atom:
    return replace(atom, parts=tuple(part.fitted(rows, by_row) for part in atom.parts))


def _groups_of(factors: Sequence[Any], codes: Codes) -> Cells:
    """One factor's groups are its levels, and those of several are the combinations that occur."""
    if len(factors) == 1:
        return Cells(tuple(factors), np.arange(len(factors[0].levels)))
    return Cells.occurring(factors, codes)


def _read_weights(name: str | None, rows: CompleteRows) -> np.ndarray:
    if name is None:
        return np.ones(len(rows))
    weights = numbers_of(Expression.of_column(name), rows)
    if (weights < 0).any() or not weights.any():
        found = f"negative in {rows.count(weights < 0)}" if weights.any() else "all zero"
        raise ValueError(
            f"The weights {name!r} are {found}. Give the number of times that each row occurred."
        )
    return weights
