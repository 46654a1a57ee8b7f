"""What makes two runs the same run, in terms that hold across processes and releases."""

from __future__ import annotations

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from numpyro import handlers

from .._constraints import LinearConstraint
from .._inference import feasible_value
from .._types import Arguments, Model, PyTree
from .checkpoint import digest

Fingerprints = dict[str, list[float | None]]


def describe(tree: PyTree) -> str:
    """A digest of data. Objects that hold no numbers show only through `probe_model`."""
    arrays = {}
    for path, leaf in jax.tree.leaves_with_path(
        tree, is_leaf=lambda x: isinstance(x, LinearConstraint)
    ):
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf.toarray() if sp.issparse(leaf) else leaf)
        if array.dtype.kind in "biufc":
            array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.dtype != object:
            arrays[jax.tree_util.keystr(path)] = array
    return digest(arrays)


def pattern(name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Irregular values in (-1, 1) that depend on no random generator."""
    index = np.arange(1, np.prod(shape, dtype=int) + 1)
    return np.sin(index**2 % 9973 + zlib.crc32(name.encode()) % 1000).reshape(shape)


def _sketch(value: Any) -> list[float | None]:
    """Up to 256 numbers that change when any entry does, and the shape."""
    array = np.arcsinh(np.asarray(value, float))
    weighted = array.ravel() * (2 + pattern("", (array.size,)))
    sums = np.bincount(np.arange(array.size) % 256, weighted)
    return [*array.shape, *(x if np.isfinite(x) else None for x in sums.tolist())]


def sketch(label: str, tree: PyTree) -> Fingerprints:
    leaves = jax.tree.leaves_with_path(tree)
    return {f"{label}{jax.tree_util.keystr(path)}": _sketch(leaf) for path, leaf in leaves}


def probe_model(model: Model, kwargs: Arguments) -> dict[str, Any]:
    """Each site's value and log density at two fixed points.

    A model is known by what it computes, since its source and its traced program change with
    harmless edits and upgrades, and miss the values that it closes over.
    """

    def evaluate(reach: Array) -> dict[str, Any]:
        def place(site: dict[str, Any]) -> Any:
            return feasible_value(site, lambda shape: reach * pattern(site["name"], shape))

        placed = handlers.substitute(handlers.seed(model, 0), substitute_fn=place)
        return {
            name: site["fn"].log_prob(site["value"]) if site["type"] == "sample" else site["value"]
            for name, site in handlers.trace(placed).get_trace(**kwargs).items()
            if site["type"] in ("sample", "deterministic")
        }

    return jax.vmap(evaluate)(jnp.array([0.3, -1.5]))
