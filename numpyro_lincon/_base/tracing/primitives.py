"""The one table of what we know of JAX's operations. Of any other, nothing is assumed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
from scipy import special

from ..types import Numeric
from . import numpy_rules as rules
from .programs import all_steps, inner_programs


class Pattern(Enum):
    """Which entries of its inputs an operation makes each entry of its result from."""

    ENTRYWISE = auto()  # It takes the same entry of each input.
    REARRANGING = auto()  # It moves entries about and changes none.
    REDUCING = auto()  # It takes all the entries along some axes.
    INDEXING = auto()  # It reads its first input at the places that the others give.
    OTHER = auto()


@dataclass(frozen=True)
class Primitive:
    """What is known of one operation. The defaults claim nothing.

    Attributes:
        rule: computes it in NumPy.
        parameters: the names of those that `rule` and `linear` take account of.
        linear: the operands in which it is jointly linear. The others decide the slopes.
        is_product: whether it is linear in either of two operands.
        is_costly: whether the checks before a fit should not follow the data through it.
        mixes_rows: whether it may keep an array's length but move values along it.
        sums_entries: whether the data may see only combinations of its input's entries.
        factorizes: whether it calls LAPACK on a stack of matrices.
    """

    rule: rules.Rule | None = None
    parameters: str = ""
    pattern: Pattern = Pattern.OTHER
    linear: tuple[int | None, ...] = (0,)
    is_product: bool = False
    is_costly: bool = False
    mixes_rows: bool = False
    sums_entries: bool = False
    factorizes: bool = False

    def linear_operands(self, count: int) -> range:
        """The places, among `count` operands, of those in which it is linear."""
        return range(count)[slice(*self.linear)]


# These are the arguments of a slice of the operands.
ALL, FIRST, FIRST_TWO, ALL_BUT_FIRST, ALL_BUT_SECOND = (None,), (1,), (2,), (1, None), (0, 3, 2)


def _entrywise(function: Callable[..., Numeric], parameters: str = "", **known: Any) -> Primitive:
    return Primitive(lambda _, __, *x: function(*x), parameters, Pattern.ENTRYWISE, **known)


def _rearranging(rule: rules.Rule, parameters: str, **known: Any) -> Primitive:
    return Primitive(rule, parameters, Pattern.REARRANGING, linear=ALL, **known)


def _reducing(function: Callable[..., Numeric], **known: Any) -> Primitive:
    return Primitive(
        lambda p, _, x: function(x, tuple(p["axes"])), "axes", Pattern.REDUCING, **known
    )


def _costly(rule: rules.Rule, parameters: str = "", **known: Any) -> Primitive:
    return Primitive(rule, parameters, is_costly=True, **known)


_SCATTER = "dimension_numbers mode update_jaxpr update_consts"
_FACTORIZATIONS = "cholesky eig geqp3 geqrf hessenberg householder_product lu ormqr schur svd"

PRIMITIVES: dict[str, Primitive] = {
    "abs": _entrywise(np.abs),
    "add": _entrywise(np.add, linear=ALL),
    "add_any": _entrywise(np.add, linear=ALL),
    "and": _entrywise(np.bitwise_and),
    "ceil": _entrywise(np.ceil),
    "clamp": _entrywise(lambda low, x, high: np.clip(x, low, high)),
    "convert_element_type": _entrywise(np.asarray, "new_dtype", linear=ALL),
    "copy": _entrywise(np.asarray, linear=ALL),
    "cos": _entrywise(np.cos),
    "device_put": _entrywise(np.asarray, "devices srcs copy_semantics"),
    "digamma": _entrywise(special.digamma),
    "div": _entrywise(rules.divide, linear=FIRST),
    "eq": _entrywise(np.equal),
    "exp": _entrywise(np.exp),
    "expm1": _entrywise(np.expm1),
    "floor": _entrywise(np.floor),
    "ge": _entrywise(np.greater_equal),
    "gt": _entrywise(np.greater),
    "integer_pow": Primitive(lambda p, _, x: x ** p["y"], "y", Pattern.ENTRYWISE),
    "is_finite": _entrywise(np.isfinite),
    "le": _entrywise(np.less_equal),
    "lgamma": _entrywise(special.gammaln),
    "log": _entrywise(np.log),
    "log1p": _entrywise(np.log1p),
    "logistic": _entrywise(special.expit),
    "lt": _entrywise(np.less),
    "max": _entrywise(np.maximum),
    "min": _entrywise(np.minimum),
    "mul": _entrywise(np.multiply, is_product=True),
    "ne": _entrywise(np.not_equal),
    "neg": _entrywise(np.negative, linear=ALL),
    "not": _entrywise(np.invert),
    "or": _entrywise(np.bitwise_or),
    "pow": _entrywise(np.power),
    "rem": _entrywise(np.fmod),
    "round": Primitive(rules.rounded, "rounding_method", Pattern.ENTRYWISE),
    "rsqrt": _entrywise(lambda x: 1 / np.sqrt(x)),
    "select_n": _entrywise(rules.select, linear=ALL_BUT_FIRST),
    "sign": _entrywise(np.sign),
    "sin": _entrywise(np.sin),
    "sqrt": _entrywise(np.sqrt),
    "square": _entrywise(np.square),
    "stop_gradient": _entrywise(np.asarray),
    "sub": _entrywise(np.subtract, linear=ALL),
    "tanh": _entrywise(np.tanh),
    "xor": _entrywise(np.bitwise_xor),
    "broadcast_in_dim": _rearranging(rules.broadcast, "shape broadcast_dimensions"),
    "concatenate": _rearranging(
        lambda p, _, *x: np.concatenate(x, p["dimension"]), "dimension", mixes_rows=True
    ),
    "reshape": _rearranging(rules.reshape, "new_sizes dimensions"),
    "rev": _rearranging(lambda p, _, x: np.flip(x, p["dimensions"]), "dimensions", mixes_rows=True),
    "slice": _rearranging(rules.static_slice, "start_indices limit_indices strides"),
    "squeeze": _rearranging(lambda _, result, x: x.reshape(result.shape), "dimensions"),
    "stack": _rearranging(lambda p, _, *x: np.stack(x, p["axis"]), "axis"),
    "tile": _rearranging(lambda p, _, x: np.tile(x, p["reps"]), "reps"),
    "transpose": _rearranging(lambda p, _, x: x.transpose(p["permutation"]), "permutation"),
    "reduce_and": _reducing(np.bitwise_and.reduce),
    "reduce_max": _reducing(np.max),
    "reduce_min": _reducing(np.min),
    "reduce_or": _reducing(np.bitwise_or.reduce),
    "reduce_prod": _reducing(np.prod),
    "reduce_sum": _reducing(np.sum, linear=ALL),
    "dynamic_slice": Primitive(rules.dynamic_slice, "slice_sizes", Pattern.INDEXING, linear=FIRST),
    "gather": Primitive(
        rules.gather,
        "dimension_numbers slice_sizes mode fill_value",
        Pattern.INDEXING,
        linear=FIRST,
    ),
    "argmax": Primitive(lambda p, _, x: np.argmax(x, *p["axes"]), "axes index_dtype"),
    "argmin": Primitive(lambda p, _, x: np.argmin(x, *p["axes"]), "axes index_dtype"),
    "cumsum": Primitive(
        rules.cumsum, "axis reverse", linear=ALL, mixes_rows=True, sums_entries=True
    ),
    "iota": Primitive(rules.iota, "dtype shape dimension"),
    "dot_general": _costly(
        rules.product,
        "dimension_numbers precision preferred_element_type",
        is_product=True,
        sums_entries=True,
    ),
    "dynamic_update_slice": _costly(rules.update_slice, linear=FIRST_TWO),
    "eigh": _costly(rules.eigh, "lower sort_eigenvalues", factorizes=True),
    "pad": _costly(rules.pad, "padding_config", linear=ALL, mixes_rows=True),
    "platform_index": _costly(rules.platform_index, "platforms"),
    "qr": _costly(rules.qr, "full_matrices", factorizes=True),
    "scatter": _costly(rules.scatter(np.put), "dimension_numbers mode", linear=ALL_BUT_SECOND),
    "scatter-add": _costly(rules.scatter(np.add.at), _SCATTER, linear=ALL_BUT_SECOND),
    "scatter-max": _costly(rules.scatter(np.maximum.at), _SCATTER),
    "split": _costly(rules.split, "sizes axis", linear=ALL),
    "unstack": _costly(lambda p, _, x: list(np.moveaxis(x, p["axis"], 0)), "axis", linear=ALL),
    **dict.fromkeys(
        ["cumlogsumexp", "cummax", "cummin", "cumprod", "fft", "sort"], Primitive(mixes_rows=True)
    ),
    **dict.fromkeys(
        ["conv_general_dilated", "scan", "while"], Primitive(mixes_rows=True, sums_entries=True)
    ),
    **dict.fromkeys(
        [*_FACTORIZATIONS.split(), "tridiagonal", "tridiagonal_solve"], Primitive(factorizes=True)
    ),
    "triangular_solve": Primitive(mixes_rows=True, sums_entries=True, factorizes=True),
}

_HINTS = {"indices_are_sorted", "out_sharding", "sharding", "unique_indices", "weak_type"}
"""Parameters that change no value."""

_UNKNOWN = Primitive()


def primitive_of(step: Any) -> Primitive:
    """The step's row of the table, with no rule or linearity if the row does not cover its case."""
    row = PRIMITIVES.get(step.primitive.name, _UNKNOWN)
    if row.rule is None or _is_covered(step, row):
        return row
    return replace(row, rule=None, pattern=Pattern.OTHER, linear=(0,), is_product=False)


def _is_covered(step: Any, row: Primitive) -> bool:
    dtypes = [getattr(x.aval, "dtype", None) for x in (*step.invars, *step.outvars)]
    return not step.effects and all(isinstance(x, np.dtype) and x.kind in "biuf" for x in dtypes)


def with_inner_steps(step: Any) -> list[tuple[Any, Primitive]]:
    """A step and all those in the programs that it calls, each with its row of the table."""
    steps = [step, *(inner for program in inner_programs(step) for inner in all_steps(program))]
    return [(x, primitive_of(x)) for x in steps]
