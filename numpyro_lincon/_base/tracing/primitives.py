"""The one table of what we know of JAX's operations. Of any other, nothing is assumed."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
from jax import lax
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
        is_exact: whether it adds no rounding to the floats that it is given.
        jumps: whether its result may change by a whole step when a float is rounded differently.
        is_ambiguous: whether it has many right results, as a basis of eigenvectors has.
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
    is_exact: bool = False
    jumps: bool = False
    is_ambiguous: bool = False

    def linear_operands(self, count: int) -> range:
        """The places, among `count` operands, of those in which it is linear."""
        return range(count)[slice(*self.linear)]


# These are the arguments of a slice of the operands.
ALL, FIRST, FIRST_TWO, ALL_BUT_FIRST, ALL_BUT_SECOND = (None,), (1,), (2,), (1, None), (0, 3, 2)


def _entrywise(function: Callable[..., Numeric], parameters: str = "", **known: Any) -> Primitive:
    return Primitive(lambda _, __, *x: function(*x), parameters, Pattern.ENTRYWISE, **known)


def _rearranging(rule: rules.Rule, parameters: str, **known: Any) -> Primitive:
    return Primitive(rule, parameters, Pattern.REARRANGING, linear=ALL, is_exact=True, **known)


def _reducing(function: Callable[..., Numeric], **known: Any) -> Primitive:
    return Primitive(
        lambda p, _, x: function(x, tuple(p["axes"])), "axes", Pattern.REDUCING, **known
    )


def _costly(rule: rules.Rule, parameters: str = "", **known: Any) -> Primitive:
    return Primitive(rule, parameters, is_costly=True, **known)


_SCATTER = "dimension_numbers update_jaxpr"
_AMBIGUOUS = "eig geqp3 geqrf hessenberg lu schur svd tridiagonal"

PRIMITIVES: dict[str, Primitive] = {
    "abs": _entrywise(np.abs, is_exact=True),
    "add": _entrywise(np.add, linear=ALL),
    "add_any": _entrywise(np.add, linear=ALL),
    "and": _entrywise(np.bitwise_and),
    "ceil": _entrywise(np.ceil, is_exact=True, jumps=True),
    "clamp": _entrywise(lambda low, x, high: np.clip(x, low, high), is_exact=True),
    "convert_element_type": _entrywise(np.asarray, "new_dtype", linear=ALL, is_exact=True),
    "copy": _entrywise(np.asarray, linear=ALL, is_exact=True),
    "cos": _entrywise(np.cos),
    "device_put": _entrywise(np.asarray, "devices srcs copy_semantics", is_exact=True),
    "digamma": _entrywise(special.digamma),
    "div": _entrywise(rules.divide, linear=FIRST),
    "eq": _entrywise(np.equal),
    "exp": _entrywise(np.exp),
    "expm1": _entrywise(np.expm1),
    "floor": _entrywise(np.floor, is_exact=True, jumps=True),
    "ge": _entrywise(np.greater_equal, jumps=True),
    "gt": _entrywise(np.greater, jumps=True),
    "integer_pow": Primitive(lambda p, _, x: x ** p["y"], "y", Pattern.ENTRYWISE),
    "is_finite": _entrywise(np.isfinite),
    "le": _entrywise(np.less_equal, jumps=True),
    "lgamma": _entrywise(special.gammaln),
    "log": _entrywise(np.log),
    "log1p": _entrywise(np.log1p),
    "logistic": _entrywise(special.expit),
    "lt": _entrywise(np.less, jumps=True),
    "max": _entrywise(np.maximum, is_exact=True),
    "min": _entrywise(np.minimum, is_exact=True),
    "mul": _entrywise(np.multiply, is_product=True),
    "ne": _entrywise(np.not_equal),
    "neg": _entrywise(np.negative, linear=ALL, is_exact=True),
    "not": _entrywise(np.invert),
    "or": _entrywise(np.bitwise_or),
    "pow": _entrywise(np.power),
    "rem": _entrywise(rules.remainder, is_exact=True, jumps=True),
    "round": Primitive(
        rules.rounded, "rounding_method", Pattern.ENTRYWISE, is_exact=True, jumps=True
    ),
    "rsqrt": _entrywise(lambda x: 1 / np.sqrt(x)),
    "select_n": _entrywise(rules.select, linear=ALL_BUT_FIRST, is_exact=True),
    "sign": _entrywise(np.sign, is_exact=True, jumps=True),
    "sin": _entrywise(np.sin),
    "sqrt": _entrywise(np.sqrt),
    "square": _entrywise(np.square),
    "stop_gradient": _entrywise(np.asarray, is_exact=True),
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
    "reduce_max": _reducing(rules.extreme(np.maximum, -1), is_exact=True),
    "reduce_min": _reducing(rules.extreme(np.minimum, 1), is_exact=True),
    "reduce_or": _reducing(np.bitwise_or.reduce),
    "reduce_prod": _reducing(np.prod),
    "reduce_sum": _reducing(rules.total, linear=ALL),
    "dynamic_slice": Primitive(
        rules.dynamic_slice, "slice_sizes", Pattern.INDEXING, linear=FIRST, is_exact=True
    ),
    "gather": Primitive(
        rules.gather,
        "dimension_numbers slice_sizes fill_value",
        Pattern.INDEXING,
        linear=FIRST,
        is_exact=True,
    ),
    "argmax": Primitive(lambda p, _, x: np.argmax(x, *p["axes"]), "axes index_dtype", jumps=True),
    "argmin": Primitive(lambda p, _, x: np.argmin(x, *p["axes"]), "axes index_dtype", jumps=True),
    "cumsum": Primitive(
        rules.cumsum, "axis reverse", linear=ALL, mixes_rows=True, sums_entries=True
    ),
    "iota": Primitive(rules.iota, "dtype shape dimension", is_exact=True),
    "dot_general": _costly(
        rules.product,
        "dimension_numbers preferred_element_type",
        is_product=True,
        sums_entries=True,
    ),
    "dynamic_update_slice": _costly(rules.update_slice, linear=FIRST_TWO),
    "eigh": _costly(rules.eigh, "lower", factorizes=True, is_ambiguous=True),
    "pad": _costly(rules.pad, "padding_config", linear=ALL, mixes_rows=True),
    "platform_index": _costly(rules.platform_index, "platforms"),
    "qr": _costly(rules.qr, "full_matrices", factorizes=True, is_ambiguous=True),
    "scatter": _costly(rules.scatter(np.put), "dimension_numbers", linear=ALL_BUT_SECOND),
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
        ["cholesky", "householder_product", "ormqr", "tridiagonal_solve"],
        Primitive(factorizes=True),
    ),
    **dict.fromkeys(_AMBIGUOUS.split(), Primitive(factorizes=True, is_ambiguous=True)),
    "triangular_solve": Primitive(mixes_rows=True, sums_entries=True, factorizes=True),
}

_MODE = lax.GatherScatterMode

_USUAL_VALUES: dict[str, list[Any]] = {
    **{name: [None] for name in ("accuracy", "algorithm", "out_dtype", "subset_by_index")},
    "mode": [_MODE.CLIP, _MODE.FILL_OR_DROP, _MODE.PROMISE_IN_BOUNDS],
    "pivoting": [False],
    "precision": [None, *itertools.product(lax.Precision, repeat=2)],
    "sort_eigenvalues": [True],
    "update_consts": [()],
    "update_jaxpr": [None],
    "use_magma": [None, False],
}
"""The values of a parameter at which every row holds, even one that does not name it."""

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
    """Whether the row knows the step's effects, parameters and dtypes."""
    others = step.params.keys() - _HINTS - {*row.parameters.split()}
    if step.effects or any(step.params[name] not in _USUAL_VALUES.get(name, ()) for name in others):
        return False
    dtypes = [getattr(x.aval, "dtype", None) for x in (*step.invars, *step.outvars)]
    if not all(isinstance(x, np.dtype) and x.kind in "biuf" for x in dtypes):
        return False
    if "mode" in step.params and not (step.invars[0].aval.ndim and step.invars[0].aval.size):
        return False  # A gather or a scatter has no places to count in such an array.
    # XLA computes float16 with extra digits, and an entrywise rule gives only one result.
    is_single = len(step.outvars) == 1 or row.pattern is not Pattern.ENTRYWISE
    return is_single and dtypes[-1] != np.float16


def with_inner_steps(step: Any) -> list[tuple[Any, Primitive]]:
    """A step and all those in the programs that it calls, each with its row of the table."""
    steps = [step, *(inner for program in inner_programs(step) for inner in all_steps(program))]
    return [(x, primitive_of(x)) for x in steps]
