"""Warn of terms that the data cannot tell apart, so that only their priors divide the effect."""

from __future__ import annotations

import warnings

import numpy as np
import scipy.linalg

from .._base.input import listing
from .centring import centre
from .pool import CHUNK, free_directions
from .predictor import Predictor
from .terms import Term

MOST_COEFFICIENTS, MOST_WORK = 600, 5e9
"""The largest terms are left out of the check until it takes well under a second."""

EXACT = 1e-11
"""The share of a column's sum of squares that rounding can leave of an exact repeat."""


def warn_of_collinearity(predictor: Predictor) -> None:
    """Empty cells, and priors that were chosen for more columns than rows, are no fault."""
    structure, count = predictor.structure, len(predictor.distinct)
    tied = {term for equation in predictor.assignment.equations for term in equation.weights}
    is_shrunk = "slopes" in structure.priors
    candidates = [
        term
        for term in sorted(structure.fixed, key=lambda term: term.size)
        if term not in tied and not term.is_composition
        if term in predictor.assignment.ridges or not (term.quantities or is_shrunk)
    ]
    most = min(MOST_COEFFICIENTS, np.sqrt(MOST_WORK / count))
    kept = candidates[: np.searchsorted(np.cumsum([t.size for t in candidates]), most, "right")]
    terms = [term for term in structure.fixed if term in kept]
    if terms:
        _check(terms, *_gram(predictor, terms), float(structure.weights.sum()))
    for group in predictor.groups:
        term = group.terms[0]
        is_by_row = group.num_groups >= structure.weights.sum() and term.size == group.num_groups
        if is_by_row and "sigma" in predictor.parameters and not term.quantities:
            warnings.warn(
                f"{term.label!r} has one group for each row, so the data cannot tell its sd from "
                "sigma. Remove it, or group by a column whose values repeat.",
                stacklevel=2,
            )


def _gram(predictor: Predictor, terms: list[Term]) -> tuple[np.ndarray, np.ndarray]:
    """The correlations of the terms' free columns, and the position of the term that has each."""
    directions, design = [free_directions(term) for term in terms], predictor.distinct
    owner = np.repeat(np.arange(len(terms)), [len(rows) for rows in directions])
    gram, step = np.zeros((len(owner), len(owner))), CHUNK // (len(owner) + 1)
    raw, structure = np.zeros(len(owner)), predictor.structure
    # A prior of the user's can leave a column far from zero, where it would look like a constant.
    full = (
        centre(terms, structure.fitted.values, structure.weights, ())
        if structure.priors
        else predictor.centrings
    )
    for start in range(0, len(design), step):
        part = design.take(slice(start, start + step))
        centred, plain = (
            np.vstack(
                [
                    part.layout(term, centrings.get(term)).contribution(rows)
                    for term, rows in zip(terms, directions, strict=True)
                ]
            )
            for centrings in (full, {})
        )
        gram += centred @ centred.T
        raw += (plain**2).sum(1)
    squares = np.diagonal(gram)
    inverse = np.divide(1, np.sqrt(squares), 0 * raw, where=squares > EXACT**2 * raw)
    return inverse[:, None] * gram * inverse, owner


def _check(terms: list[Term], gram: np.ndarray, owner: np.ndarray, num_rows: float) -> None:
    def rank(positions: list[int]) -> int:
        chosen = np.isin(owner, positions)
        return (
            int((scipy.linalg.eigvalsh(gram[np.ix_(chosen, chosen)]) > EXACT).sum())
            if chosen.any()
            else 0
        )

    def gain(i: int, others: list[int]) -> int:
        return rank([*others, i]) - rank(others)

    whole = rank(list(range(len(terms))))
    if whole == len(owner) or whole >= num_rows:
        return
    for i, term in enumerate(terms):
        variables = {*term.factors, *term.quantities}
        within = [j for j in range(i) if {*terms[j].factors, *terms[j].quantities} <= variables]
        added, earlier = gain(i, list(range(i))), list(range(i))
        # Empty cells take some of an interaction's columns, and leave the prior to fill them in.
        expected = (owner == i).sum() if len(variables) == 1 else min(gain(i, within), 1)
        if term.factors and len(variables) == 1:
            expected = gain(i, within)
        if added >= expected and (added or term.factors):
            continue
        for j in reversed(range(i)):
            fewer = [k for k in earlier if k != j]
            earlier = fewer if gain(i, fewer) == added else earlier
        named = [j for j in earlier if terms[j].factors or terms[j].quantities] or earlier
        others = listing([terms[j].label for j in named])
        problem = (
            f"is exactly collinear with {others}" if others else "has columns that add nothing"
        )
        warnings.warn(
            f"The term {term.label!r} {problem}, so only the priors decide its coefficients. "
            "Remove a term, or write a factor that is nested in others as a/b or (1 | b).",
            stacklevel=2,
        )
        return
