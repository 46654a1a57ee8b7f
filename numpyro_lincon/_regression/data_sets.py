"""Many data sets for one formula, as arrays that one compiled program can take.

Each is read on the host, under the fitted transforms, knots, levels and centrings. Only the numbers
that come out of that are traced, and only those that are not the fitted ones.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.distributions import Distribution

from .._base.input import listing
from .._base.types import Numeric
from .design import Centring, Covariate, Design, Term, TermLayout
from .families import Response, response_in
from .fitted_rows import read_weights
from .formula import CompleteRows, Frame, nearest, normalized, read_rows
from .specification import Specification

FAR_IN_WIDTHS = 2.0
"""A response is far from the priors if its level lies this many of their sds from their centre."""


class DataSet(NamedTuple):
    """All that the likelihood takes from a table."""

    design: Design
    response: Response
    weights: Numeric


@dataclass(frozen=True, eq=False, kw_only=True)
class _FinishedDesign(Design):
    """A design whose centred columns were worked out before, so that they may be traced."""

    layouts: Mapping[Term, TermLayout]

    def layout(self, term: Term, centring: Centring | None) -> TermLayout:
        return self.layouts[term]


class VaryingRows(NamedTuple):
    """What a batch passes as `new_data`: by name, the arrays that are not the fitted ones."""

    arrays: dict[str, Numeric]

    def data_set(self, model: Specification) -> DataSet:
        """The fitted data set, with these arrays in their places."""
        found = jax.tree.map_with_path(
            lambda path, x: self.arrays.get(jax.tree_util.keystr(path), x),
            _numbers(model, fitted_data_set(model)),
        )
        design = _FinishedDesign(
            cells={},
            values=dict(zip(_parameters_offsets(model), found["offsets"], strict=True)),
            offset=found["offset"],
            new_groups={},
            layouts={term: found["terms"][_site(model, term)] for term in model.sides.terms},
        )
        weights = np.ones(len(design)) if found["weights"] is None else found["weights"]
        return DataSet(design, model.response._replace(**found["response"]), weights)


def fitted_data_set(model: Specification) -> DataSet:
    """The data set that the model was built on."""
    return DataSet(model.sides.fitted, model.response, model.sides.weights)


def _site(model: Specification, term: Term) -> str:
    return model.predictor_of[term].prefix + term.label


def _parameters_offsets(model: Specification) -> list[Covariate]:
    """A design holds the offset of a parameter's formula as a covariate that no term has."""
    variables = set(model.sides.variables)
    return [covariate for covariate in model.sides.fitted.values if covariate not in variables]


def _numbers(model: Specification, data: DataSet) -> dict[str, Any]:
    """The arrays of a data set, in a tree whose form is the same for every data set."""
    design, homes = data.design, model.predictor_of.items()
    return {
        "terms": {_site(model, term): design.layout(term, x.centrings[term]) for term, x in homes},
        "offset": design.offset,
        "offsets": [design.values[covariate] for covariate in _parameters_offsets(model)],
        "response": data.response.by_row,
        "weights": data.weights if model.options["weights"] else None,
    }


class StackedRows(NamedTuple):
    """The data sets of a batch.

    Attributes:
        rows: with a first axis for the data sets.
        far: for each, the labels of what lies far from the data that set the default priors.
        doubts: by the number of a data set, the first warning that reading it gave.
    """

    rows: VaryingRows
    far: list[list[str]]
    doubts: dict[int, str]


def stack_data_sets(model: Specification, new_data: Any, y: np.ndarray | None) -> StackedRows:
    """Read a list of tables or a mapping of stacked columns, with any response for each table."""
    tables = _tables(model, new_data, has_y=y is not None)
    if y is not None and len(y) != len(tables):
        raise ValueError(
            f"`new_data` holds {len(tables)} data sets, and `y` holds {len(y)}. Give both one for "
            "each fit."
        )
    fitted = _by_name(_numbers(model, fitted_data_set(model)))
    each, far, doubts, counts = [], [], {}, set()
    for i, table in enumerate(tables):
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                data = _read(model, model.sides.frame(table), None if y is None else y[i])
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"In data set {i} of `new_data`: {error}") from error
        own = _by_name(_numbers(model, data))
        each.append({name: x for name, x in own.items() if not np.array_equal(x, fitted[name])})
        far.append(_far_parts(model, data))
        if caught:
            doubts[i] = str(caught[0].message)
        counts.add(len(data.design))
    if len(counts) > 1:
        raise ValueError(
            f"The data sets in `new_data` have {listing(sorted(counts))} rows, but a batch has one "
            "shape. Pad the shorter ones with copies of a row, and give those `weights` of 0."
        )
    # The response is always among them, since a batch needs at least one array.
    names = {"['response']['values']"}.union(*each)
    arrays = {name: np.stack([own.get(name, fitted[name]) for own in each]) for name in names}
    return StackedRows(rows=VaryingRows(arrays), far=far, doubts=doubts)


def _by_name(numbers: dict[str, Any]) -> dict[str, np.ndarray]:
    return {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(numbers)}


def _tables(model: Specification, new_data: Any, has_y: bool) -> Sequence[Any]:
    """A table for each data set. Stacked columns take the place of the fitted ones."""
    if isinstance(new_data, list | tuple) and new_data:
        return new_data
    if not isinstance(new_data, Mapping) or not new_data:
        raise TypeError(
            f"`batched['new_data']` is {new_data!r:.60}. Pass a list of tables, or a mapping of "
            'columns that have a row for each fit, such as {"x": xs}.'
        )
    fitted = model.sides.rows
    stacks = {normalized(str(name)): _stacked(name, x) for name, x in new_data.items()}
    for name in stacks.keys() - fitted.columns.keys():
        raise ValueError(
            f"`new_data` has the column {name!r}, which the model does not use."
            f"{nearest(name, fitted.columns)} It uses {listing(list(fitted.columns), 12)}."
        )
    shapes = {name: x.shape for name, x in stacks.items()}
    (total, count), *others = set(shapes.values())
    if others or not total:
        raise ValueError(
            f"The columns of `new_data` have the shapes {shapes!s:.300}. Give them one shape, "
            "with a row for each fit."
        )
    if count != len(fitted) and (absent := [x for x in model.sides.columns if x not in stacks]):
        raise ValueError(
            f"`new_data` has {count:,} rows in each data set, so it cannot take {listing(absent)} "
            f"from the {len(fitted):,} rows that were fitted. Pass those columns too."
        )
    kept = dict(fitted.columns if count == len(fitted) else {})
    # Beside `y` and new numbers of trials, the fitted successes would be read against those.
    of_response = set(model.response_atom.bare.columns)
    if has_y and of_response & stacks.keys():
        kept = {n: x for n, x in kept.items() if n not in of_response or n in model.sides.columns}
    return [{**kept, **{name: x[i] for name, x in stacks.items()}} for i in range(total)]


def _stacked(name: str, column: Any) -> np.ndarray:
    # NumPy would turn a list that mixes numbers and text into text.
    stack = np.array(column, object) if isinstance(column, list | tuple) else np.asanyarray(column)
    if stack.ndim != 2:
        raise ValueError(
            f"The column {name!r} of `new_data` has shape {stack.shape}, but needs (fits, rows). "
            "Stack one row of equal length for each fit, and leave out a column that stays as it "
            "was fitted."
        )
    return stack


def _read(model: Specification, table: Frame, y: Any) -> DataSet:
    """One data set. Its response is `y`, or if that is None what the table holds."""
    atom, weights = model.response_atom, model.options["weights"]
    names = [*model.sides.columns, *(atom.columns if y is None else ())]
    names += [normalized(weights)] if weights else []
    remedy = "Fill them in. To leave a row out, give it any values and `weights` of 0."
    rows = read_rows(table, dict.fromkeys(names), remedy)
    design = model.sides.design(rows)
    if new := [term.label for term, count in design.new_groups.items() if count]:
        raise ValueError(
            f"{listing(new)} has groups that the model lacks, and all the fits of a batch have the "
            "same sites. Use the fitted labels, or build the Regression on rows of every group."
        )
    fitted = model.sides.rows
    response = response_in(model.response, atom, fitted, table, len(rows), has_y=True)
    if y is None:
        response = response._replace(values=_values_in(model, rows))
    else:
        response = model.family.replaced(response, y, len(rows))
    if response.by_row.keys() != model.response.by_row.keys():
        raise ValueError(
            "`y` gives numbers of trials, but the model was built with one in each row. Build it "
            "on cbind(successes, failures)."
        )
    return DataSet(design, response, read_weights(weights, rows))


def _values_in(model: Specification, rows: CompleteRows) -> np.ndarray:
    own, fitted = model.family.read(model.response_atom.bare, rows), model.response
    if own.levels != fitted.levels:
        raise ValueError(
            f"The response {own.label!r} has the labels {own.levels}, and the model's are "
            f"{fitted.levels}. Pass the responses as `y`, which may lack some."
        )
    return own.values


def _far_parts(model: Specification, data: DataSet) -> list[str]:
    """The labels of the response and the covariates that are unlike those that set the priors."""
    far = [data.response.label] if is_response_far(model, data) else []
    for term, predictor in model.predictor_of.items():
        priors, width = predictor.side.priors, predictor.context.scale.width
        if isinstance(priors.get(term.label, priors.get("slopes")), Distribution):
            continue
        for covariate in term.covariates:
            mean, sd = _mean_and_sd(covariate, data)
            own_mean, own_sd = _mean_and_sd(covariate, fitted_data_set(model))
            is_shifted = np.linalg.norm(mean - own_mean) > width * own_sd
            # A wider column only makes its prior vaguer, so it may stray further.
            if own_sd and (is_shifted or not own_sd / width <= sd <= own_sd * width**2):
                far.append(covariate.label)
    return far


def _mean_and_sd(covariate: Covariate, data: DataSet) -> tuple[np.ndarray, float]:
    """The means of a covariate's values, and the root of the sum of their variances."""
    values, shares = data.design.values[covariate], data.weights / data.weights.sum()
    mean = shares @ values
    return mean, float(np.sqrt(shares @ np.square(values - mean).sum(1)))


def is_response_far(model: Specification, data: DataSet) -> bool:
    """Whether its level is outside the intercept's default prior, or its spread the slopes'."""
    if not model.predictor.ridges:
        return False
    own = model.predictor.context.scale
    reach = own.width * model.predictor.context.reach
    try:
        scale = model.family.scale(data.response, data.design.offset, data.weights)
    except ValueError:
        return False  # The batch itself reports a response that cannot be fitted.
    return abs(scale.location - own.location) > FAR_IN_WIDTHS * reach or scale.spread > reach
