"""The size of each term of a regression: the sd of its contribution over the fitted rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jax import Array

from ..._base.input import Axis
from ..._base.types import Numeric
from .answers import response_measure
from .formula_fit import FormulaFit
from .quantity import Quantity, whole_table


def anova(rng_key: Array, fit: FormulaFit) -> Quantity:
    """Each term's sd, on the scale of its own formula's link."""
    homes = {term: fit.model.predictor_of[term] for term in fit.side.terms if term.sources}
    if not homes:
        raise ValueError(
            "`anova` needs a term that varies over the rows, but the formula has none."
        )
    design, shares = fit.side.design(fit.rows), fit.cases / fit.cases.sum()
    variances, squares = {}, np.empty((fit.num_draws, len(homes)))
    for tile in fit.tiles(rng_key, design):
        for j, (term, predictor) in enumerate(homes.items()):
            flat = tile.coefficients[term].reshape(-1, tile.coefficients[term].shape[-1])
            if term not in variances:
                columns = design.layout(term, predictor.centrings[term]).matrix(flat.shape[1])
                variances[term] = _variance_over_rows(columns, shares)
            # With categories it is the root mean square of their sds.
            squares[tile.positions, j] = variances[term](flat).reshape(tile.num_draws, -1).mean(1)
    scales = [response_measure(fit, "link").meaning.removeprefix("mean ")]
    for name in fit.model.parameter_predictors:
        scales.append(f"{fit.model.family.parameters[name].link.name} of {name}")
    axis = Axis("term", tuple(predictor.prefix + term.label for term, predictor in homes.items()))
    draws = np.sqrt(squares.clip(min=0)).reshape(fit.num_chains, -1, len(homes))
    return whole_table("", f"sd in {' or '.join(scales)}", draws, (axis,))


def _variance_over_rows(columns: Numeric, shares: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From rows of coefficients, the variance of their product with a term's columns."""
    means = shares @ columns
    if isinstance(columns, np.ndarray):
        # This root is never larger than the columns, however many they are.
        root = np.asarray(np.linalg.qr(np.sqrt(shares)[:, None] * (columns - means), mode="r"))
        return lambda flat: ((flat @ root.T) ** 2).sum(1)
    products = columns.T @ (columns * shares[:, None])
    return lambda flat: ((flat @ products) * flat).sum(1) - (flat @ means) ** 2
