"""Find indices that JAX would clamp without a word, and missing labels that it would wrap."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import lax
from numpyro import handlers
from numpyro.infer import Predictive

from ..._base.arrays import is_concrete
from ..._base.input import listing
from ..._base.tracing import (
    Call,
    Flow,
    HostRun,
    Node,
    Pattern,
    ancestors,
    greatest_starts,
    needed_steps,
)
from ..._base.types import Draws, Model
from .reach import spread
from .survey import RANDOM, Survey

LEAST_RUN = 4
"""Fewer labels than this may well be consecutive by chance."""

LAWS = "(laws)"
"""The site that stands for all that a prediction's distributions are given."""


class IndexOutOfRange(IndexError, ValueError):
    """An index in the data does not fit the array that it reads."""


class IndexFault(NamedTuple):
    """What is wrong with an index. A code of -1 is not out of range, and may be meant."""

    message: str
    is_out_of_range: bool


class _Reading(NamedTuple):
    """One indexing step with its indices, whose last axis runs over the axes that are indexed.

    Attributes:
        written: the indices before JAX added the length to the negative ones.
    """

    node: Node
    indices: np.ndarray
    written: np.ndarray


class IndexCheck:
    """Checks every index of a traced model, for any number of data sets."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._nodes = ancestors(survey.flow.outputs)
        self._watched: dict[Flow, list[Call]] = {}

    def faults(self, values: HostRun, data: Mapping[str, Any], is_fit: bool) -> list[IndexFault]:
        turns = defaultdict(list)
        for reading in self._readings(self._survey.flow, values):
            turns[reading.node].append(reading)
        found = []
        for node, readings in turns.items():
            indices = np.stack([reading.indices for reading in readings])
            written = np.stack([reading.written for reading in readings])
            is_outside = (indices < 0) | (indices > _greatest(node))
            if _clamps(node) and self._matters(node, is_outside, values):
                found.append(IndexFault(self._out_of_range(node, written, is_outside), True))
            for k in np.flatnonzero((written == -1).reshape(-1, written.shape[-1]).any(0)):
                codes = written[..., k]
                holder = _holder_of_missing_labels(node, codes, _greatest(node)[k], data, is_fit)
                if holder and self._matters(node, (codes == -1)[..., None], values):
                    found.append(IndexFault(self._missing_label(node, codes, holder), False))
        return found

    def _calls(self, flow: Flow) -> list[Call]:
        """The steps that index, or have a body that does."""
        if flow not in self._watched:
            steps = needed_steps(flow.outputs)
            self._watched[flow] = [
                x for x in steps if _is_watched(x) or any(map(self._calls, x.bodies))
            ]
        return self._watched[flow]

    def _nodes_read(self, flow: Flow) -> list[Node]:
        """The indices in a body, and all that its own bodies take."""
        return [x for call in self._calls(flow) for x in call.inputs[0 if call.bodies else 1 :]]

    def _readings(self, flow: Flow, values: HostRun) -> Iterator[_Reading]:
        for call in self._calls(flow):
            node, given = call.outputs[0], call.inputs[1:]
            if call.bodies:
                for body, inner in values.inside(call, self._nodes_read):
                    yield from self._readings(body, inner)
            elif flow is not self._survey.flow or _is_worth_reading(given):
                indices, written = [values(x) for x in given], [_written(x, values) for x in given]
                if node.name == "gather":
                    yield _Reading(node, indices[0], written[0])
                else:
                    yield _Reading(node, np.array(indices), np.array(written))

    def _matters(self, node: Node, is_suspect: np.ndarray, values: HostRun) -> bool:
        """Whether the suspect indices, which have a first axis for turns, get past all masks."""
        if not is_suspect.any():
            return False
        if node.name != "gather" or node.call not in self._calls(self._survey.flow):
            return True
        window = node.parameters["dimension_numbers"].offset_dims
        rows = np.broadcast_to(np.expand_dims(is_suspect[0].any(-1), window), node.shape)
        marks = spread({node: rows}, self._nodes, values, is_nan=False)
        # A deterministic site shows the rows that a mask drops, so it counts only on its own.
        terms = [x for site in self._survey.sites if site.is_sample for x in site.terms]
        return node not in ancestors(terms) or any(x in marks for x in terms)

    def _suspects(self, node: Node) -> str:
        survey, shape = self._survey, node.inputs[0].shape
        sites = [site for site in survey.sites if site.name not in survey.helpers]
        names = [site.name for site in sites if site.shape == shape and not site.is_observed]
        return f"The sites of that shape are {listing(names)}. " if names else ""

    def _out_of_range(self, node: Node, written: np.ndarray, is_outside: np.ndarray) -> str:
        place, shape = tuple(np.argwhere(is_outside)[0]), node.inputs[0].shape
        axis = _indexed_axes(node)[place[-1]]
        return (
            f"The model has out-of-bounds indexing for array of shape {shape}: index "
            f"{written[place]} is out of bounds for axis {axis} with size {shape[axis]}. JAX would "
            f"silently use the nearest entry. {self._suspects(node)}"
            "Count codes from 0, as lc.Factor does. To predict new levels, pass `extend`."
        )

    def _missing_label(self, node: Node, codes: np.ndarray, holder: str) -> str:
        return (
            f"{holder} has the negative code -1 in {(codes == -1).sum()} of {codes.size} places, "
            "which is how pandas marks a missing label. JAX reads it as the last entry of an array "
            f"of shape {node.inputs[0].shape}. {self._suspects(node)}Drop or mask those rows, or "
            "give them a level of their own. If you mean the last entry, use its positive code."
        )


def check_indices(model: Model, draws: Draws) -> None:
    """Raise if `model`, which takes no arguments, indexes out of range given the first of `draws`.

    Trial values cannot show an index that is drawn at random, or a draw that is too short for it.
    """

    def with_laws() -> None:
        sites = handlers.trace(model).get_trace().values()
        arrays = jax.tree.leaves([site["fn"] for site in sites if site["type"] == "sample"])
        floats = (x for x in arrays if not is_concrete(x) and jnp.issubdtype(x.dtype, jnp.floating))
        numpyro.deterministic(LAWS, sum(map(jnp.sum, floats), jnp.zeros(())))

    def predicted(_: object) -> None:
        first = {name: jnp.asarray(x[:1]) for name, x in draws.items()}
        # A key that is an array counts among the data, so what is drawn with it is read too.
        key = jnp.asarray(np.zeros(2, np.uint32))
        with handlers.block():
            sites = first | Predictive(with_laws, first, num_samples=1)(key)
        numpyro.factor(LAWS, sites.pop(LAWS))
        for name, x in sites.items():
            numpyro.deterministic(name, x[0])

    survey = Survey(predicted, {}, densities=False)
    for fault in IndexCheck(survey).faults(HostRun(survey.inputs([])), {}, is_fit=False):
        if fault.is_out_of_range:
            raise IndexOutOfRange(fault.message)


def _is_worth_reading(indices: list[Node]) -> bool:
    """Whether data reach the indices, or NumPy can compute them. Others would cost compiling."""
    if any(x.sources & RANDOM for x in indices):
        return False
    return all(x.has_rules for x in indices) or any(
        x.sources or (x.name == "constant" and x.shape) for x in ancestors(indices)
    )


def _clamps(node: Node) -> bool:
    """Whether this is plain indexing. Who asks for mode="clip" or "fill" means it."""
    return node.name != "gather" or (
        node.parameters["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    )


def _is_watched(call: Call) -> bool:
    if call.name not in ("gather", "dynamic_slice") or len(call.inputs) < 2:
        return False
    node = call.outputs[0]
    return all(node.shape) and (_clamps(node) or call.inputs[1].has_rules)


def _indexed_axes(node: Node) -> list[int]:
    if node.name == "gather":
        return list(node.parameters["dimension_numbers"].start_index_map)
    return list(range(len(node.shape)))


def _greatest(node: Node) -> np.ndarray:
    shape = node.inputs[0].shape
    is_gather = node.name == "gather"
    return greatest_starts(node.parameters, shape) if is_gather else np.subtract(shape, node.shape)


def _written(node: Node, values: HostRun) -> np.ndarray:
    """An index as it was before the step `where(index < 0, index + length, index)`."""
    inputs = node.inputs
    is_cast = node.name == "convert_element_type" and node.primitive.rule is not None
    if is_cast or node.primitive.pattern is Pattern.REARRANGING:
        return node.applied_to(*(_written(x, values) for x in inputs))
    if node.name == "select_n" and inputs[-1].name == "add":
        return np.broadcast_to(values(inputs[1]), node.shape).astype(np.int64)
    return values(node).astype(np.int64)


def _holder_of_missing_labels(
    node: Node, codes: np.ndarray, last: int, data: Mapping[str, Any], is_fit: bool
) -> str | None:
    """What to call these codes, if their -1 looks like a missing label and not like x[-1]."""
    flat = codes.ravel()
    if flat.min() < -1 or _is_lag(codes):
        return None
    # Labels repeat, and a missing one usually shares the last entry with a true one.
    is_shared = last > 0 and (flat == last).any()
    has_own_level = node.inputs[0].name in ("concatenate", "pad")
    if not is_shared and (has_own_level or (is_fit and len(np.unique(flat)) == flat.size)):
        return None
    for name, x in data.items():
        if np.size(x) == flat.size and np.array_equal(np.ravel(x), flat):
            return f"`{name}`"
    # pandas keeps its codes in the fewest bits that hold them.
    is_small = any(x.kind == "i" and x.aval.dtype.itemsize < 4 for x in ancestors(node.inputs[1:]))
    return "An index in the model" if is_shared or is_small else None


def _is_lag(codes: np.ndarray) -> bool:
    """Whether the codes count up or down along some axis, as those of `x[t - 1]` do."""
    long_axes = [axis for axis, length in enumerate(codes.shape) if length >= LEAST_RUN]
    return any((np.diff(codes, axis=i) == step).all() for i in long_axes for step in (1, -1))
