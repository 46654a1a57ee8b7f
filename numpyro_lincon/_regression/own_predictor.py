"""A formula's right side, for a model of the user's own."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.primitives import Messenger

from .._base.numpyro_private import is_plate
from .._base.pickles import stored_by_public_name
from .._priors.handlers import stack, total_density_only
from .all_sides import AllSides
from .building import building, opening, state_of
from .collinearity import warn_of_collinearity
from .design import Resolved
from .families import WIDTH_ON_LINK, PredictorScale
from .fitted_rows import fitted_formulas, used_columns
from .formula import CompleteRows, Formula, Frame, read_right_side, read_rows
from .predictor import LinearPredictor
from .printing import Printout, term_lines
from .recording import key_for_new_groups, record, record_spreads
from .right_side import refuse_repeated_sites
from .terms import CALLS
from .variance_components import warn_of_confounded_groups


@stored_by_public_name
class Predictor:
    """A formula's right side, with its terms, labels and priors, for a model of your own.

    Inside a model, `predictor()` samples its sites and returns the linear predictor of the rows
    of `data`. `predictor(new_data)` does so for other rows, and draws any new group from its
    population. Two in one model go under `handlers.scope`. Print it to see the priors.

    Args:
        formula: such as `"~ log(x) + a*b + (1 | g)"`, with any term that a `Regression` takes.
        data: a pandas, polars or Arrow table, or a mapping of columns. What is used is copied.
        priors: as in `Regression`.
        constraints: as in `Regression`.
        scale: the size of a large effect. The intercept and the effect of one sd of a column are
            Normal(0, 2.5 `scale`) by default, and a group's sd has the mean `scale`.

    Example:
        >>> predictor = lc.Predictor("~ soil", {"soil": ["clay", "sand", "loam"] * 2})
        >>> handlers.seed(predictor, 0)({"soil": ["sand", "clay"]}).shape
        (2,)
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        priors: Mapping[str, Any] | None = None,
        constraints: str | Sequence[str] | None = None,
        scale: float = 1.0,
    ) -> None:
        options: dict[str, Any] = {"formula": formula, "priors": priors}
        options |= {"constraints": constraints, "scale": _as_scale(scale)}
        with building(options):
            table = Frame(data)
            parsed = read_right_side(formula, table.names, calls=CALLS)
            remedy = "Fill them in, or drop those rows from `data` and from the responses alike."
            rows = read_rows(table, used_columns(table, [parsed]), remedy)
            self._build({"": parsed}, rows, options, Resolved())
            warn_of_collinearity(self._predictor)
            warn_of_confounded_groups(self._predictor, has_row_noise=False)

    def _build(
        self,
        formulas: dict[str, Formula],
        rows: CompleteRows,
        options: dict[str, Any],
        resolved: Resolved,
    ) -> None:
        weights = np.ones(len(rows))
        formulas = fitted_formulas(formulas, rows, weights, resolved)
        scale = PredictorScale(location=0.0, spread=options["scale"], width=WIDTH_ON_LINK)
        self._options, self._resolved = options, resolved
        self._sides = AllSides(formulas, rows, weights, options["priors"], resolved)
        self._predictor = LinearPredictor(
            self._sides.each[""],
            PredictorScale(**resolved.keep("scale", scale._asdict())),
            self._sides.restrictions(options["constraints"])[""],
        )
        refuse_repeated_sites(self._predictor.site_names(()))

    def __call__(self, new_data: Any = None) -> Array:
        """Sample the sites, and return the linear predictor of each row, with any offsets."""
        if any(map(is_plate, stack.active(Messenger))):
            raise ValueError(
                "A Predictor was called inside a plate, which would give each entry of the plate "
                "coefficients of its own. Call it before the plate, and use its result inside."
            )
        predictor, sides = self._predictor, self._sides
        design = sides.fitted if new_data is None else sides.design(sides.read(new_data))
        values = predictor.sample({})
        changes = predictor.report(predictor.reported(values), record)
        record_spreads(predictor, values, changes, design)
        if new_data is None and not changes:
            cells = predictor.merged(is_by_row=False)
            return jnp.asarray(cells.by_row(predictor.in_cells(values, cells)))
        rng_key = _key_outside_a_fit() if predictor.populations(design) else None
        coefficients = predictor.coefficients(values, design, changes, rng_key)
        return jnp.asarray(predictor.linear(coefficients, design))

    def _printout(self) -> Printout:
        note = f"predictor with the scale {self._options['scale']:g}"
        return Printout(
            formulas=[self._options["formula"]],
            note=f"{note}; {len(self._sides.rows):,} rows",
            lines=list(term_lines(self._predictor)),
        )

    def __repr__(self) -> str:
        return self._printout().as_text()

    def _repr_html_(self) -> str:
        return self._printout().as_html()

    def __getstate__(self) -> dict[str, Any]:
        return state_of(self._options, self._sides.rows, self._resolved)

    def __setstate__(self, state: dict[str, Any]) -> None:
        with opening(state) as rows:
            self._build({}, rows, state["options"], Resolved(state["resolved"]))


def _as_scale(scale: Any) -> float:
    value = scale.item() if getattr(scale, "ndim", None) == 0 else scale
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf:
        raise ValueError(
            f"`scale` is {scale!r:.60}, but must be one number above 0. Pass the size of a large "
            "effect, such as the sd of the response."
        )
    return float(value)


def _key_outside_a_fit() -> Array:
    if stack.active(total_density_only):
        raise ValueError(
            "The model is being fitted to rows of groups that its Predictor was not built on, and "
            "no site holds their effects. Build the Predictor on all the rows that are fitted."
        )
    return key_for_new_groups()
