"""Run a small traced program in NumPy, where compiling it would take longer than all its runs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from jax import lax
from scipy import special

from ..types import Numeric, Shape
from .host import CALLS
from .numpy_rules import RULES, Parameters, Rule, gathered_places, greatest_starts
from .programs import Jaxpr, carried_span, inner_programs, is_literal

STEP_WORK = 5000
"""Python's share of a step takes about as long as NumPy's work on this many entries."""


def _product(
    parameters: Parameters, shape: Shape, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """It is summed in float64, so that rounding hides how many threads NumPy has."""
    summed, paired = parameters["dimension_numbers"]

    def as_matrices(x: np.ndarray, side: int) -> np.ndarray:
        own = [axis for axis in range(x.ndim) if axis not in (*summed[side], *paired[side])]
        groups = paired[side], own, summed[side]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in groups]
        x = x.transpose([axis for axes in groups for axis in axes]).reshape(sizes)
        return x.astype(float) if x.dtype.kind == "f" else x

    return (as_matrices(left, 0) @ as_matrices(right, 1).mT).reshape(shape)


def _scatter(combine: Callable[..., Any]) -> Rule:
    """A scatter writes to the places that the gather with the same layout would read."""

    def rule(
        parameters: Parameters, shape: Shape, x: np.ndarray, indices: np.ndarray, new: np.ndarray
    ) -> np.ndarray:
        own = parameters["dimension_numbers"]
        dropped = (*own.inserted_window_dims, *own.operand_batching_dims)
        widths = (new.shape[axis] for axis in own.update_window_dims)
        gather = {
            "dimension_numbers": lax.GatherDimensionNumbers(*own),
            "slice_sizes": [1 if axis in dropped else next(widths) for axis in range(len(shape))],
        }
        is_kept = ((indices >= 0) & (indices <= greatest_starts(gather, shape))).all(-1)
        is_kept |= parameters["mode"] == lax.GatherScatterMode.CLIP
        is_kept = np.broadcast_to(np.expand_dims(is_kept, own.update_window_dims), new.shape)
        places = np.ravel_multi_index(gathered_places(gather, shape, indices), shape)
        flat = x.flatten()
        combine(flat, np.broadcast_to(places, new.shape)[is_kept], new[is_kept])
        return flat.reshape(shape)

    return rule


def _update_slice(
    _: Parameters, shape: Shape, x: np.ndarray, new: np.ndarray, *starts: np.ndarray
) -> np.ndarray:
    first, x = np.clip(np.array(starts, np.int64), 0, np.subtract(shape, new.shape)), x.copy()
    x[tuple(map(slice, first, first + new.shape))] = new
    return x


def _pad(parameters: Parameters, shape: Shape, x: np.ndarray, filling: np.ndarray) -> np.ndarray:
    """A negative width crops."""
    sources, targets = [], []
    for (before, _, between), old, new in zip(
        parameters["padding_config"], x.shape, shape, strict=True
    ):
        places = before + (between + 1) * np.arange(old)
        sources.append(np.flatnonzero((places >= 0) & (places < new)))
        targets.append(places[sources[-1]])
    padded = np.full(shape, filling)
    padded[np.ix_(*targets)] = x[np.ix_(*sources)]
    return padded


def _eigh(parameters: Parameters, _: Shape, x: np.ndarray) -> list[np.ndarray]:
    """Like JAX, it answers a matrix that is not finite with NaN, where NumPy would raise."""
    is_finite = np.isfinite(x).all((-2, -1), keepdims=True)
    triangle: Literal["L", "U"] = "L" if parameters["lower"] else "U"
    values, vectors = np.linalg.eigh(np.where(is_finite, x, 0).astype(float), triangle)
    return [np.where(is_finite, vectors, np.nan), np.where(is_finite[..., 0], values, np.nan)]


def _qr(parameters: Parameters, _: Shape, x: np.ndarray) -> list[np.ndarray]:
    return list(
        np.linalg.qr(x.astype(float), "complete" if parameters["full_matrices"] else "reduced")
    )


def _split(parameters: Parameters, _: Shape, x: np.ndarray) -> list[np.ndarray]:
    return np.split(x, np.cumsum(parameters["sizes"][:-1], dtype=int), parameters["axis"])


def _platform(parameters: Parameters, _: Shape) -> int:
    """The branch that JAX would take on a CPU."""
    names = parameters["platforms"]
    return next(i for i, own in enumerate(names) if own is None or "cpu" in own)


_RULES: dict[str, Rule] = RULES | {
    "add_any": RULES["add"],
    "digamma": lambda _, __, x: special.digamma(x),
    "dot_general": _product,
    "dynamic_update_slice": _update_slice,
    "eigh": _eigh,
    "pad": _pad,
    "platform_index": _platform,
    "qr": _qr,
    "rsqrt": lambda _, __, x: 1 / np.sqrt(x),
    "scatter": _scatter(np.put),
    "scatter-add": _scatter(np.add.at),
    "scatter-max": _scatter(np.maximum.at),
    "split": _split,
    "unstack": lambda p, _, x: list(np.moveaxis(x, p["axis"], 0)),
}
"""The checks before a fit follow a model only through `RULES`. These others may be costly."""


def numpy_work(steps: Sequence[Any]) -> float:
    """About how many entries NumPy would go through. It is infinite if a step has no rule."""
    return sum(map(_work_of, steps))


def _work_of(step: Any) -> float:
    name, types = step.primitive.name, [x.aval for x in (*step.invars, *step.outvars)]
    dtypes = [getattr(x, "dtype", None) for x in types]
    if step.effects or not all(isinstance(x, np.dtype) and x.kind in "biuf" for x in dtypes):
        return math.inf
    if name in CALLS or name in ("scan", "cond"):
        inner = sum(numpy_work(program.eqns) for program in inner_programs(step))
        turns = step.params["length"] if name == "scan" else 1
        return turns * (STEP_WORK + inner) if turns else math.inf
    if name not in _RULES or step.params.get("pivoting") or step.params.get("subset_by_index"):
        return math.inf
    passes = {"eigh": types[0].shape[-1:], "qr": types[0].shape[-1:]}.get(name, ())
    return STEP_WORK + math.prod(passes) * sum(x.size for x in types)


def run_in_numpy(
    steps: Sequence[Any], inputs: Sequence[Any], outputs: Sequence[Any], values: Sequence[Numeric]
) -> list[np.ndarray]:
    """Steps whose `numpy_work` is finite, on `values` for the variables in `inputs`."""
    known = {x: np.asarray(value, x.aval.dtype) for x, value in zip(inputs, values, strict=True)}

    def read(x: Any) -> np.ndarray:
        return np.asarray(x.val, x.aval.dtype) if is_literal(x) else known[x]

    with np.errstate(all="ignore"):
        for step in steps:
            results = _results(step, [*map(read, step.invars)])
            for x, result in zip(step.outvars, results, strict=True):
                known[x] = np.asarray(result).astype(x.aval.dtype, copy=False)
    return [*map(read, outputs)]


def _results(step: Any, values: list[np.ndarray]) -> list[np.ndarray]:
    name = step.primitive.name
    if name in _RULES:
        found = _RULES[name](step.params, step.outvars[0].aval.shape, *values)
        return found if step.primitive.multiple_results else [found]
    programs = inner_programs(step)
    if name == "cond":
        return _call(programs[int(np.clip(values[0], 0, len(programs) - 1))], values[1:])
    return _scan(step, programs[0], values) if name == "scan" else _call(programs[0], values)


def _call(traced: Jaxpr, values: list[np.ndarray]) -> list[np.ndarray]:
    program: Jaxpr = getattr(traced, "jaxpr", traced)
    constants = getattr(traced, "consts", ())
    inputs = [*program.constvars, *program.invars]
    return run_in_numpy(program.eqns, inputs, program.outvars, [*constants, *values])


def _scan(step: Any, body: Jaxpr, values: list[np.ndarray]) -> list[np.ndarray]:
    first, stop = carried_span(step)
    carried, rows = values[first:stop], []
    order = slice(None, None, -1 if step.params["reverse"] else 1)
    for turn in range(step.params["length"])[order]:
        results = _call(body, [*values[:first], *carried, *(x[turn] for x in values[stop:])])
        carried = results[: stop - first]
        rows.append(results[stop - first :])
    return [*carried, *map(np.stack, zip(*rows[order], strict=True))]
