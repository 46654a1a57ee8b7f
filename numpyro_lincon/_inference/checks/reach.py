"""Follow suspect entries through a model, to learn whether a mask keeps them out of its result."""

from __future__ import annotations

from functools import reduce

import numpy as np

from ..._base.tracing import HostRun, Node, Pattern
from .survey import is_data

Marks = dict[Node, np.ndarray]


def spread(marks: Marks, nodes: list[Node], values: HostRun, is_nan: bool) -> Marks:
    """The entries of `nodes`, which are in order, that depend on the entries in `marks`.

    Where a step is not understood, a wrong number is taken to reach all of its result, and a NaN
    none of it. A NaN that is missed here still stops the fit, which a wrong number would not.
    """
    marks = dict(marks)
    for node in nodes:
        if node in marks or not any(x in marks for x in node.inputs):
            continue
        found = None if is_nan and is_data(node) else _passed_on(node, marks, values, is_nan)
        if found is not None and found.any():
            marks[node] = np.broadcast_to(found, node.shape)
    return marks


def _passed_on(node: Node, marks: Marks, values: HostRun, is_nan: bool) -> np.ndarray | None:
    name, pattern, inputs = node.name, node.primitive.pattern, node.inputs
    given = [marks.get(x, np.broadcast_to(False, x.shape)) for x in inputs]
    if name == "select_n" and pattern is Pattern.ENTRYWISE:
        return _selected(node, given, values, is_nan)
    if pattern is Pattern.ENTRYWISE:
        found = reduce(np.logical_or, given)
        if name in ("mul", "and") and not is_nan:
            for x, marked in zip(inputs, given, strict=True):
                found = found & (marked | (values(x) != 0)) if is_data(x) else found
        return found
    if pattern is Pattern.REARRANGING:
        return node.applied_to(*given)
    if pattern is Pattern.REDUCING:
        return np.asarray(given[0].any(tuple(node.parameters["axes"])))
    if pattern is Pattern.INDEXING and all(is_data(x) and x not in marks for x in inputs[1:]):
        return node.applied_to(given[0], *map(values, inputs[1:]), fill_value=False)
    if name == "dot_general" and is_nan:
        return _in_product(node, *given)
    return None if is_nan else np.array(True)


def _selected(
    node: Node, given: list[np.ndarray], values: HostRun, is_nan: bool
) -> np.ndarray | None:
    which, *cases = node.inputs
    anywhere = reduce(np.logical_or, given)
    if not is_data(which):
        return None if is_nan else anywhere
    found = node.applied_to(values(which), *given[1:]) | given[0]
    # NumPyro puts -inf in the place of the density of an impossible value, which hides nothing.
    are_infinite = [np.isinf(values(x)) if is_data(x) else np.array(False) for x in cases]
    return found | (anywhere & node.applied_to(values(which), *are_infinite))


def _in_product(node: Node, left: np.ndarray, right: np.ndarray) -> np.ndarray | None:
    (left_summed, right_summed), (paired, _) = node.parameters["dimension_numbers"]
    if len(paired):
        return None
    return np.logical_or.outer(left.any(tuple(left_summed)), right.any(tuple(right_summed)))
