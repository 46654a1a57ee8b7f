"""What each step of an expression computes, which is what R computes.

Pickles hold these names, so no entry may ever change its meaning. A new meaning gets a new name.
"""

from __future__ import annotations

import ast
import functools
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ..._base.input import listing
from .splines import spline_basis

COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def as_numbers(x: Any) -> np.ndarray:
    """The values for arithmetic, in which booleans count as 0 and 1. Dates stay as they are."""
    if np.ma.isMaskedArray(x):
        return np.asarray(np.ma.filled(x.astype(float), np.nan))
    x = np.asarray(x)
    if _is_text(x):
        raise TypeError("it needs numbers")
    return x.astype(np.int64) if x.dtype == bool else x


def as_floats(x: Any) -> np.ndarray:
    x = as_numbers(x)
    if x.dtype.kind in "Mm":
        raise TypeError("it needs numbers")
    return x.astype(float)


def _is_text(x: np.ndarray) -> bool:
    return x.dtype.kind in "US" or (x.dtype == object and any(isinstance(v, str) for v in x.flat))


def _is_logical(x: Any) -> bool:
    return bool(np.asarray(x).dtype == bool)


def _arithmetic(function: Callable[..., Any], *values: Any) -> Any:
    return function(*map(as_numbers, values))


def _real(function: Callable[..., Any]) -> Callable[[Any], Any]:
    return lambda x: function(as_floats(x))


def _keeping_booleans(function: Callable[..., Any], *values: Any) -> Any:
    """A product, maximum or minimum. That of booleans is a boolean, and so makes a factor."""
    result = functools.reduce(function, map(as_numbers, values))
    return _logical(result) if all(map(_is_logical, values)) else result


def _divide(x: Any, y: Any) -> Any:
    x, y = as_numbers(x), as_numbers(y)
    return x / y if x.dtype.kind == "m" else as_floats(x) / as_floats(y)


def _division(function: Callable[..., Any], x: Any, y: Any) -> Any:
    """A quotient or remainder. With a zero among integers, NumPy would give 0 in place of NaN."""
    convert = as_numbers if as_numbers(y).all() else as_floats
    return function(convert(x), convert(y))


def _unknown(x: Any) -> np.ndarray:
    """Where a value is R's NA: a NaN among numbers, or masked among booleans."""
    return np.asarray(np.ma.getmaskarray(x) | (np.asarray(x) != np.asarray(x)))


def _with_unknown(truth: Any, is_unknown: Any) -> Any:
    if not np.any(is_unknown):
        return truth
    return np.ma.masked_array(truth, np.broadcast_to(is_unknown, np.shape(truth)))


def _logical(x: Any) -> Any:
    """As in R, a number is true unless it is zero."""
    numbers = as_floats(x)
    return _with_unknown(numbers != 0, np.isnan(numbers))


def _not(x: Any) -> Any:
    return ~_logical(x)


def _or(x: Any, y: Any) -> Any:
    """One side that is true decides, even where the other is unknown."""
    x, y = _logical(x), _logical(y)
    truth = np.ma.filled(x, False) | np.ma.filled(y, False)
    return _with_unknown(truth, ~truth & (_unknown(x) | _unknown(y)))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test = _logical(test)
    is_unknown = _unknown(test) | np.where(test, _unknown(yes), _unknown(no))
    return _with_unknown(np.where(test, yes, no), is_unknown)


def _as_text(x: np.ndarray) -> np.ndarray:
    """Numbers and booleans as R writes them, to be compared with text."""

    def write(value: Any) -> str:
        if isinstance(value, bool):
            return str(value).upper()
        return f"{value:.15g}" if isinstance(value, float) else str(value)

    return x if x.dtype.kind == "U" else np.vectorize(write, [object])(x.astype(object))


def _compare(symbol: str, x: Any, y: Any) -> Any:
    is_unknown = _unknown(x) | _unknown(y)
    sides = [np.asarray(x), np.asarray(y)]
    if any(side.dtype.kind == "M" for side in sides):
        sides = [side.astype("M8[us]") if _is_text(side) else side for side in sides]
    elif symbol in ("==", "!="):
        sides = list(map(_as_text, sides)) if any(map(_is_text, sides)) else sides
    elif all(map(_is_text, sides)):
        # This is a dictionary's order, in which case only breaks ties.
        texts = [side.astype(str) for side in sides]
        is_tied = np.char.lower(texts[0]) == np.char.lower(texts[1])
        sides = [np.where(is_tied, np.char.swapcase(t), np.char.lower(t)) for t in texts]
    return _with_unknown(COMPARISONS[symbol](*sides), is_unknown)


def _compare_ranks(x: Any, y: Any, *, symbol: str, levels: Sequence[Any]) -> Any:
    """Compare labels by their places among the levels of an ordered categorical."""
    places = {text: i for i, text in enumerate(_as_text(np.array(levels, object)))}

    def ranks(side: Any) -> np.ndarray:
        texts = _as_text(np.asarray(side))
        if others := sorted(set(texts.flat) - set(places)):
            raise ValueError(f"{listing(others, 3)} has no place in the order {listing(levels)}")
        return np.asarray(np.vectorize(places.get, [int])(texts))

    return COMPARISONS[symbol](ranks(x), ranks(y))


def flattened(values: Any) -> list[Any]:
    """The single values in a number, an array, or a list of those."""
    if isinstance(values, list | tuple):
        return [entry for part in values for entry in flattened(part)]
    return list(np.ravel(values))


def _is_among(x: Any, values: Any) -> Any:
    found = np.zeros(np.shape(x), bool)
    for value in set(flattened(values)):
        found |= np.ma.filled(_compare("==", x, value), False)
    return found


def _log(x: Any, base: Any = math.e) -> Any:
    """As in R, whole powers of 2 and of 10 have exact logs to those bases."""
    if np.ndim(base) == 0 and base in (2, 10):
        return (np.log2 if base == 2 else np.log10)(as_floats(x))
    return np.log(as_floats(x)) / np.log(as_floats(base))


def _round(x: Any, digits: Any = 0, decimals: Any = 0) -> Any:
    """R's rounding: the nearer of the two candidates, and the even one if they are equally near."""
    x, unit = as_floats(x), 10.0 ** np.floor(as_floats(digits) + decimals + 0.5)
    steps = np.floor(abs(x) * unit)
    down, up = steps / unit, np.ceil(abs(x) * unit) / unit
    below, above = abs(x) - down, up - abs(x)
    return np.sign(x) * np.where((below < above) | ((below == above) & (steps % 2 == 0)), down, up)


def _sequence(start: Any, to: Any, by: Any = None, length_out: Any = None) -> Any:
    if np.ndim(start) or np.ndim(to):
        raise ValueError("`:` and seq() count from one number to another. For a product write *")
    if length_out is None:
        by = np.copysign(1, to - start) if by is None else by
        length_out = np.floor(np.divide(to - start, by) + 1e-10) + 1
        to = start + by * (length_out - 1)
    if not 1 <= length_out <= 1e6:
        raise ValueError("a sequence has from 1 to 1,000,000 values")
    return np.linspace(start, to, int(length_out))


def _scaled(x: Any, *, center: Any, scale: Any) -> Any:
    return (as_floats(x) - center) / scale


def _polynomials(x: Any, *, centers: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Orthonormal polynomials, by their three-term recurrence. `norms` are the squared ones."""
    x = as_floats(x)
    columns = [np.zeros_like(x), np.ones_like(x)]
    for k, center in enumerate(centers):
        columns.append((x - center) * columns[-1] - norms[k] / norms[k - 1] * columns[-2])
    return np.asarray(np.column_stack(columns[2:]) / np.sqrt(norms[1:]))


def _from_numpy(name: str) -> Any:
    return functools.reduce(getattr, name.split("."), np)


def _call(function: Any, *args: Any, **options: Any) -> Any:
    """Call one of NumPy's functions or methods, which keeps NumPy's meaning."""
    args = tuple(map(_plain, args))
    if isinstance(function, np.ufunc):
        # NumPy would write its result into a further argument.
        if len(args) > function.nin:
            raise ValueError(
                f"np.{function.__name__} takes {function.nin}, but has {len(args)} arguments. "
                "pmax and pmin take any number, and log takes a base"
            )
        # NumPy would add booleans by `or`, and take their exp in 16 bits.
        if function in (np.add, np.subtract) or "e->e" in function.types:
            args = tuple(as_numbers(x) if _is_logical(x) else x for x in args)
    return function(*args, **options)


def _plain(x: Any) -> Any:
    """A value without our masks and our long integers, which NumPy's functions do not know."""
    if isinstance(x, np.ndarray) and x.dtype == object and all(type(v) is int for v in x.flat):
        return x.astype(float)
    return x.data if np.ma.isMaskedArray(x) else x


_SAME_IN_NUMPY = "log2 log10 log1p exp expm1 sqrt sin cos tan sinh cosh tanh floor ceil trunc sign"

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _real(getattr(np, name)) for name in _SAME_IN_NUMPY.split()},
    **{f"a{name}": _real(getattr(np, f"arc{name}")) for name in ("sin", "cos", "tan", "sinh")},
    **{name: partial(_call, getattr(np, name)) for name in ("mean", "median", "min", "max", "sum")},
    "sd": partial(_call, np.std, ddof=1),
    "I": lambda x: x,
    "abs": lambda x: x if _is_logical(x) else abs(as_numbers(x)),
    "as.numeric": lambda x: as_floats(x),
    "c": lambda *values: list(values),
    "ceiling": _real(np.ceil),
    "ifelse": _ifelse,
    "log": _log,
    "plogis": _real(expit),
    "pmax": partial(_keeping_booleans, np.maximum),
    "pmin": partial(_keeping_booleans, np.minimum),
    "qlogis": _real(logit),
    "round": _round,
    "seq": _sequence,
    "xor": lambda x, y: _compare("!=", _logical(x), _logical(y)),
}
"""Those that a formula calls by name. The summaries among them serve calls with an `axis`."""

OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    **{symbol: partial(_compare, symbol) for symbol in COMPARISONS},
    "+": partial(_arithmetic, np.add),
    "-": partial(_arithmetic, np.subtract),
    "@": partial(_arithmetic, np.matmul),
    "negative": partial(_arithmetic, np.negative),
    "*": partial(_keeping_booleans, np.multiply),
    "/": _divide,
    "^": lambda x, y: as_floats(x) ** as_floats(y),
    "%%": partial(_division, np.remainder),
    "%/%": partial(_division, np.floor_divide),
    "%in%": _is_among,
    "!": _not,
    "|": _or,
    "&": lambda x, y: _not(_or(_not(x), _not(y))),
    "list": lambda *values: list(values),
    "tuple": lambda *values: values,
    "slice": slice,
    "subscript": lambda x, *index: x[index if len(index) > 1 else index[0]],
    # These get a step's `detail` as their first argument.
    "literal": ast.literal_eval,
    "numpy constant": _from_numpy,
    "numpy": lambda name, /, *args, **options: _call(_from_numpy(name), *args, **options),
    "method": lambda name, x, /, *args, **options: getattr(_plain(x), name)(*args, **options),
    # These get what was learned from the fitted rows as their keywords.
    "constant": lambda *, value: value,
    "ranked comparison": _compare_ranks,
    "scaled": _scaled,
    "polynomials": _polynomials,
    "powers": lambda x, *, degree: as_floats(x)[:, None] ** np.arange(1, degree + 1),
    "spline": lambda x, **state: spline_basis(as_floats(x), **state),
}
