"""The right side of a formula on its data: variables and terms, before any prior is set."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.input import listing
from .._base.types import Numeric
from .._priors import declaration_of
from .design import (
    Cells,
    Codes,
    Covariate,
    Design,
    FactorKind,
    Resolved,
    Term,
    Variable,
    build_design,
    build_terms,
    label_of,
)
from .formula import (
    Atom,
    Categorical,
    CompleteRows,
    Expression,
    Formula,
    Product,
    factor_of,
    numbers_of,
)
from .prior_names import match_priors
from .terms import (
    CALLS,
    PER_SD,
    LaterLevels,
    Smooth,
    SplineBasis,
    continued_factors,
    with_later_levels,
)


class Bracket(NamedTuple):
    """The terms of one `(effects | grouping)`."""

    terms: list[Term]
    is_correlated: bool


class RightSide:
    """What a right side means on the fitted rows, and how to read other rows in the same way.

    Attributes:
        prefix: what its sites, and its keys in `priors`, have in front. It is nothing for the
            response's formula, and such as "sigma_" for a parameter's. Its own labels are bare.
        rows: the fitted rows, with just the columns that are used.
        weights: how many times each row occurred.
        columns: the names of those that the predictors use.
        variables: the factors and covariates.
        fixed, brackets, terms: the fixed terms, the group terms by bracket, and all of them.
        labels: those of the terms and sites that can have a prior.
        priors: those that the user gave, by such a label.
        fitted: the design of the fitted rows.
    """

    def __init__(
        self,
        formula: Formula,
        rows: CompleteRows,
        weights: np.ndarray,
        priors: Any,
        resolved: Resolved,
        prefix: str = "",
        other_sites: Sequence[str] = (),
    ) -> None:
        """`other_sites` are those beside the terms that `priors` may name."""
        self.prefix, self.rows, self.weights, self.resolved = prefix, rows, weights, resolved
        self.columns = list(dict.fromkeys(n for atom in formula.atoms for n in atom.columns))
        self.offsets = [atom.parts[0] for atom in formula.offsets]
        # A design has one offset, which is the response's. A parameter's is among the values.
        self._offset = Covariate(label="offset", parts=tuple(self.offsets), names=None)
        reader = _VariableReader(formula, rows, weights, resolved)
        fixed = sorted(reader.products(formula.terms), key=len)
        groups = [
            (reader.products(group.effects), reader.products([group.grouping], True)[0])
            for group in formula.groups
        ]
        self.variables = list(dict.fromkeys(reader.variables.values()))
        products = {label_of(product): product for product in fixed}
        products |= {label_of(p, by): by + p for effects, by in groups for p in effects}
        if not products:
            raise ValueError('The formula has no term. Write "y ~ 1" for just an intercept.')

        labels = [*products, "slopes", PER_SD, *other_sites]
        labels += [f"{x.label}_tau" for x in self.variables if isinstance(x, Smooth)]
        for effects, by in groups:
            labels += [*(f"{label_of(p, by)}_tau" for p in effects), f"{label_of(by)}_corr"]
        self.labels = list(dict.fromkeys(labels))
        self.priors = match_priors(priors, self.labels, prefix)
        fields = self._fields(products)
        # A walk or a map has no population from which to draw a new level.
        self._in_fields = {variable for product in fields for variable in product}
        self._open = {factor for _, by in groups for factor in by} - self._in_fields

        codes = self._codes(rows, known={})
        whole = [frozenset(v for v in p if isinstance(v, Categorical)) for p in fields]
        self.fixed = build_terms(fixed, codes, resolved, whole_tables=whole)
        self.brackets = [
            Bracket(
                build_terms(effects, codes, resolved, _groups_of(by, codes)), group.is_correlated
            )
            for (effects, by), group in zip(groups, formula.groups, strict=True)
        ]
        self.terms = [*self.fixed, *(term for bracket in self.brackets for term in bracket.terms)]
        refuse_repeated_sites(term.label for term in self.terms)
        self.fitted = self._design(rows, codes)

    @property
    def level_term(self) -> Term | None:
        """The term that holds the level of the linear predictor: the first with no covariate."""
        return next((term for term in self.fixed if not term.covariates), None)

    def _fields(self, products: dict[str, list[Variable]]) -> list[list[Variable]]:
        """The variables of each term with a walk or a map. A map's nodes become the levels."""
        fields = []
        for label, product in products.items():
            declared = declaration_of(self.priors[label]) if label in self.priors else None
            if declared and declared.takes != "constraint" and product:
                fields.append(product)
                graph: Any = declared.given.get("graph")
                if hasattr(graph, "levels") and isinstance(product[0], Categorical):
                    product[0].adopt_levels(graph.levels.tolist())
        return fields

    @property
    def complete_columns(self) -> set[str]:
        """The columns that a new row must fill in. A gap in any other asks for a new group."""
        needed = {name for x in self.offsets for name in x.columns}
        for variable in set(self.variables) - self._open:
            parts = variable.parts if isinstance(variable, Covariate) else [variable.expression]
            needed.update(name for part in parts for name in part.columns)
        return needed

    def offset_in(self, design: Design) -> Numeric:
        """The sum of its offsets, in a design that may serve other formulas too."""
        if not self.prefix:
            return design.offset
        return design.values[self._offset][:, 0] if self.offsets else np.zeros(len(design))

    def design(self, rows: CompleteRows) -> Design:
        """The design of other rows, under the fitted transforms and levels."""
        later = {x: LaterLevels.of(x, rows) for x in continued_factors(self.terms, self.priors)}
        codes = self._codes(rows, known={factor: x.codes for factor, x in later.items()})
        return with_later_levels(self._design(rows, codes), later)

    def covers(self, rows: CompleteRows) -> np.ndarray:
        """Whether the fixed terms, but for walks and maps, have coefficients for each row."""
        is_covered = np.ones(len(rows), bool)
        for term in self.fixed:
            for covariate in term.covariates:
                is_covered &= covariate.covers(rows)
            if term.factors and self._in_fields.isdisjoint(term.factors):
                codes = {factor: factor.encode(rows, allow_new=True) for factor in term.factors}
                is_covered &= np.all([x < len(factor.levels) for factor, x in codes.items()], 0)
                is_covered &= term.cells.locate(codes, len(rows)) >= 0
        return is_covered

    def _codes(self, rows: CompleteRows, known: Codes) -> Codes:
        factors = (v for v in self.variables if isinstance(v, Categorical) and v not in known)
        return {**known, **{x: x.encode(rows, x in self._open) for x in factors}}

    def _design(self, rows: CompleteRows, codes: Codes) -> Design:
        values = {v: v.evaluate(rows) for v in self.variables if isinstance(v, Covariate)}
        offset = np.zeros(len(rows))
        for expression in self.offsets:
            part = numbers_of(expression, rows)
            if part.ndim > 1:
                raise ValueError(f"The offset {expression.label} has several columns. Name one.")
            offset += part
        if self.prefix and self.offsets:
            values[self._offset], offset = offset[:, None], np.zeros(len(rows))
        return build_design(self.terms, codes, values, offset, rows)


class _VariableReader:
    """Turns atoms into variables. Numbers make slopes, and anything else a factor.

    Attributes:
        variables: by the atom, and by whether it makes groups.
    """

    def __init__(
        self, formula: Formula, rows: CompleteRows, weights: np.ndarray, resolved: Resolved
    ) -> None:
        self._rows, self._weights, self._resolved = rows, weights, resolved
        self._fixed_atoms = dict.fromkeys(itertools.chain(*formula.terms))
        self._first_row = rows.take(np.arange(1))
        self._factors: dict[tuple[Expression, bool], Categorical] = {}
        self.variables: dict[tuple[Atom, bool], Variable] = {}

    def products(
        self, products: Iterable[Product], is_grouping: bool = False
    ) -> list[list[Variable]]:
        """The variables of each term, but for one that comes to the same as an earlier one."""
        found: dict[frozenset[Variable], list[Variable]] = {}
        for product in products:
            for atom in product:
                if (atom, is_grouping) not in self.variables:
                    self.variables[atom, is_grouping] = self._read(atom, is_grouping)
            variables = list(dict.fromkeys(self.variables[atom, is_grouping] for atom in product))
            found.setdefault(frozenset(variables), variables)
        return list(found.values())

    def _read(self, atom: Atom, is_grouping: bool) -> Variable:
        if kind := CALLS.get(atom.kind):
            if issubclass(kind, FactorKind):
                label = atom.parts[0].label if atom.parts else atom.label
                learnt = self._learnt(kind, label, atom, self._rows)
                return kind(label=label, expression=atom.parts[0], **learnt)
            alike = [other for other in self._fixed_atoms if other.kind == atom.kind]
            label = kind.label_among(atom, alike)
            return kind(
                label=label, parts=atom.parts, **self._learnt(kind, label, atom, self._rows)
            )
        (expression,) = atom.parts
        is_numeric = expression.evaluate(self._rows).levels is None
        is_asked = is_grouping or atom.kind == "factor"
        if is_numeric and not is_asked:
            # All that is left to learn is the number of its columns, which one row shows.
            plain = SplineBasis if expression.spline else Covariate
            learnt = self._learnt(plain, atom.label, atom, self._first_row)
            return plain(label=atom.label, parts=atom.parts, **learnt)

        def learn() -> dict[str, Any]:
            factor = factor_of(expression, self._rows, is_asked)
            return {"levels": factor.levels, "is_declared": factor.is_declared}

        # A column can have both a slope and levels, as in `year + C(year)`.
        has_slope = (
            is_numeric and not is_grouping and replace(atom, kind="plain") in self._fixed_atoms
        )
        factor = Categorical(
            label=atom.label if has_slope else expression.label,
            expression=expression,
            **self._resolved.get(("factor", atom.label + "|" * is_grouping), learn),
        )
        return self._factors.setdefault((expression, is_grouping), factor)

    def _learnt(
        self, kind: type[Covariate | FactorKind], label: str, atom: Atom, rows: CompleteRows
    ) -> dict[str, Any]:
        learn = partial(kind.learn, atom, rows, self._weights[: len(rows)])
        return self._resolved.get((atom.kind, label), learn)


def refuse_repeated_sites(names: Iterable[str]) -> None:
    """Raise if two parts of a model would have one name."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"Two parts of the model would both be the site {listing(repeated)}. Remove the "
            "term that is repeated, or rename the column."
        )


def _groups_of(factors: Sequence[Any], codes: Codes) -> Cells:
    """One factor's groups are its levels, and those of several are the combinations that occur."""
    if len(factors) == 1:
        return Cells(tuple(factors), np.arange(len(factors[0].levels)))
    return Cells.occurring(factors, codes)
