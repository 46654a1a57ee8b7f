"""Read the design of a linear predictor from a traced program.

A long array that is affine in some short ones, with constant slopes, is a known part plus a sum of
columns. The short arrays may follow the latents in any way.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax

from .flow import Node, ancestors
from .host import HostRun
from .indexing import MANY_ROWS
from .linearity import one_number
from .numpy_rules import greatest_starts
from .primitives import Pattern

SHORT = 2**13
"""An array with no more entries than this is taken as it is, for a vector of coefficients."""

MOST_SUMMED = 1000
"""A sum over a longer axis is not taken apart into a column for each entry."""

ONE = np.ones((), np.float32)


class DesignColumn(NamedTuple):
    """For each row, `values` times the entry of `source` at `places`, and times all the `gains`.

    `places` and `values` broadcast to the rows, and `places` counts through the flat source.
    """

    source: Node
    gains: tuple[Node, ...]
    places: np.ndarray
    values: np.ndarray


class AffineForm(NamedTuple):
    """An array as `known`, which broadcasts to it, plus the sum of some columns."""

    known: np.ndarray
    columns: list[DesignColumn]

    def times(self, factor: np.ndarray) -> AffineForm:
        """The form of the array times a constant."""
        columns = [
            x._replace(values=factor if x.values is ONE else x.values * factor)
            for x in self.columns
        ]
        return AffineForm(self.known * factor if self.known.any() else self.known, columns)

    def moved(self, move: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> AffineForm:
        """The form after a step that only moves the entries of an array of this shape."""

        def each(x: np.ndarray) -> np.ndarray:
            return move(np.broadcast_to(x, shape)) if x.ndim else x

        columns = [x._replace(places=each(x.places), values=each(x.values)) for x in self.columns]
        return AffineForm(each(self.known), columns)


def _sum_of(forms: list[AffineForm]) -> AffineForm:
    known = sum((form.known for form in forms if form.known.any()), np.zeros(()))
    return AffineForm(np.asarray(known), [x for form in forms for x in form.columns])


def affine_form(node: Node, host: HostRun) -> AffineForm:
    """The form of a node, whose constants `host` computes. Any other step ends in a source."""
    if not node.sources:
        return AffineForm(np.asarray(host(node)), [])
    is_known = node.primitive.rule is not None and all(
        x.aval.dtype == node.aval.dtype for x in node.inputs if x.sources
    )
    found = _through_step(node, host) if is_known and node.aval.size > SHORT else None
    if found is not None:
        return found
    size = node.aval.size
    places = np.arange(size, dtype=np.int32).reshape(node.shape if size > 1 else ())
    return AffineForm(np.zeros(()), [DesignColumn(node, gains=(), places=places, values=ONE)])


def long_linear_nodes(total: Node) -> list[Node]:
    """The long arrays on the way to `total` that may be affine in far shorter ones."""
    varying = [x for x in ancestors([total]) if x.sources and x.kind == "f"]
    linear: set[Node] = set()
    for node in varying:
        given = [x for x in node.inputs if x.sources]
        is_linear = node.is_linear or (node.name == "mul" and any(map(one_number, given)))
        if is_linear and all(x in linear or 2 * x.aval.size <= node.aval.size for x in given):
            linear.add(node)
    return [x for x in varying if x in linear and x.aval.size > MANY_ROWS]


def _through_step(node: Node, host: HostRun) -> AffineForm | None:
    name, operands = node.name, node.inputs
    if name in ("add", "add_any", "convert_element_type", "copy"):
        return _sum_of([affine_form(x, host) for x in operands])
    if name in ("sub", "neg"):
        *added, taken = (affine_form(x, host) for x in operands)
        return _sum_of([*added, taken.times(-ONE)])
    if name == "mul":
        return _product(*operands, host=host) or _product(*operands[::-1], host=host)
    if name == "dot_general":
        return _matrix_product(node, host)
    first, *others = operands
    if any(x.sources for x in others):
        return None
    if name == "div":
        return affine_form(first, host).times(np.asarray(1 / host(others[0]).astype(float)))
    if name == "reduce_sum":
        return _short_sum(node, host)
    if node.primitive.pattern is Pattern.REARRANGING and not others:
        return affine_form(first, host).moved(node.applied_to, first.shape)
    if name == "gather":
        starts = host(others[0])
        if starts.min() >= 0 and (starts <= greatest_starts(node.parameters, first.shape)).all():
            mode = lax.GatherScatterMode.CLIP
            form = affine_form(first, host)
            return form.moved(lambda x: node.applied_to(x, starts, mode=mode), first.shape)
    return None


def _product(long: Node, factor: Node, *, host: HostRun) -> AffineForm | None:
    """The form of a product with a constant, or with one varying number, as in tau * z[codes]."""
    if not factor.sources:
        return affine_form(long, host).times(np.asarray(host(factor)))
    if (gain := one_number(factor)) is None or not long.sources:
        return None
    form = affine_form(long, host)
    columns = [x._replace(gains=(*x.gains, gain)) for x in form.columns]
    if form.known.any():
        columns.append(DesignColumn(gain, (), places=np.zeros((), np.int32), values=form.known))
    return AffineForm(np.zeros(()), columns)


def _matrix_product(node: Node, host: HostRun) -> AffineForm | None:
    """The form of a constant matrix times a vector of coefficients."""
    summed, paired = node.parameters["dimension_numbers"]
    side = 0 if node.inputs[0].sources else 1
    vector, matrix = node.inputs[side], node.inputs[1 - side]
    if matrix.sources or paired[0] or len(summed[0]) != 1:
        return None
    if vector.aval.size != vector.shape[summed[side][0]]:
        return None
    rows = np.moveaxis(np.asarray(host(matrix)), summed[1 - side][0], 0)
    columns = [
        DesignColumn(vector, (), places=np.array(j, np.int32), values=row.reshape(node.shape))
        for j, row in enumerate(rows)
    ]
    return AffineForm(np.zeros(()), columns)


def _short_sum(node: Node, host: HostRun) -> AffineForm | None:
    (operand,), axes = node.inputs, tuple(node.parameters["axes"])
    shape = tuple(operand.shape[axis] for axis in axes)
    if math.prod(shape) > MOST_SUMMED:
        return None
    form = affine_form(operand, host)

    def entries_at(index: tuple[int, ...]) -> AffineForm:
        return form.moved(lambda x: np.moveaxis(x, axes, range(len(axes)))[index], operand.shape)

    return _sum_of([*map(entries_at, np.ndindex(shape))])
