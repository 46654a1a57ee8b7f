"""Run the steps of an expression, and let them learn from the fitted rows.

No text is ever run as code. A step names an entry of `OPERATIONS`, or a column.
"""

from __future__ import annotations

import datetime
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._base.input import as_label_array, listing, normalized
from .frame import Column, CompleteRows
from .learning import NUMPY_SUMMARIES, SPLINES, SUMMARIES, TRANSFORMS, Learned
from .operations import FUNCTIONS, OPERATIONS, as_floats
from .sample import Sample

MOST_REPEATED = 10_000_000
"""A summary that has no weighted form is taken on the repeated rows, if they are no more."""


class Step(NamedTuple):
    """One call in an expression.

    Attributes:
        function: "column", an entry of `OPERATIONS`, or before fitting a summary or transform.
        inputs: the positions of the earlier steps whose values are its arguments.
        keywords: the names of the last of those arguments.
        detail: a column's name, a literal's text, or the name of something in NumPy.
    """

    function: str
    inputs: tuple[int, ...] = ()
    keywords: tuple[str, ...] = ()
    detail: str = ""


State: TypeAlias = dict[int, dict[str, Any]]
"""What steps have learned, by their positions."""


def run(steps: Sequence[Step], state: State, rows: CompleteRows) -> Any:
    """The value of the last step. Steps that it does not need are left out."""
    needed = {len(steps) - 1}
    for position in reversed(range(len(steps))):
        if position in needed:
            needed.update(steps[position].inputs)
    values: dict[int, Any] = {}
    for position in _releasing(steps, sorted(needed), values):
        values[position] = _apply(steps[position], values, state.get(position, {}), rows)
    return values[len(steps) - 1]


def _releasing(
    steps: Sequence[Step], positions: Sequence[int], values: dict[int, Any]
) -> Iterator[int]:
    """The positions in turn. A value is dropped after its last use, so a long sum stays small."""
    last_use = {each: position for position in positions for each in steps[position].inputs}
    for position in positions:
        yield position
        for each in set(steps[position].inputs):
            if last_use[each] == position:
                del values[each]


def _arguments(step: Step, values: dict[int, Any]) -> tuple[list[Any], dict[str, Any]]:
    """A step's arguments by position and by name. R's dots in those names become underscores."""
    given = [values[each] for each in step.inputs]
    count = len(given) - len(step.keywords)
    names = [name.replace(".", "_") for name in step.keywords]
    return given[:count], dict(zip(names, given[count:], strict=True))


def _apply(step: Step, values: dict[int, Any], learned: dict[str, Any], rows: CompleteRows) -> Any:
    if step.function == "column":
        return _values_of(rows.columns[step.detail])
    args, options = _arguments(step, values)
    if step.function in FUNCTIONS:
        _check_call(step.function, FUNCTIONS[step.function], args, options)
    detail = [step.detail] if step.detail else []
    return OPERATIONS[step.function](*detail, *args, **options, **learned)


def _values_of(column: Column) -> np.ndarray:
    """A column as floats, booleans, text or dates. Integers too long for floats stay exact."""
    if column.levels is None:
        is_long = column.values.dtype.kind != "f" and abs(column.values).max() > 2**53
        return column.values.astype(object if is_long else float)
    levels = [normalized(x) if isinstance(x, str) else x for x in column.levels]
    if all(isinstance(x, datetime.date) and not getattr(x, "tzinfo", None) for x in levels):
        return np.array(levels, "M8[us]")[column.values]
    if all(isinstance(x, datetime.timedelta) for x in levels):
        return np.array(levels, "m8[us]")[column.values]
    return np.asarray(as_label_array(levels)[column.values])


def _accepts(function: Callable[..., Any], args: Sequence[Any], options: dict[str, Any]) -> bool:
    try:
        inspect.signature(function).bind(*args, **options)
    except TypeError:
        return False
    return True


def _check_call(
    name: str, function: Callable[..., Any], args: Sequence[Any], options: dict[str, Any]
) -> None:
    if not _accepts(function, args, options):
        known = ", ".join(inspect.signature(function).parameters).replace("self", "x")
        known = known.replace("Boundary_", "Boundary.").replace("length_", "length.")
        raise ValueError(f"its arguments do not fit {name}({known})")


def learn(
    steps: Sequence[Step], rows: CompleteRows, weights: np.ndarray, lacks_margin: bool
) -> tuple[list[Step], State]:
    """The steps that give any row what these give the fitted rows, and what those have learned.

    `lacks_margin` says that nothing else in the model spans the constant that the term multiplies.
    """
    return _Learner(steps, rows, weights).learn(lacks_margin)


def outermost(steps: Sequence[Step], position: int = -1) -> Step:
    """The step at a position, or the one inside it if it is just I()."""
    step = steps[position]
    return outermost(steps, step.inputs[0]) if step.function == "I" and step.inputs else step


def minds_margin(steps: Sequence[Step]) -> bool:
    """Whether `lacks_margin` can make a difference to an expression."""
    step = outermost(steps)
    if step.function in ("cr", "cc"):
        return "constraints" not in step.keywords and len(step.inputs) - len(step.keywords) < 6
    return step.function in ("*", "abs", "pmax", "pmin")


class _Learner:
    """Goes through the steps once, and replaces each that reads more than its own row."""

    def __init__(self, steps: Sequence[Step], rows: CompleteRows, weights: np.ndarray) -> None:
        self._steps, self._rows, self._weights = list(steps), rows, weights
        self._state: State = {}
        self._values: dict[int, Any] = {}
        # The steps that depend on the rows, each with the weights of its entries if it has such.
        self._counts: dict[int, np.ndarray | None] = {}

    def learn(self, lacks_margin: bool) -> tuple[list[Step], State]:
        written = list(self._steps)
        for position in _releasing(written, range(len(written)), self._values):
            step = written[position]
            if step.function in TRANSFORMS:
                is_whole = lacks_margin and step == outermost(written)
                self._replace(position, step.inputs[:1], self._transform(step, is_whole))
            elif (value := self._weighted_summary(step)) is not None:
                self._replace(position, (), ("constant", {"value": value}))
            elif step.function in ("<", "<=", ">", ">=") and (levels := self._order(step)):
                options = {"symbol": step.function, "levels": levels}
                self._replace(position, step.inputs, ("ranked comparison", options))
            elif step.function == "%in%" and step.inputs[1] in self._counts:
                raise ValueError("%in% takes fixed values on its right. Compare columns with ==")
            self._compute(position)
        # Booleans make a factor, which spans more than R's numbers unless its margin is there.
        if lacks_margin and np.asarray(self._values[len(written) - 1]).dtype == bool:
            self._steps.append(Step("as.numeric", inputs=(len(written) - 1,)))
        return self._steps, self._state

    def _replace(self, position: int, inputs: tuple[int, ...], learned: Learned) -> None:
        function, self._state[position] = learned
        self._steps[position] = Step(function, inputs=inputs)

    def _compute(self, position: int) -> None:
        """Find a step's value, and keep it as a constant if it turns out to be a summary."""
        step, size = self._steps[position], len(self._rows)
        value = _apply(step, self._values, self._state.get(position, {}), self._rows)
        reads_rows = step.function == "column" or any(i in self._counts for i in step.inputs)
        is_call = step.function in ("numpy", "method", *SUMMARIES)
        is_array = isinstance(value, np.ndarray | np.generic | int | float)
        if is_call and is_array and size not in np.shape(value):
            if reads_rows and (self._weights != 1).any():
                value = run(self._steps[: position + 1], self._state, self._repeated(step))
            self._replace(position, (), ("constant", {"value": value}))
        elif reads_rows:
            self._counts[position] = self._counts_of(step, value)
        self._values[position] = value

    def _counts_of(self, step: Step, value: Any) -> np.ndarray | None:
        if not isinstance(value, np.ndarray):
            return None
        if step.function == "subscript" and len(step.inputs) == 2:
            counts, chosen = self._counts.get(step.inputs[0]), self._values[step.inputs[1]]
            if counts is not None and np.asarray(chosen).dtype == bool and np.ndim(chosen) == 1:
                return np.asarray(counts[chosen])
        return self._weights if value.shape[:1] == self._weights.shape else None

    def _repeated(self, step: Step) -> CompleteRows:
        if (self._weights % 1).any() or self._weights.sum() > max(MOST_REPEATED, len(self._rows)):
            raise ValueError(
                f"{step.detail or step.function}() can be weighted here only by repeating the "
                f"rows, which needs whole `weights` that sum to at most {MOST_REPEATED:,}"
            )
        return self._rows.take(np.repeat(np.arange(len(self._rows)), self._weights.astype(int)))

    def _sample(self, position: int) -> Sample:
        """A step's values with their weights. Those that are no rows count once each."""
        values, counts = as_floats(self._values[position]), self._counts.get(position)
        if counts is None:
            if position in self._counts and (self._weights != 1).any():
                raise ValueError("these values are not one for each row, so they have no weights")
            values = np.atleast_1d(values)
            counts = np.ones(len(values))
        if not counts.any():
            raise ValueError("it summarizes no rows")
        return Sample(values=values[counts > 0], weights=counts[counts > 0])

    def _weighted_summary(self, step: Step) -> Any:
        """The value of a summary of one column of numbers, or None if the step is none."""
        is_numpy = step.function in ("numpy", "method")
        function = NUMPY_SUMMARIES.get(step.detail) if is_numpy else SUMMARIES.get(step.function)
        if function is None:
            return None
        args, options = _arguments(step, self._values)
        if is_numpy or step.function in FUNCTIONS:
            is_column = bool(args) and self._counts.get(step.inputs[0]) is not None
            is_plain = is_column and args[0].ndim == 1 and args[0].dtype.kind in "biuf"
            if not is_plain or not _accepts(function, args, options):
                return None
        _check_call(step.function, function, args, options)
        return function(self._column_sample(step, args), *args[1:], **options)

    def _column_sample(self, step: Step, args: Sequence[Any]) -> Sample:
        if not args:
            raise ValueError(f"{step.function}() takes a column first, without a name")
        sample = self._sample(step.inputs[0])
        if sample.values.ndim > 1 and step.function not in ("center", "scale"):
            raise ValueError(f"{step.function}() takes one column, but got several")
        return sample

    def _transform(self, step: Step, is_whole: bool) -> Learned:
        """What a transform learns. With `is_whole`, `cr` and `cc` keep the constant."""
        function = TRANSFORMS[step.function]
        args, options = _arguments(step, self._values)
        _check_call(step.function, function, args, options)
        sample = self._column_sample(step, args)
        # The other rows stay as they are, so that the error about them can name them.
        is_finite = np.isfinite(sample.values).reshape(len(sample.values), -1).all(1)
        if not is_finite.any():
            raise ValueError(f"what {step.function}() gets is not finite in any row")
        sample = Sample(values=sample.values[is_finite], weights=sample.weights[is_finite])
        options |= {"constraints": None} if is_whole else {}
        learned = function(sample, *args[1:], **options)
        if step.function not in SPLINES:
            return learned
        if learned.get("quiet_range"):
            # A row of weight zero sets no end, and gets no warning for lying beyond one.
            unused = as_floats(args[0])[self._weights == 0] if not self._weights.all() else []
            reach = np.r_[learned["quiet_range"], unused]
            learned["quiet_range"] = float(np.nanmin(reach)), float(np.nanmax(reach))
        return "spline", learned

    def _order(self, step: Step) -> list[Any] | None:
        """The declared order by which a comparison goes, if that of the values does not serve."""
        sides = (outermost(self._steps, each) for each in step.inputs)
        columns = {x.detail: self._rows.columns[x.detail] for x in sides if x.function == "column"}
        orders = []
        for name, column in columns.items():
            levels: list[Any] = [
                normalized(x) if isinstance(x, str) else x for x in column.levels or ()
            ]
            is_text = any(isinstance(level, str) for level in levels)
            if column.is_declared and is_text and not column.is_ordered:
                raise ValueError(
                    f"{name!r} is a categorical without an order. Make it an ordered one, or name "
                    f"the levels, as in %in% c({listing(levels[:2])})"
                )
            is_rising = not is_text and levels == sorted(levels)
            if column.is_ordered and not (is_rising and isinstance(levels[0], _SELF_ORDERED)):
                orders.append([x if isinstance(x, int | float) else str(x) for x in levels])
        if len(orders) == 2 and orders[0] != orders[1]:
            raise ValueError(f"{listing(list(columns))} have different levels, so no one order")
        return orders[0] if orders else None


_SELF_ORDERED = int, float, datetime.date, datetime.timedelta
