"""Run a model that subsamples on all of its data."""

from __future__ import annotations

from collections.abc import Collection

import jax.numpy as jnp
from numpyro.primitives import Messenger

from ..._base.types import Message, Model


class whole_plates(Messenger):
    """Makes plates take all their entries: those in `names`, or by default every one."""

    def __init__(self, fn: Model | None = None, names: Collection[str] | None = None) -> None:
        super().__init__(fn)
        self._names = names

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "plate" and (self._names is None or msg["name"] in self._names):
            size = msg["args"][0]
            msg.update(args=(size, None), value=jnp.arange(size))
