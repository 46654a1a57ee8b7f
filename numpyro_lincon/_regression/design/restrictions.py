"""The equations and inequalities on a formula's coefficients, and the sets that they make."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._base.input import Axis, level_name, listing
from ..._base.types import SparseMatrix
from ..._priors.constraints import LinearConstraint
from ..._priors.polyhedra import EmptySet, Polyhedron
from ..formula import normalized
from .comparisons import ComparisonReader
from .resolved import Resolved
from .term import Term, constraint_of

CONTRADICTION = 1e-9
"""Equations have no solution if all coefficients miss them by this, relative to their sides."""


class Restriction(NamedTuple):
    """Rows, each of which is the sum over some terms of `weights` times their coefficients.

    Attributes:
        text: as the user wrote it, or as a kind of term states it.
        is_equation: whether each row equals its entry of `totals`, and is not just at least that.
    """

    text: str
    weights: dict[Term, SparseMatrix]
    totals: np.ndarray
    is_equation: bool


def coefficient_labels(term: Term) -> list[str]:
    """The labels of a term's coefficients, as a summary shows them."""
    index = np.ndindex(term.shape)
    cells = [
        ", ".join(level_name(a.levels[i]) for a, i in zip(term.axes, at, strict=True))
        for at in index
    ]
    return [f"{term.label}[{cell}]" if term.shape else term.label for cell in cells]


def read_restrictions(
    given: object, terms: Sequence[Term], resolved: Resolved
) -> list[Restriction]:
    """Read the user's `constraints` on the fixed `terms`, after those that their kinds state."""
    texts: Any = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise TypeError(
            f"`constraints` must be equations or inequalities as text, but got {given!r:.80}. "
            'Write a list such as ["log(labor) + log(capital) = 1", "price <= 0"].'
        )
    terms = [term for term in terms if term.covariates or term.factors]
    by_label = {term.label: term for term in terms}

    def read() -> dict[int, Any]:
        found = [*_stated_by_kinds(terms), *_written(texts, terms)]
        _check_solvable([x for x in found if x.is_equation])
        labelled = (
            x._asdict() | {"weights": {t.label: w for t, w in x.weights.items()}} for x in found
        )
        return dict(enumerate(labelled))

    return [
        Restriction(**each)._replace(weights={by_label[n]: x for n, x in each["weights"].items()})
        for each in resolved.get("restrictions", read).values()
    ]


def _stated_by_kinds(terms: list[Term]) -> Iterator[Restriction]:
    for term in terms:
        for rows in term.kind.restrictions() if term.kind else ():
            weights = {term: sp.csr_array(rows.weights)}
            yield Restriction(rows.text, weights, rows.totals, rows.is_equation)


def _written(texts: Sequence[str], terms: list[Term]) -> Iterator[Restriction]:
    if not texts:
        return
    ends, aliases = np.cumsum([0, *(term.size for term in terms)]), dict[str, int]()
    for term, start in zip(terms, ends, strict=False):
        if term.is_dense and len(term.axes) == 1 and isinstance(term.axes[0].levels[0], str):
            aliases |= {str(part): i for i, part in enumerate(term.axes[0].levels, start)}
    reader = ComparisonReader([x for term in terms for x in coefficient_labels(term)], aliases)
    for text in texts:
        for comparison in reader.read(text):
            sign = comparison.sign or 1
            pieces = zip(terms, np.split(sign * comparison.weights, ends[1:-1], 1), strict=True)
            yield Restriction(
                text=normalized(text),
                weights={term: sp.csr_array(x) for term, x in pieces if x.any()},
                totals=-sign * comparison.constants,
                is_equation=not comparison.sign,
            )


def stacked(
    restrictions: Sequence[Restriction], terms: Sequence[Term]
) -> tuple[SparseMatrix, np.ndarray]:
    """The rows over the terms' coefficients, and their totals."""
    rows = [
        sp.hstack([x.weights.get(t, sp.csr_array((len(x.totals), t.size))) for t in terms])
        for x in restrictions
    ]
    none = sp.csr_array((0, sum(term.size for term in terms)))
    return sp.vstack([none, *rows], "csr"), np.hstack([[], *(x.totals for x in restrictions)])


def zero_sums_of(terms: Sequence[Term]) -> list[Restriction]:
    """The terms' own zero sums, as equations."""
    sums = ((term, term.zero_sums()) for term in terms if term.has_zero_sums)
    return [
        Restriction(f"the zero sum of {term.label}", {term: x}, np.zeros(x.shape[0]), True)
        for term, x in sums
    ]


def joint_constraint(
    restrictions: Sequence[Restriction],
    terms: Sequence[Term],
    axes: list[Axis],
    categories: Axis | None,
    units: np.ndarray | None = None,
) -> LinearConstraint | Polyhedron:
    """The set of the terms' coefficients, each divided by its entry of `units`."""
    scaling = sp.diags_array(np.ones(sum(t.size for t in terms)) if units is None else units)

    def build(chosen: Sequence[Restriction]) -> LinearConstraint | Polyhedron:
        A, b = stacked([x for x in chosen if x.is_equation], terms)
        G, h = stacked([x for x in chosen if not x.is_equation], terms)
        equalities = constraint_of(A @ scaling, axes, categories, b if b.any() else None)
        return Polyhedron(equalities, G @ scaling, h, h + np.inf) if len(h) else equalities

    every = [*restrictions, *zero_sums_of(terms)]
    try:
        return build(every)
    except EmptySet:
        # Whatever can go, with the set still empty, has no part in the conflict.
        for restriction in list(every):
            fewer = [x for x in every if x is not restriction]
            try:
                build(fewer)
            except EmptySet:
                every = fewer
        raise _conflict(every) from None


def _conflict(restrictions: Sequence[Restriction]) -> ValueError:
    texts = list(dict.fromkeys(x.text for x in restrictions))
    return ValueError(
        f"The constraints {listing(texts)} contradict each other: no coefficients satisfy them "
        "all. Correct or remove one."
    )


def _check_solvable(equations: list[Restriction]) -> None:
    terms = list(dict.fromkeys(term for equation in equations for term in equation.weights))
    equations = [*equations, *zero_sums_of(terms)]
    if not any(equation.totals.any() for equation in equations):
        return
    rows, b = stacked(equations, terms)
    A = rows.toarray()
    sizes = abs(A).max(1)
    A, b = A / sizes[:, None], b / sizes
    columns = abs(A).max(0)
    A = A[:, columns > 0] / columns[columns > 0]
    missed = abs(A @ np.linalg.lstsq(A, b, rcond=1e-12)[0] - b) > CONTRADICTION * abs(b).max()
    owners = np.repeat(np.arange(len(equations)), [len(x.totals) for x in equations])
    if missed.any():
        raise _conflict([equations[i] for i in owners[missed]])
