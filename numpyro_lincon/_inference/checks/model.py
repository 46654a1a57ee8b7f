"""The one place where a model and its arguments are checked."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._base.input import listing
from ..._base.numpyro_private import HANDLER_LOCK
from ..._base.tracing import HostRun, in_64_bits
from ..._base.types import Arguments, Model
from .arguments import Form, data_in, in_form, map_data, private_copy
from .digits import Loss, Numbers, Rounding, is_at_risk, large_integers, single_numbers
from .forms import Choice, choose_forms
from .missing import find_missing
from .ranges import IndexCheck, IndexOutOfRange
from .sites import check_recordable, crossed_rows, frozen_values
from .survey import Survey

RUINOUS = 0.3
"""A batch cannot go on in float64 by itself, so it is refused only if rounding is this share of a
column's sd. Below that it gets a warning."""

USE_FLOAT64 = "Run the batch under `with jax.enable_x64():`, or shift and rescale those numbers."
USE_INT64 = "That is so even in 64-bit mode: convert the array to floats or to int64."


class NeedsFloat64(ValueError):
    """The data do not fit in 32 bits. `lc.fit` answers this by going on in 64."""


def check_model(
    model: Model, args: tuple[Any, ...], kwargs: Arguments, purpose: str
) -> tuple[tuple[Any, ...], Arguments]:
    """The arguments as the model is to get them. `purpose` is "nuts", "svi" or "predict"."""
    check = _Check(model, args, kwargs, batched={}, is_fit=purpose != "predict")
    found = check.run(reports_frozen=purpose != "predict")
    for loss in found.losses.values():
        if not jax.enable_x64.value:
            raise NeedsFloat64(loss.reason)
        found.doubts.append(f"In this model {loss.reason}. {USE_INT64}")
    for message in found.out_of_range.values():
        raise IndexOutOfRange(message)
    warn_caller(*found.doubts, *found.missing_labels.values())
    return check.arguments(check.choice)


def check_batch(
    model: Model, batched: Arguments, shared: Arguments, fits_params: bool = False
) -> tuple[Arguments, list[int]]:
    """`shared` as the model is to get it, and the data sets that index out of range.

    Such an index is an error only if all the data sets have one, so that the others are fitted.

    Args:
        batched: NumPy arrays with a first axis for the data sets. It may be empty.
        fits_params: whether the method optimizes `numpyro.param` and renews `numpyro.prng_key`.
    """
    check = _Check(model, (), shared, batched, is_fit=True)
    found = check.run(reports_frozen=not fits_params)
    is_wide = jax.enable_x64.value
    for i, loss in found.losses.items():
        if loss.share > RUINOUS and not is_wide:
            raise NeedsFloat64(f"In data set {i}, {loss.reason}. {USE_FLOAT64}")
    if len(found.out_of_range) == check.total:
        raise IndexOutOfRange(found.out_of_range[0])
    remedy = USE_INT64 if is_wide else USE_FLOAT64
    losses = {i: f"{loss.reason}. {remedy}" for i, loss in found.losses.items()}
    for faults in filter(None, (losses, found.out_of_range, found.missing_labels)):
        found.doubts.append(f"In data sets {listing(list(faults))}: {faults[min(faults)]}")
    warn_caller(*found.doubts)
    return check.arguments(check.choice)[1], list(found.out_of_range)


class _Findings(NamedTuple):
    """Messages about the whole model, and then the faults of each data set, by its number."""

    doubts: list[str]
    losses: dict[int, Loss]
    out_of_range: dict[int, str]
    missing_labels: dict[int, str]


class _Check:
    """A model with private copies of its arguments. A single fit is a batch of one data set.

    No trace is kept, since one that is alive would disturb a later one at the other precision.

    Attributes:
        choice: the form in which the model gets each argument.
    """

    def __init__(
        self,
        model: Model,
        args: tuple[Any, ...],
        kwargs: Arguments,
        batched: Arguments,
        is_fit: bool,
    ) -> None:
        self._model, self._is_fit = model, is_fit
        self._positional = _positional_names(model, len(args), kwargs)
        given = {**dict(zip(self._positional, args, strict=True)), **kwargs}
        self._given = {name: map_data(private_copy, name, x) for name, x in given.items()}
        self._data = dict(item for name, x in self._given.items() for item in data_in(name, x))
        self._batched = {
            path[0].key + jax.tree_util.keystr(path[1:]): x
            for path, x in jax.tree.leaves_with_path(batched)
        }
        self._first = jax.tree.map(lambda x: np.asarray(x[0]), batched)
        self.total = min(map(len, self._batched.values()), default=1)
        self.choice = dict.fromkeys(given, Form.AS_GIVEN)

    def arguments(self, choice: Choice) -> tuple[tuple[Any, ...], Arguments]:
        kwargs = {name: in_form(choice[name], name, x) for name, x in self._given.items()}
        return tuple(kwargs.pop(name) for name in self._positional), kwargs

    def _trace(self, choice: Choice) -> Survey:
        args, kwargs = self.arguments(choice)
        return Survey(lambda row: self._model(*args, **kwargs, **row), self._first, self._is_fit)

    def _data_sets(self) -> Iterator[tuple[int, list[np.ndarray], dict[str, Any]]]:
        """The number of each, its own arrays, and all its arrays by name."""
        for i in range(self.total):
            row = {name: np.asarray(x[i]) for name, x in self._batched.items()}
            yield i, list(row.values()), {**self._data, **row}

    def run(self, reports_frozen: bool) -> _Findings:
        """Raise for what is surely wrong in every data set, and return the rest."""
        found = _Findings([], {}, {}, {})
        with HANDLER_LOCK:
            numbers = self._in_this_precision(found, reports_frozen)
            if numbers is not None:
                with in_64_bits():
                    found.losses.update(self._losses_in_32_bits(numbers))
        return found

    def _in_this_precision(self, found: _Findings, reports_frozen: bool) -> Numbers | None:
        """Add to `found`, and return the trace's numbers if it must be compared with 64 bits."""
        try:
            self.choice, survey = choose_forms(self._given, self._trace)
        except OverflowError:
            if jax.enable_x64.value:
                raise
            found.losses[0] = Loss(np.inf, "the model uses an integer that overflows int32")
            return None
        found.doubts.extend(self._check_sites(survey, reports_frozen))
        indices, rounding = IndexCheck(survey), Rounding(survey, in_32_bits=False)
        for i, row, data in self._data_sets():
            for fault in indices.faults(HostRun(survey.inputs(row)), data, self._is_fit):
                kind = found.out_of_range if fault.is_out_of_range else found.missing_labels
                kind.setdefault(i, fault.message)
            if loss := rounding.loss(row, data):
                found.losses[i] = loss
        arrays = [*self._data.values(), *self._batched.values()]
        if jax.enable_x64.value or not is_at_risk(survey.flow, arrays):
            return None
        return single_numbers(survey.flow)

    def _check_sites(self, survey: Survey, reports_frozen: bool) -> list[str]:
        if self._is_fit:
            check_recordable(survey)
        _, row, data = next(self._data_sets())
        shapes = {name: np.shape(x) for name, x in data.items()}
        given = {name: getattr(x, "shape", None) for name, x in self._given.items()}
        shapes |= {name: shape for name, shape in given.items() if isinstance(shape, tuple)}
        doubts = list(crossed_rows(survey, shapes, self._is_fit))
        missing = find_missing(survey, HostRun(survey.inputs(row)), self._data, self._is_fit)
        if missing and self._is_fit:
            raise ValueError(missing)
        doubts += [missing] if missing else []
        return doubts + list(frozen_values(survey) if reports_frozen else ())

    def _losses_in_32_bits(self, narrow_numbers: Numbers) -> dict[int, Loss]:
        """What 32 bits would do to each data set. Call it in 64-bit mode, which keeps them."""
        try:
            rounding = Rounding(self._trace(self.choice), in_32_bits=True)
        except Exception:  # A model may be written for float32 alone.
            losses = {i: large_integers(data) for i, _, data in self._data_sets()}
        else:
            if loss := rounding.loss_in_single_number(narrow_numbers):
                return {0: loss}
            losses = {i: rounding.loss(row, data) for i, row, data in self._data_sets()}
        return {i: loss for i, loss in losses.items() if loss}


def _positional_names(model: Model, count: int, kwargs: Arguments) -> list[str]:
    """What the model calls its first arguments, or else their places."""
    try:
        parameters = list(inspect.signature(model).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    is_named = [i < len(names) and names[i] not in kwargs for i in range(count)]
    return [names[i] if is_named[i] else f"args[{i}]" for i in range(count)]


def warn_caller(*messages: str) -> None:
    """Warn at the line that called into this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("numpyro_lincon."):
        frame, level = frame.f_back, level + 1
    for message in dict.fromkeys(messages):
        warnings.warn(message, stacklevel=level)
