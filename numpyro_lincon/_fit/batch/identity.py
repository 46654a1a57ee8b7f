"""What makes two runs the same run, in terms that hold across processes and releases.

Settings and data must match exactly. Code is known by fingerprints of what it computes, since its
source and its traced program change with harmless edits and upgrades.
"""

from __future__ import annotations

import hashlib
import json
import platform
import zlib
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import scipy.sparse as sp
from jax import Array, lax
from numpyro import handlers

from ..._base.tracing import Jaxpr, constants
from ..._base.types import Arguments, Message, Model, Numeric, PyTree, Shape, SparseMatrix, Values
from ..._inference.coordinates import feasible_value
from ..._priors.constraints import LinearConstraint

Fingerprints: TypeAlias = dict[str, list[float | None]]

FINGERPRINT_LENGTH = 256

MODEL_POINTS = {1: (0.3, -1.5), 2: (0.3, -1.5, 0.03, 2.0)}
"""By format version, how far from zero the unconstrained latents are put. Much further out, float32
would round differently on another machine."""

DRAW_SIZES = (1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3)
"""The sizes of the made-up draws on which `summarize` is tried."""

LARGEST_CONSTANT = 64
"""Larger arrays are data, which the fingerprints cover, and not thresholds."""


class Identity(NamedTuple):
    """`constants` can be compared only between runs on the same software."""

    settings: dict[str, Any]
    fingerprints: Fingerprints
    constants: dict[str, list[float]]


def describe(tree: PyTree, version: int) -> str:
    """A digest of data. Objects that hold no numbers show only in the model's fingerprints."""
    arrays: dict[str, Numeric] = {}
    for path, leaf in jax.tree.leaves_with_path(
        tree, is_leaf=lambda x: isinstance(x, LinearConstraint)
    ):
        name = jax.tree_util.keystr(path)
        if sp.issparse(leaf):
            leaf = sp.csr_array(leaf, dtype=jax.dtypes.canonicalize_dtype(leaf.dtype), copy=True)
            arrays |= {name: leaf} if version == 1 else _sparse_parts(name, leaf)
            continue
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf)
        if array.dtype.kind in "biufc":
            array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.dtype != object:
            arrays[name] = array
    return digest(arrays)


def _sparse_parts(name: str, matrix: SparseMatrix) -> dict[str, np.ndarray]:
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    structure = np.concatenate([matrix.shape, matrix.indptr, matrix.indices]).astype(np.int64)
    return {f"{name}.structure": structure, f"{name}.data": matrix.data}


def digest(arrays: Mapping[str, Numeric]) -> str:
    """SHA-256 of the names, dtypes, shapes and bytes. A sparse matrix is read a row at a time."""
    content = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        content.update(json.dumps([name, array.dtype.str, array.shape]).encode())
        if sp.issparse(array):
            rows = array.reshape(-1, array.shape[-1]).tocsr()
            for i in range(rows.shape[0]):
                content.update(rows[i : i + 1].toarray().data)
        else:
            content.update(np.ascontiguousarray(array).tobytes())
    return content.hexdigest()


def pattern(name: str, shape: Shape) -> np.ndarray:
    """Irregular values in (-1, 1) that depend on no random generator. Format 1 fixed them."""
    index = np.arange(1, np.prod(shape, dtype=int) + 1)
    return np.sin(index**2 % 9973 + zlib.crc32(name.encode()) % 1000).reshape(shape)


def _fingerprint(value: Numeric) -> list[float | None]:
    """The shape, and a few weighted sums that change when any entry does."""
    array = np.arcsinh(np.asarray(value, float))
    weighted = array.ravel() * (2 + pattern("", (array.size,)))
    sums = np.bincount(np.arange(array.size) % FINGERPRINT_LENGTH, weighted)
    return [*array.shape, *(x if np.isfinite(x) else None for x in sums.tolist())]


def fingerprints(label: str, tree: PyTree) -> Fingerprints:
    leaves = jax.tree.leaves_with_path(tree)
    return {f"{label}{jax.tree_util.keystr(path)}": _fingerprint(leaf) for path, leaf in leaves}


def evaluate_model(model: Model, kwargs: Arguments, version: int) -> Values:
    """Each deterministic site's value and each sample site's log density, at a few points."""

    def contribution(site: Message) -> Array:
        if site["type"] != "sample":
            return site["value"]
        log_prob = site["fn"].log_prob(site["value"])
        if version == 1:
            return log_prob
        log_prob = log_prob if site["scale"] is None else site["scale"] * log_prob
        # One entry that is not finite would otherwise hide all those that are summed with it.
        return jnp.nan_to_num(log_prob)

    def evaluate(reach: Array) -> Values:
        def place(site: Message) -> Array | None:
            return feasible_value(site, lambda shape: reach * pattern(site["name"], shape))

        placed = handlers.substitute(handlers.seed(model, 0), substitute_fn=place)
        sites = handlers.trace(placed).get_trace(**kwargs).items()
        return {n: contribution(s) for n, s in sites if s["type"] in ("sample", "deterministic")}

    return jax.vmap(evaluate)(jnp.array(MODEL_POINTS[min(version, 2)]))


def evaluate_summary(summarize: Callable[[Values], PyTree], shapes: PyTree, version: int) -> PyTree:
    """`summarize` on made-up draws of each size: once with both signs, and once all positive."""
    if version == 1:
        return summarize(
            {n: jnp.asarray((1.5 + pattern(n, x.shape)).astype(x.dtype)) for n, x in shapes.items()}
        )

    def evaluate(size: Array) -> PyTree:
        # Cubes spread over three orders of magnitude, as shrunken coefficients do.
        signed = {name: size * pattern(name, x.shape) ** 3 for name, x in shapes.items()}
        draws = {name: jnp.where(size < 0, x, abs(x)) for name, x in signed.items()}
        summary = summarize({name: x.astype(shapes[name].dtype) for name, x in draws.items()})
        # Rounding grows with the draws, and must stay within the fingerprints' tolerance.
        return jax.tree.map(lambda x: jnp.nan_to_num(x / jnp.maximum(abs(size), 1)), summary)

    return lax.map(evaluate, jnp.array([*DRAW_SIZES, *(-size for size in DRAW_SIZES)]))


def small_constants(program: Jaxpr) -> list[float]:
    """The distinct numbers in a program, which include thresholds that no trial value crosses."""
    arrays = (x for x in constants(program) if np.size(x) <= LARGEST_CONSTANT)
    numbers = [
        np.ravel(np.asarray(x, float))
        for x in arrays
        if jnp.issubdtype(jnp.result_type(x), jnp.number)
    ]
    return np.unique(np.nan_to_num(np.concatenate([[], *numbers]))).tolist()


@cache
def software() -> str:
    """A digest of all that decides how a model is traced, apart from the model."""
    versions = jax.__version__, numpyro.__version__, jax.default_backend(), platform.machine()
    content = hashlib.sha256(repr(versions).encode())
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        content.update(path.read_bytes())
    return content.hexdigest()
