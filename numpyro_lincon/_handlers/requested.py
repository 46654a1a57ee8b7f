"""Which sites the caller of a model has asked for by name."""

from __future__ import annotations

import inspect
from collections.abc import Collection


def requested_sites() -> Collection[str]:
    """The `return_sites` of the `Predictive` call that is running the model, if there is one.

    NumPyro picks them out of the finished trace, so the model can learn of them in no other way.
    """
    frame = inspect.currentframe()
    while frame is not None:
        is_numpyro = frame.f_globals.get("__name__") == "numpyro.infer.util"
        if is_numpyro and frame.f_code.co_name == "_predictive":
            return frame.f_locals["return_sites"] or ()
        frame = frame.f_back
    return ()
