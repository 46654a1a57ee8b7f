"""Give the Dirichlet sites that a user wrote by hand the coordinates of `dirichlet`."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Dirichlet
from numpyro.primitives import Messenger

from ..._base.numpyro_private import was_scanned
from ..._base.types import Message
from ..handlers import SiteNames, describe_site, stack, unwrap, wrap_like
from .builders import simplex
from .dirichlet import RestrictedDirichlet
from .law import UnconstrainedLaw
from .site import pass_on_start

_REPLACED = "replaced_dirichlet"
"""The key under which a message carries its own name and its new law past the outer handlers."""


class remap_dirichlets(Messenger):
    """Within it, a latent `Dirichlet` site samples `{name}_base` and is itself deterministic.

    NumPyro's stick-breaking diverges on a sparse one. A prior's own site stays as it is, and so
    does one inside `scan` or one whose concentration is known not to be sparse.
    """

    def process_message(self, msg: Message) -> None:
        if not _is_wanted(msg):
            return
        name, fn = msg["name"], unwrap(msg["fn"])
        with stack.suspended(stack.inside(self)):
            if any(x in h.roles for h, x in stack.names_outward(name) if isinstance(h, SiteNames)):
                return
            law = RestrictedDirichlet(simplex(fn.event_shape[0]), fn.concentration)
            describe_site(f"{name}_base", role="coordinates", of=name)
            wrapped = wrap_like(msg["fn"], law)
            pass_on_start(name, wrapped, lambda x: {f"{name}_base": law.transform.coordinates(x)})
        base = UnconstrainedLaw(law)
        msg.update(
            {"name": f"{name}_base", "fn": wrap_like(msg["fn"], base), _REPLACED: (name, base)}
        )

    def postprocess_message(self, msg: Message) -> None:
        if _REPLACED not in msg:
            return
        name, base = msg.pop(_REPLACED)
        # As under NumPyro's own transform, no weight is exactly 0, so the model may take its log.
        x = base.point(msg["value"]).x
        x = jnp.maximum(x / x.sum(-1, keepdims=True), jnp.finfo(x.dtype).tiny)
        with stack.suspended(stack.inside(self)):
            msg.update(name=name, value=numpyro.deterministic(name, x))


def _is_wanted(msg: Message) -> bool:
    if msg["type"] != "sample" or msg["value"] is not None or was_scanned(msg):
        return False
    fn = unwrap(msg["fn"])
    if type(fn) is not Dirichlet or msg["kwargs"]["sample_shape"] or fn.event_shape[0] < 2:
        return False
    return not (isinstance(fn.concentration, np.ndarray) and fn.concentration.min() >= 1)
