"""Warn of terms that the data cannot tell apart, so that only their priors divide the effect."""

from __future__ import annotations

import warnings

import jax
import numpy as np
import scipy.linalg
from jax import Array
from numpyro import handlers

from .._base.input import listing
from .design import Design, Term, centre, screening_rows
from .predictor import LinearPredictor
from .terms import CHUNK, PER_SD

MOST_COEFFICIENTS, MOST_WORK = 600, 5e9
"""The largest terms are left out of the check until it takes well under a second."""

EXACT = 1e-11
"""The share of a column's sum of squares that rounding can leave of an exact repeat."""


def warn_of_collinearity(predictor: LinearPredictor) -> None:
    """Warn of the first fixed term that repeats earlier ones.

    Empty cells, and priors that were chosen for more columns than rows, are no fault.
    """
    side, context = predictor.side, predictor.context
    design = predictor.distinct.take(np.flatnonzero(np.bincount(predictor.cell, side.weights)))
    tied = context.tied
    is_shrunk = bool(side.priors.keys() & {"slopes", PER_SD})
    candidates = [
        term
        for term in sorted(side.fixed, key=lambda term: term.size)
        if term not in tied and not term.sums_to_zero
        if term in predictor.ridges or not (term.covariates or is_shrunk)
    ]
    most = min(MOST_COEFFICIENTS, np.sqrt(MOST_WORK / len(design)))
    kept = candidates[: np.searchsorted(np.cumsum([t.size for t in candidates]), most, "right")]
    terms = [term for term in side.fixed if term in kept]
    if not terms:
        return

    directions = [term.free_directions() for term in terms]
    for rows in screening_rows(len(design)):
        gram, owner = _gram(predictor, design.take(rows), terms, directions)
        if _rank(gram) == len(gram):
            return
    problem = _problem(terms, gram, owner, context.num_rows)
    if problem and any(term not in predictor.ridges for term in terms):
        directions = [_directions_of_prior(predictor, term) for term in terms]
        problem = _problem(terms, *_gram(predictor, design, terms, directions), context.num_rows)
    if problem:
        warnings.warn(problem, stacklevel=2)


def _directions_of_prior(predictor: LinearPredictor, term: Term) -> np.ndarray:
    """Orthonormal rows that span the draws of a term's prior, which may add constraints."""
    if term in predictor.ridges or term.is_dense:
        return term.free_directions()
    prior, noise = predictor.prior_of[term], predictor.context.scale.noise

    def draw(key: Array) -> Array:
        with handlers.block(), handlers.seed(rng_seed=key):
            return prior.coefficients(prior.sample({str(noise): 1.0}))[term]

    keys = jax.random.split(jax.random.key(0), 2 * term.size + 20)
    draws = np.asarray(jax.jit(jax.vmap(draw))(keys), float).reshape(-1, term.size)
    draws = draws[::2] - draws[1::2]
    _, sizes, directions = np.linalg.svd(draws / np.linalg.norm(draws, axis=1)[:, None], False)
    return directions[sizes > 1e-4 * sizes[0]]


def _gram(
    predictor: LinearPredictor, design: Design, terms: list[Term], directions: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The correlations of the terms' free columns, and the position of the term that has each."""
    owner = np.repeat(np.arange(len(terms)), [len(rows) for rows in directions])
    gram, step = np.zeros((len(owner), len(owner))), CHUNK // (len(owner) + 1)
    raw, side = np.zeros(len(owner)), predictor.side
    # A prior of the user's can leave a column far from zero, where it would look like a constant.
    full = (
        centre(terms, side.fitted.values, side.weights, ()) if side.priors else predictor.centrings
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


def _rank(gram: np.ndarray) -> int:
    return int((scipy.linalg.eigvalsh(gram) > EXACT).sum()) if len(gram) else 0


def _problem(terms: list[Term], gram: np.ndarray, owner: np.ndarray, num_rows: float) -> str:
    """The warning about the first term that adds less than it should, or nothing."""

    def rank(positions: list[int]) -> int:
        chosen = np.isin(owner, positions)
        return _rank(gram[np.ix_(chosen, chosen)])

    def gain(i: int, others: list[int]) -> int:
        return rank([*others, i]) - rank(others)

    whole = rank(list(range(len(terms))))
    if whole == len(owner) or whole >= num_rows:
        return ""
    for i, term in enumerate(terms):
        variables = {*term.factors, *term.covariates}
        within = [j for j in range(i) if {*terms[j].factors, *terms[j].covariates} <= variables]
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
        named = [j for j in earlier if terms[j].factors or terms[j].covariates] or earlier
        others = listing([terms[j].label for j in named])
        problem = (
            f"is exactly collinear with {others}" if others else "has columns that add nothing"
        )
        return (
            f"The term {term.label!r} {problem}, so only the priors decide its coefficients. "
            "Remove a term, or write a factor that is nested in others as a/b or (1 | b)."
        )
    return ""
