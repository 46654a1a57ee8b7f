"""Check a batch's arguments against its model, before anything is compiled."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from ..._base.arrays import is_concrete
from ..._base.input import check_same_rows, column_array, listing, not_numbers, row_index
from ..._base.numpyro_private import HANDLER_LOCK
from ..._base.types import Arguments, Model, PyTree
from ..._inference.checks import warn_caller
from ..._inference.coordinates import feasible_trace, is_latent
from ..._regression import far_from_priors, regression_in, specification_of, stack_data_sets


def check_inputs(model: Model, batched: PyTree, shared: Any) -> tuple[PyTree, Arguments]:
    """Return `batched` with NumPy leaves that share their first axis, and `shared` as a dict."""
    shared = {} if shared is None else shared
    for name, given in (("batched", batched), ("shared", shared)):
        if not isinstance(given, Mapping):
            raise TypeError(
                f"`{name}` must map the model's argument names to values, but got a "
                f'{type(given).__name__}. Pass a dict such as {{"y": y}}.'
            )
    if not is_concrete(dict(batched), dict(shared)):
        raise TypeError("The data are traced. A batch compiles itself: call it outside jit.")
    both = [name for name in batched if name in shared]
    if both:
        raise ValueError(f"{listing(both)} is in both `batched` and `shared`. Keep it in one.")
    batched, shared = _with_tables_read(model, dict(batched), dict(shared))
    _check_signature(model, [*batched, *shared])
    check_same_rows({f"`batched[{name!r}]`": row_index(x) for name, x in batched.items()})
    arrays = {name: _as_arrays(name, value) for name, value in batched.items()}
    lengths = {
        name + jax.tree_util.keystr(path): leaf.shape[0] if leaf.ndim else None
        for name, tree in arrays.items()
        for path, leaf in jax.tree.leaves_with_path(tree)
    }
    if not any(lengths.values()) and None not in lengths.values():
        raise ValueError(f"`batched` is empty ({lengths}). Pass at least one data set.")
    if None in lengths.values() or len(set(lengths.values())) > 1:
        raise ValueError(
            f"The arrays in `batched` must share a first axis, but its lengths are {lengths}. "
            "Stack one row per data set, and move what all have in common to `shared`."
        )
    return arrays, dict(shared)


def _with_tables_read(model: Model, batched: Arguments, shared: Arguments) -> list[Arguments]:
    """Both sets of arguments, where a formula's tables have become numbers that can be traced."""
    regression = regression_in(model)
    if regression is None:
        return [batched, shared]
    if others := [name for name in batched if name not in ("y", "new_data")]:
        raise ValueError(
            f"`batched` holds {listing(others)}, but a Regression takes only `y` and `new_data`. "
            f'Pass its columns as {{"new_data": {{"{others[0]}": ...}}}}, with a row for each fit.'
        )
    if "new_data" not in batched:
        return [batched, shared]
    if "y" in shared:
        raise ValueError(
            "`y` is in `shared`, beside a batch of `new_data`. Leave it out to keep the fitted "
            "response, or put it in `batched`, with a row for each fit."
        )
    y = batched.pop("y", None)
    y = None if y is None else np.atleast_1d(y)
    stacked = stack_data_sets(specification_of(regression), batched["new_data"], y)
    if doubts := stacked.doubts:
        warn_caller(f"In data sets {listing(list(doubts))}: {doubts[min(doubts)]}")
    labels = list(dict.fromkeys(label for each in stacked.far for label in each))
    _warn_of_far(np.array(list(map(bool, stacked.far))), f"data sets have {listing(labels)}")
    return [batched | {"new_data": stacked.rows}, shared]


def warn_of_far_responses(model: Model, batched: PyTree) -> None:
    """Warn of the responses that a formula's default priors, set from another, would bias."""
    if regression_in(model) and "y" in batched:
        _warn_of_far(far_from_priors(model, batched["y"]), "responses lie")


def _warn_of_far(is_far: np.ndarray, subject: str) -> None:
    if is_far.any():
        warn_caller(
            f"{is_far.sum()} of {len(is_far)} {subject} far from the data that set the model's "
            "default priors, which may bias their fits: data sets "
            f"{listing(np.flatnonzero(is_far))}. Build the Regression on data that are typical of "
            "the batch, or pass `priors=`."
        )


def _as_array(x: Any) -> np.ndarray:
    """A copy that later edits do not reach, in which whatever is missing or masked is NaN."""
    array = np.array(x)
    is_odd = np.ma.isMaskedArray(x) or (array.dtype == object and array.ndim)
    return column_array(x) if is_odd and not not_numbers(x) else array


def _as_arrays(name: str, value: PyTree) -> PyTree:
    remedy = "Pass numeric arrays of one shape; pad and mask data sets that differ in size."
    try:
        tree = jax.tree.map(_as_array, value, is_leaf=lambda x: x is None or isinstance(x, list))
    except ValueError as error:
        raise ValueError(f"`batched[{name!r}]` is ragged. {remedy}") from error
    for leaf in jax.tree.leaves(tree):
        if leaf.dtype.kind in "OUSMm":
            raise TypeError(f"`batched[{name!r}]` has dtype {leaf.dtype}. {remedy}")
    return tree


def _check_signature(model: Model, names: list[str]) -> None:
    if not callable(model):
        raise TypeError(f"`model` must be callable, but got {model!r:.80}.")
    signature = inspect.signature(model)
    arguments = dict.fromkeys(names)
    try:
        signature.bind_partial(**arguments)
        signature.bind(**arguments)
    except TypeError as error:
        raise TypeError(
            f"`batched` and `shared` give {listing(names, 20)}, which do not fit the model's "
            f"arguments {signature}: {error}. Name each of its arguments once."
        ) from None


def site_shapes(model: Model, row: PyTree, shared: Arguments) -> dict[str, Any]:
    """The shape and dtype of each site that is not observed, found without computing."""

    def values(row: PyTree) -> dict[str, Any]:
        trace = feasible_trace(handlers.seed(model, 0), **shared, **row)
        return {
            n: s["value"] for n, s in trace.items() if is_latent(s) or s["type"] == "deterministic"
        }

    with HANDLER_LOCK:
        return jax.eval_shape(values, row)


def bytes_per_draw(model: Model, row: PyTree, shared: Arguments) -> int:
    size = sum(x.size * x.dtype.itemsize for x in site_shapes(model, row, shared).values())
    if not size:
        raise ValueError("The model has no latent site, so there is nothing to fit.")
    return size
