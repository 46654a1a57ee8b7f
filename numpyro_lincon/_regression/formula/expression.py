"""Python code over columns, such as `log(x)`, that gives new rows what it gave the fitted ones.

Each column stands in the code under a name of our own making, so no name or label is ever run.
"""

from __future__ import annotations

import ast
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..._base.input import listing
from .frame import Column, CompleteRows, any_by_row, nearest, read_column, unknown_column
from .tokens import Token, error_at, written

_WORDS = {word: word for word in ("True", "False", "None", "in", "not", "and", "or", "if", "else")}
_WORDS |= {"TRUE": "True", "FALSE": "False", "pi": "np.pi"}

ROWS_TRIED = 50
"""This many rows are worked out again on their own, to see whether each depends on the others."""


def formulaic() -> Any:
    try:
        import formulaic
    except ImportError as error:
        raise ImportError(
            'Formulas need formulaic: pip install "numpyro-lincon[formula]".'
        ) from error
    return formulaic


@cache
def _functions() -> dict[str, Any]:
    """What a formula may call, besides anything in `np`."""
    transforms = formulaic().transforms
    known = {name: transforms.TRANSFORMS[name] for name in ("center", "scale", "poly", "I")}
    plain = "log log2 log10 log1p exp expm1 sqrt abs sin cos tan tanh floor ceil round sign"
    known |= {name: getattr(np, name) for name in f"{plain} mean median min max sum".split()}
    known |= {"np": np, "sd": partial(np.std, ddof=1), "ifelse": np.where, "c": lambda *x: list(x)}
    known |= {"pmin": np.minimum, "pmax": np.maximum}

    def bs(x: np.ndarray, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        if _state and "extrapolation" not in options:
            _warn_if_outside(x, _state["lower_bound"], _state["upper_bound"])
        options = {"extrapolation": "extend", **options}
        return transforms.basis_spline(x, *args, _state=_state, **options)

    def centred(spline: Any) -> Any:
        # Without the constraint, these bases would repeat the intercept.
        def call(x: np.ndarray, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
            return spline(x, *args, _state=_state, **{"constraints": "center", **options})

        return transforms.stateful_transform(call)

    natural, cyclic = centred(transforms.TRANSFORMS["cr"]), centred(transforms.TRANSFORMS["cc"])
    return known | {
        "bs": transforms.stateful_transform(bs),
        "cr": natural,
        "ns": natural,
        "cc": cyclic,
    }


def _warn_if_outside(x: np.ndarray, lower: float, upper: float) -> None:
    outside = int(np.sum((x < lower) | (x > upper)))
    if outside:
        warnings.warn(
            f"{outside:,} rows are outside the range {lower:g} to {upper:g} on which bs() was "
            'fitted, where its end polynomials go on. Write bs(..., extrapolation="extend") to '
            'accept that or "clip" to hold the end values, or use cr(), which goes on in a line.',
            stacklevel=2,
        )


class Spline(NamedTuple):
    """The basis that a spline's call made.

    Attributes:
        function: "bs", "ns", "cr" or "cc".
        abscissae: for `bs`, Greville's, of the whole basis. As coefficients they give the line x.
        drops_first: whether the first column of the whole basis is left out.
    """

    function: str
    abscissae: np.ndarray | None = None
    drops_first: bool = False


@dataclass(frozen=True)
class Expression:
    """Two are equal if they compute the same, however they were spaced.

    Attributes:
        label: as it was written.
        code: Python, in which `c0`, `c1`, ... stand for the `columns`.
        constants: the values of summaries such as `x.mean()` on the fitted rows.
        state: what formulaic's transforms learned from the fitted rows, such as a spline's knots.
    """

    label: str = field(compare=False)
    source: str
    columns: tuple[str, ...]
    code: str = field(default="c0", compare=False)
    constants: dict[str, Any] = field(default_factory=dict, compare=False)
    state: dict[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(label=name, source="c0", columns=(name,))

    @property
    def is_column(self) -> bool:
        return self.source == "c0"

    @property
    def spline(self) -> Spline | None:
        """What basis this is, if it is one call of a spline."""
        call = ast.parse(self.code, mode="eval").body
        name = getattr(getattr(call, "func", None), "id", "")
        if name != "bs":
            return Spline(function=name) if name in ("ns", "cr", "cc") else None
        state = self.state[max(self.state, key=len)]
        knots = np.array(state["knots"])
        degree = int(np.sum(knots == knots[0])) - 1
        windows = np.lib.stride_tricks.sliding_window_view(knots[1:-1], max(degree, 1))
        drops_first = "include_intercept=True" not in self.code
        return Spline(function=name, abscissae=windows.mean(1), drops_first=drops_first)

    def fitted(
        self, rows: CompleteRows, by_row: bool = True, weights: np.ndarray | None = None
    ) -> Expression:
        """A copy that has learned from these rows. With `by_row`, each row must stand alone."""
        if self.is_column or self.state or self.constants:
            return self
        for name in self.columns:
            Expression.of_column(name).evaluate(rows)  # One infinity would spoil every summary.
        freezer = _Freezer(self, rows)
        code = ast.unparse(freezer.visit(ast.parse(self.code, mode="eval")))
        fitted = replace(self, code=code, constants=freezer.constants, state={})
        whole = fitted.array(rows)
        if by_row and len(rows) > 2:
            some = np.linspace(len(rows) - 1, 1, min(len(rows) // 2, ROWS_TRIED)).astype(int)
            if not _agree(fitted.array(rows.take(some)), whole[some]):
                raise ValueError(
                    f"The value of {self.label} in a row depends on the other rows, so it could "
                    "not be worked out for new ones. Compute it first, as a column of `data`."
                )
        return fitted

    def run(self, code: str, rows: CompleteRows) -> Any:
        """The value of all or part of the code."""
        names = {f"c{i}": rows.columns[name].decoded() for i, name in enumerate(self.columns)}
        scope = {**_functions(), **self.constants, **names}
        evaluate = formulaic().utils.stateful_transforms.stateful_eval
        try:
            with np.errstate(all="ignore"):
                value = evaluate(code, scope, None, self.state, None)
        except Warning:
            raise
        except Exception as error:
            raise ValueError(self._failure(rows, error)) from error
        return getattr(value, "__wrapped__", value)

    def _failure(self, rows: CompleteRows, error: Exception) -> str:
        for name in self.columns:
            column = rows.columns[name]
            if column.levels and not isinstance(column.levels[0], bool):
                return (
                    f"Cannot work out {self.label}: column {name!r} holds labels or text, such as "
                    f"{listing(column.levels, 3)}. Convert it to numbers. ({error!s:.200})"
                )
        return (
            f"Cannot work out {self.label}: {error!s:.300}. Correct the call, or compute it "
            "first as a column of `data`."
        )

    def array(self, rows: CompleteRows) -> np.ndarray:
        """One value, or one row of values, for each row."""
        value = self.run(self.code, rows)
        if isinstance(value, Mapping):
            value = np.column_stack(
                [x for key, x in value.items() if not str(key).startswith("__")]
            )
        value = np.asarray(value)
        if value.shape[:1] != (len(rows),) or value.ndim > 2 or not value.size:
            raise ValueError(
                f"{self.label} has shape {value.shape}, but there are {len(rows):,} rows. Write "
                "something that has a value for each row."
            )
        return value

    def evaluate(self, rows: CompleteRows) -> Column:
        """The result as a column, whose values have a second axis if it is a basis."""
        if self.is_column:
            column = rows.columns[self.columns[0]]
        elif (value := self.array(rows)).ndim == 2 and value.dtype.kind in "biuf":
            column = Column(value.astype(float))
        else:
            column = read_column(self.label, value)
        is_bad = column.missing if column.levels else ~np.isfinite(column.values)
        if is_bad.any():
            raise ValueError(self._not_finite(rows, any_by_row(is_bad)))
        return column

    def _not_finite(self, rows: CompleteRows, is_bad: np.ndarray) -> str:
        if self.is_column:
            return (
                f"Column {self.label!r} is infinite in {rows.count(is_bad)}. Correct or drop them."
            )
        first = rows.take(np.flatnonzero(is_bad)[:1]).columns
        found = ", ".join(f"{name} = {first[name].decoded()[0]}" for name in self.columns)
        remedy = "Correct or drop those rows, or change the expression"
        if "log" in self.code:
            remedy += ": a log needs numbers above zero, and log1p(x) allows zeros"
        return f"{self.label} is not finite in {rows.count(is_bad)}, first where {found}. {remedy}."


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape or "f" not in (first.dtype.kind, second.dtype.kind):
        return np.array_equal(first, second)
    size = np.max(abs(second), where=np.isfinite(second), initial=0)
    return np.allclose(first, second, rtol=0, atol=1e-9 * size, equal_nan=True)


class _Freezer(ast.NodeTransformer):
    """Replaces each call that summarizes the rows, such as `x.mean()`, by its value."""

    def __init__(self, expression: Expression, rows: CompleteRows) -> None:
        self.constants: dict[str, Any] = {}
        self._trial, self._rows = replace(expression, constants=self.constants, state={}), rows

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        value = self._trial.run(ast.unparse(node), self._rows)
        is_numeric = isinstance(value, np.ndarray | np.generic | int | float)
        if not is_numeric or np.shape(value)[:1] == (len(self._rows),):
            return node
        name = f"k{len(self.constants)}"
        self.constants[name] = value
        return ast.Name(name, ast.Load())


def read_expression(tokens: Sequence[Token], names: Collection[str]) -> Expression:
    """`names` are those of the data's columns. As in R, `^` is a power."""
    columns: dict[str, str] = {}

    def stand_in(name: str) -> str:
        if name not in names:
            raise unknown_column(name, list(names))
        return columns.setdefault(name, f"c{len(columns)}")

    def function(token: Token) -> str:
        owner, _, method = token.text.rpartition(".")
        if token.text in _functions() or token.text.startswith(("np.", ".")):
            return token.text
        if owner in names:
            return f"{stand_in(owner)}.{method}"
        raise error_at(
            token,
            f"there is no function {token.text!r} to call here.{nearest(token.text, _functions())} "
            "Use one from NumPy, as in np.arcsinh(x), or compute it first as a column of `data`.",
        )

    def translate(token: Token, following: Token) -> str:
        if token.kind == "quoted":
            return stand_in(token.text)
        if token.kind != "word":
            return "**" if token.is_symbol("^") else token.text
        if following.is_symbol("="):
            return token.text
        if token.text in _WORDS and token.text not in names:
            return _WORDS[token.text]
        if following.is_symbol("("):
            return function(token)
        is_numpy = token.text.startswith("np.") and token.text not in names
        return token.text if is_numpy else stand_in(token.text)

    pieces = list(map(translate, tokens, [*tokens[1:], tokens[-1]]))
    try:
        with warnings.catch_warnings(action="ignore"):
            code = ast.unparse(ast.parse(" ".join(pieces), mode="eval"))
    except (SyntaxError, ValueError) as error:
        ends = np.cumsum([len(piece) + 1 for piece in pieces])
        place = np.searchsorted(ends, getattr(error, "offset", None) or ends[-1])
        problem = f"{written(tokens)} is not a Python expression. Correct it."
        raise error_at(tokens[min(int(place), len(tokens) - 1)], problem) from None
    if not columns:
        raise error_at(tokens[0], f"{written(tokens)} uses no column of `data`. Name one.")
    return Expression(label=written(tokens), source=code, code=code, columns=tuple(columns))
