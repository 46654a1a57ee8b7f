"""Find data that 32 bits cannot hold, by following a model's arithmetic in both 32 and 64."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._base.input import column_array, is_column, not_numbers
from ..._base.tracing import Flow, HostRun, Node, ancestors, as_declared, cast
from .survey import Survey, where_data_enter

Numbers: TypeAlias = Counter[float]
"""How often each single number is written into a program."""

LARGE, NARROW = 2**20, 1e-3
"""Data are looked at closely if they are larger than this, or span less than this share of their
size. Float32 keeps four digits of the variation of all others."""

NOTICEABLE = 0.01
"""Rounding counts once it is this share of a column's sd."""

LEAST_SPREAD, GRID_SPREAD = 1e-14, 1e-10
"""A column whose sd is under the first share of its size is constant but for rounding. The steps of
an even grid reach the second, but they take few values, and are not as large as time stamps."""

GRID_VALUES = 10
"""Up to this many values, or one for every two rows, count as few."""

GREATEST_SHARE = 1e6
"""Float32 rounds 5e8 times as much as float64. A column whose error is this many times its size is
a zero that both have missed."""

LEAST_ROWS, MOST_ENTRIES = 3, 100_000
"""Two numbers may be close by chance, and a sample of a large array tells as much as all of it."""

_FLOAT64, _INT32 = np.finfo(np.float64), np.iinfo(np.int32)
_LIMITS = _FLOAT64.tiny, _FLOAT64.max, 1 - _FLOAT64.eps, 1 - _FLOAT64.epsneg


class Loss(NamedTuple):
    """What would become of the data. `share` is the error over the sd, or inf if integers wrap."""

    share: float
    reason: str


def _exact(node: Node, value: np.ndarray) -> np.ndarray:
    return cast(value, np.int64 if node.aval.dtype == np.int32 else node.aval.dtype)


def _in_32_bits(node: Node, value: np.ndarray) -> np.ndarray:
    value = as_declared(node, value)
    if value.dtype.itemsize < 8:
        return value
    rounded = value.astype(f"{node.kind}4").astype(value.dtype)
    if node.kind == "f" and (node.call or not node.shape):
        # Libraries clip at the limits of the precision in force, whichever that is.
        return np.where(np.isin(abs(value), _LIMITS), value, rounded)
    return rounded


class Rounding:
    """Compares what the data bring into a traced model with what they would in exact arithmetic.

    Args:
        in_32_bits: whether to round every step to 32 bits. Otherwise only the integers that are
            traced as int32 can come to harm.
    """

    def __init__(self, survey: Survey, in_32_bits: bool) -> None:
        self._survey, self._store = survey, _in_32_bits if in_32_bits else as_declared
        nodes = ancestors(survey.parts)
        self._entering = where_data_enter(nodes, survey.parts)
        if not in_32_bits:
            can_wrap = ("add", "sub", "mul", "square", "integer_pow", "pow", "cumsum", "reduce_sum")
            exposed = {x for x in nodes if x.kind == "i" and x.name in can_wrap}
            for node in nodes:
                exposed.update([] if exposed.isdisjoint(node.inputs) else [node])
            self._entering = [node for node in self._entering if node in exposed]

    def loss(self, row: list[np.ndarray], data: Mapping[str, Any]) -> Loss | None:
        """The worst that happens to one data set, if it is noticeable."""
        inputs = self._survey.inputs(row)
        exact, actual = HostRun(inputs, _exact), HostRun(inputs, self._store)
        worst = None
        for node in self._entering:
            if np.array_equal(exact(node), actual(node), equal_nan=True):
                continue
            origins = ancestors([node])
            for x in filter(_can_be_data, origins):
                size = _greatest(exact(x)) if x.kind in "iu" else 0
                if size > _INT32.max and (exact(x) != actual(x)).any():
                    reason = f"has integers up to {size:.3g}, which overflow int32"
                    return Loss(np.inf, f"{_holder([x], exact, data)} {reason}")
            with np.errstate(all="ignore"):
                share = _error_share(exact(node), actual(node))
            if share > (worst.share if worst else NOTICEABLE):
                reason = f"{_holder(origins, exact, data)} loses its digits in float32"
                worst = Loss(share, f"{reason}, by {min(share, 1):.0%} of its spread")
        return worst

    def loss_in_single_number(self, narrow: Numbers) -> Loss | None:
        """An integer that wraps, such as a column's sum, given the numbers of a trace in 32 bits.

        JAX turns it into a float as it traces, so no one trace tells it from a float.
        """
        wide = single_numbers(self._survey.flow)
        new = narrow - wide
        for x in wide:
            is_large = _INT32.max < abs(x) < 2**63 and x.is_integer()
            if is_large and float(np.float32(np.int64(x).astype(np.int32))) in new:
                return Loss(np.inf, f"the model uses the integer {x:.0f}, which overflows int32")
        return None


def _can_be_data(node: Node) -> bool:
    """Whether a node may hold data. A single unsigned number is a random generator's mask."""
    return node.kind != "u" or bool(node.shape)


def _greatest(x: np.ndarray) -> float:
    return float(abs(x.astype(float)).max(initial=0))


def _error_share(exact: np.ndarray, actual: np.ndarray) -> float:
    """The greatest error of any column, as a share of its sd."""
    if exact.dtype.kind == "f" and (np.isfinite(exact) & np.isinf(actual)).any():
        return 1.0
    exact, actual = np.squeeze(exact), np.squeeze(actual)
    if not exact.ndim or len(exact) < LEAST_ROWS:
        return 0.0
    stride = max(1, min(exact.size // MOST_ENTRIES, len(exact) // 100))
    exact, actual = exact[::stride].astype(float), actual[::stride].astype(float)
    is_finite = np.isfinite(exact) & np.isfinite(actual)
    count = is_finite.sum(0)

    def mean(x: np.ndarray) -> np.ndarray:
        return x.sum(0, where=is_finite) / count

    centre = mean(exact)
    sd = np.sqrt(mean((exact - centre) ** 2))
    error = np.sqrt(mean((exact - actual) ** 2))
    varies = sd > GRID_SPREAD * abs(centre)
    if (is_close := ~varies & (sd > LEAST_SPREAD * abs(centre))).any():
        distinct = 1 + (np.diff(np.sort(exact, 0), axis=0) > 0).sum(0)
        is_grid = (abs(centre) < LARGE) & (distinct <= np.maximum(GRID_VALUES, count / 2))
        varies |= is_close & ~is_grid
    # A column in the far tail of a kernel or a basis may vanish beside the others without harm.
    is_seen = abs(exact).max(0, initial=0, where=is_finite) > 1e-30 * _greatest(exact[is_finite])
    is_zero = error >= GREATEST_SHARE * np.hypot(sd, centre)
    counts = is_seen & (count >= LEAST_ROWS) & varies & ~is_zero
    return float(np.max(error / sd, initial=0, where=counts))


def _holder(nodes: list[Node], exact: HostRun, data: Mapping[str, Any]) -> str:
    """The argument that one of the nodes is, or else a description."""
    leaves = [exact(x) for x in nodes if x.call is None and x.shape]
    for leaf in sorted(leaves, key=_greatest, reverse=True)[:1]:
        for name, x in data.items():
            is_like = np.size(x) == leaf.size and not not_numbers(x)
            if is_like and np.array_equal(np.ravel(x).astype(float), leaf.ravel(), equal_nan=True):
                return f"`{name}`"
    return "an array that the model computes or closes over"


def _constants(flow: Flow) -> Iterator[Node]:
    taken = [*(x for call in flow.calls for x in call.inputs), *flow.outputs]
    for node in dict.fromkeys(taken):
        if node.name == "constant" and node.kind in "iuf" and node.has_rules and _can_be_data(node):
            yield node
    for call in flow.calls:
        for body in call.bodies:
            yield from _constants(body)


def single_numbers(flow: Flow) -> Numbers:
    return Counter(float(x.constant) for x in _constants(flow) if not x.shape)


def is_at_risk(flow: Flow, data: Iterable[Any]) -> bool:
    """Whether a trace in 32 bits, or its data, show enough of a loss to justify a trace in 64.

    An integer that has wrapped may be anywhere in its range, and so is nearly always large, and
    neither a round number such as 1e9 nor a mask of high bits, such as special functions use.
    """
    large = (x for x in single_numbers(flow) if LARGE < abs(x) < _INT32.max - 1)
    if any(x % LARGE and x != float(f"{x:.2g}") for x in large):
        return True
    traced = (x.constant for x in _constants(flow) if x.shape)
    given = (column_array(x) if is_column(x) else x for x in data if not not_numbers(x))
    with np.errstate(all="ignore"):
        return any(_is_extreme(np.asarray(x)) for x in itertools.chain(traced, given))


def _is_extreme(x: np.ndarray) -> bool:
    if x.dtype.kind not in "iuf" or not x.size:
        return False
    columns = x.reshape(len(x), -1) if x.ndim else x.reshape(1, 1)
    columns = np.where(np.isinf(columns), np.nan, columns) if np.isinf(x).any() else columns
    low, high = np.fmin.reduce(columns).astype(float), np.fmax.reduce(columns).astype(float)
    size = np.fmax(abs(low), abs(high))
    is_narrow = (high > low) & (high - low < NARROW * size)
    greatest = np.fmax.reduce(size)
    return bool(is_narrow.any() or greatest > LARGE or 0 < greatest < np.finfo(np.float32).tiny)


def large_integers(data: Mapping[str, Any]) -> Loss | None:
    """What can still be seen of a model that cannot be traced in 64 bits."""
    for name, x in data.items():
        array = np.asarray(x)
        if array.dtype.kind == "i" and (array != array.astype(np.int32)).any():
            return Loss(np.inf, f"`{name}` has integers that overflow int32")
    return None
