"""Trace a model once with placeholders for its latents, and keep all that the checks read."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

from ..._base.numpyro_private import HANDLER_LOCK, was_scanned
from ..._base.tracing import Flow, HostFlow, Node
from ..._base.types import Message, Model, Numeric, PyTree, Shape
from ..._priors.handlers import CoordinateHandler, Site, SiteNames, own_masks

TRIAL_VALUE = 0.1
"""Every unconstrained latent stands at this value, since zero is often a kink."""

LATENT, RANDOM = 1, 2
"""The bits of a node's `sources` that say that it depends on a latent, and on `prng_key`."""


@dataclass
class SiteRecord:
    """One sample or deterministic site.

    Attributes:
        shape: that of its value, or None if the value is not an array.
        law_shape: that of its distribution, broadcast with its scale.
        weight_shapes: those of its masks and its scale.
        plate_axes: the axes of `law_shape`, counted from the end, that a plate declares.
        parts: its value and its distribution's arrays.
        terms: what it adds to the result, which in a fit is its log density.
    """

    name: str
    is_sample: bool
    shape: Shape | None
    is_observed: bool = False
    law_shape: Shape = ()
    weight_shapes: list[Shape] = field(default_factory=list)
    plate_axes: list[int] = field(default_factory=list)
    parts: list[Any] = field(default_factory=list)
    terms: list[Any] = field(default_factory=list)


class _Placeholders(CoordinateHandler):
    """Spares the maps onto the constraints, takes plates whole, and notes what no trace shows."""

    def __init__(self, fn: Model, trial: Array, seed: Array, whole_plates: bool) -> None:
        super().__init__(fn)
        self._trial, self._seed, self._whole_plates = trial, seed, whole_plates
        self.laws: dict[str, list[Array]] = {}
        self.unfitted: list[str] = []
        self.has_subsampled = False

    def takes(self, site: Site) -> bool:
        return True

    def draw(self, site: Site) -> Array:
        leaves = jax.tree.leaves(site.fn)
        self.laws[site.key] = [x for x in leaves if isinstance(x, jax.core.Tracer)]
        return jnp.broadcast_to(self._trial, site.batch_shape + site.fn.event_shape)

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "plate" and msg["value"] is None:
            size, taken = msg["args"]
            self.has_subsampled = True
            taken = size if self._whole_plates else taken
            msg.update(args=(size, taken), value=jnp.arange(size - taken, size))
        elif msg["type"] in ("prng_key", "control_flow") and msg["kwargs"]["rng_key"] is None:
            msg["kwargs"]["rng_key"] = jax.random.key(self._seed)
        elif msg["type"] == "param" and (msg["value"] is None or was_scanned(msg)):
            self.unfitted.append(msg["name"])
        else:
            super().process_message(msg)


def _trial_value(trial: Array, site: Message) -> Array | None:
    """A value for an unobserved site. A discrete one is at its greatest, which tests any index."""
    if site["type"] != "sample" or site["is_observed"] or site["value"] is not None:
        return None
    support, shape = site["fn"].support, site["fn"].shape(site["kwargs"]["sample_shape"])
    if support.is_discrete:
        entry = getattr(support, "base_constraint", support)
        greatest = jnp.asarray(getattr(entry, "upper_bound", 1)).astype(int)
        return jnp.broadcast_to(greatest if greatest.ndim == 0 else greatest.min(), shape)
    try:
        transform = biject_to(support)
    except NotImplementedError:  # Such a site can still be drawn in a prediction.
        return jnp.broadcast_to(trial, shape)
    return transform(jnp.broadcast_to(trial, transform.inverse_shape(shape)))


def _as_array(value: Any) -> Array | None:
    try:
        return jnp.asarray(value)
    except (TypeError, ValueError):
        return None


def _record(site: Message, densities: bool) -> SiteRecord:
    name, value = site["name"], site["value"]
    if site["type"] == "deterministic":
        array = _as_array(value)
        parts: list[Any] = [x for x in jax.tree.leaves(value) if isinstance(x, jax.core.Tracer)]
        parts = parts if array is None else [array]
        return SiteRecord(name, False, getattr(array, "shape", None), parts=parts, terms=parts)
    fn = site["fn"]
    parts = [x for x in jax.tree.leaves((value, fn)) if not isinstance(x, int | float)]
    scale = 1.0 if site["scale"] is None else site["scale"]
    padding = (1,) * fn.event_dim
    masks = [np.shape(mask.value) + (1,) * mask.event_dim for mask in own_masks(fn)]
    return SiteRecord(
        name=name,
        is_sample=True,
        shape=np.shape(value),
        is_observed=site["is_observed"],
        law_shape=np.broadcast_shapes(fn.shape(), np.shape(scale) + padding),
        weight_shapes=[*masks, np.shape(scale) + padding],
        plate_axes=[frame.dim - fn.event_dim for frame in site["cond_indep_stack"] if frame.dim],
        parts=parts,
        terms=[scale * fn.log_prob(value)] if densities else parts,
    )


class Survey:
    """A traced model. Its inputs are the trial value, a seed, and the arrays of `row`.

    Args:
        model: a function of `row`, which is one data set of a batch, or empty.
        densities: whether to trace the log densities.

    Attributes:
        sites: in the model's order, with nodes of `flow` for their arrays.
        helpers: the sites that a prior made for itself.
        unfitted: the `numpyro.param` sites that nothing gives a value.
    """

    def __init__(self, model: Model, row: PyTree, densities: bool) -> None:
        def trace(whole_plates: bool) -> Flow:
            run = partial(self._run, model, densities, whole_plates)
            # A number that overflows float32 is reported by name, later.
            with HANDLER_LOCK, np.errstate(over="ignore"):
                return HostFlow(jax.make_jaxpr(run)(np.array(TRIAL_VALUE), np.int32(0), row))

        try:
            self.flow = trace(whole_plates=True)
        except (TypeError, ValueError):
            # A model that is given one minibatch cannot run on whole plates.
            if not self._placeholders.has_subsampled:
                raise
            self.flow = trace(whole_plates=False)
        nodes = iter(self.flow.outputs)
        for site in self.sites:
            site.parts = [next(nodes) for _ in site.parts]
            site.terms = [next(nodes) for _ in site.terms]

    def _run(
        self, model: Model, densities: bool, whole: bool, trial: Array, seed: Array, row: PyTree
    ) -> list[Numeric]:
        names = SiteNames(model)
        self._placeholders = placeholders = _Placeholders(names, trial, seed, whole)
        placed = handlers.substitute(placeholders, substitute_fn=partial(_trial_value, trial))
        trace = handlers.trace(handlers.seed(placed, 0)).get_trace(row).values()
        kinds = "sample", "deterministic"
        self.sites = [_record(s, densities) for s in trace if s["type"] in kinds]
        self.sites += [
            SiteRecord(name, True, None, parts=law, terms=law)
            for name, law in placeholders.laws.items()
        ]
        self.helpers, self.unfitted = names.helpers, placeholders.unfitted
        return [x for site in self.sites for x in (*site.parts, *site.terms)]

    @property
    def parts(self) -> list[Node]:
        return [node for site in self.sites for node in site.parts]

    def inputs(self, row: Iterable[np.ndarray]) -> dict[Node, Numeric]:
        """What a `HostRun` needs, for the arrays of one data set."""
        return dict(zip(self.flow.inputs, [TRIAL_VALUE, 0, *row], strict=True))


def is_data(node: Node) -> bool:
    """Whether NumPy can compute a node from the data alone."""
    return node.has_rules and node.kind in "biuf" and not node.sources & (LATENT | RANDOM)


def where_data_enter(nodes: Iterable[Node], outputs: Iterable[Node]) -> list[Node]:
    """The last nodes that depend on the data alone, before the rest of the model takes them."""
    taken = (x for node in nodes if not is_data(node) for x in node.inputs)
    return [node for node in dict.fromkeys([*taken, *outputs]) if is_data(node)]
