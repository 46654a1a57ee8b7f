"""Warn of group terms whose sds the data cannot tell apart.

Each sd or correlation adds a matrix to the covariance of the rows, and the noise adds the identity.
They are identified if those matrices are linearly independent once the fixed terms are taken out.
That is seen from their products with a few random vectors, so no such matrix is ever built.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .design import Design, screening_rows
from .predictor import LinearPredictor
from .terms import GroupEffects

NUM_PROBES = 3

EXACT = 1e-7
"""A product that the others give back to this share of its length repeats them."""


class VarianceComponent(NamedTuple):
    """The matrix that one variance or covariance adds, as a function of a vector of rows."""

    label: str
    times: Callable[[np.ndarray], np.ndarray]


def warn_of_confounded_groups(predictor: LinearPredictor, has_row_noise: bool) -> None:
    """Warn of the first group term that repeats another, the noise, or the fixed terms."""
    if not predictor.groups:
        return
    weights = predictor.side.weights
    (kept,) = np.nonzero(weights)
    # A row that occurred twice shows the noise apart from any group's effect.
    noise = [VarianceComponent("", lambda x: x)] * bool(has_row_noise and weights.max() <= 1)
    for rows in screening_rows(len(kept)):
        design = predictor.side.fitted.take(kept[rows])
        components = [*noise, *(x for each in predictor.groups for x in _components(each, design))]
        probes = np.random.default_rng(0).normal(size=(NUM_PROBES, len(design)))
        makers = _residual_makers(predictor, design)
        problems = (_problem(components, probes, *maker) for maker in makers)
        problem = next(filter(None, problems), "")
        if not problem:
            return
    warnings.warn(problem, stacklevel=2)


def _components(group: GroupEffects, design: Design) -> Iterator[VarianceComponent]:
    first = group.terms[0]
    codes, columns = design.cells[first] // first.cells.size, group.effect_columns(design)
    label = " and ".join(repr(term.label) for term in group.terms)

    def covariance(pairs: Iterable[tuple[np.ndarray, np.ndarray]], x: np.ndarray) -> np.ndarray:
        return np.sum([one * np.bincount(codes, other * x)[codes] for one, other in pairs], 0)

    if not group.corr_site:
        yield VarianceComponent(label, partial(covariance, [(x, x) for x in columns]))
        return
    # The levels of a factor have an effect each, of which one is spare.
    sizes, directions = np.linalg.eigh(columns @ columns.T / np.outer(*[_norms(columns)] * 2))
    basis = directions.T[sizes > EXACT] @ (columns / _norms(columns)[:, None])
    for one, other in itertools.combinations_with_replacement(basis, 2):
        yield VarianceComponent(label, partial(covariance, [(one, other), (other, one)]))


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.maximum(np.linalg.norm(rows, axis=1), np.finfo(float).tiny ** 0.25)


def _residual_makers(
    predictor: LinearPredictor, design: Design
) -> Iterator[tuple[str, Callable[..., np.ndarray]]]:
    """Ways to take fixed terms with the default prior out of vectors, and what each takes out."""
    yield "", lambda x: x
    if predictor.pool and 0 < predictor.pool.size < len(design) - 1:
        columns = predictor.pool.columns(design)
        columns /= _norms(columns)[:, None]
        inverse = np.linalg.pinv(columns @ columns.T, 1e-10, hermitian=True)
        yield "the fixed terms", lambda x: x - (columns @ x) @ inverse @ columns
    for term in predictor.ridges:
        if not term.covariates and predictor.prior_of[term] is not predictor.pool:
            yield f"the fixed term {term.label!r}", partial(_less_cell_means, design.cells[term])


def _less_cell_means(cell: np.ndarray, x: np.ndarray) -> np.ndarray:
    return x - np.bincount(cell, x)[cell] / np.bincount(cell)[cell]


def _problem(
    components: list[VarianceComponent],
    probes: np.ndarray,
    fixed: str,
    residual: Callable[..., np.ndarray],
) -> str:
    """The warning about the first component that is a sum of earlier ones, or nothing."""
    left, products = list(map(residual, probes)), np.empty((len(components), probes.size))
    for i, component in enumerate(components):
        size = np.linalg.norm([component.times(x) for x in probes]) or 1
        products[i] = np.hstack([residual(component.times(x)) for x in left]) / size
    triangle = np.asarray(np.linalg.qr(products.T, "r"))
    (repeats,) = np.nonzero(abs(np.diagonal(triangle)) < EXACT)
    if not len(repeats):
        return ""
    i, label = repeats[0], components[repeats[0]].label
    if not label:
        return ""
    shares = scipy.linalg.solve_triangular(triangle[:i, :i], triangle[:i, i]) if i else []
    others = {x.label for x, share in zip(components, shares, strict=False) if abs(share) > 1e-4}
    if "" in others:
        return (
            f"The effects of {label} have one group for each row, or too few rows in each, so the "
            "data cannot tell their sds from the noise. Remove a term, or group by a column whose "
            "values repeat more."
        )
    if others - {label}:
        return (
            f"{label} has the same groups as {' and '.join(sorted(others - {label}))}, so the data "
            "cannot tell their sds apart. Remove one of them."
        )
    if others or not fixed:
        return (
            f"The data cannot tell the sds and correlations of {label} apart, since a slope's "
            "column hardly varies within the groups. Remove that slope from the group term."
        )
    return (
        f"The effects of {label} are spanned by {fixed}, so the data cannot tell their sd. Keep "
        "the factor as a fixed term or as a group term, and not as both."
    )
