"""Keep the private names that stored pickles hold, although their code lives elsewhere now.

A pickle names each class by its module. Whoever moves a class that a user could have pickled adds
its old module here.
"""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any


def _each(old: str, new: str, names: str) -> dict[str, list[str]]:
    return {f"{old}.{name}": [f"{new}.{name}"] for name in names.split()}


HOMES = {
    "_labelled": ["_input.labelled"],
    "_batch.result": ["_results.batch"],
    "_fit.result": ["_results.fit", "_results.origin"],
    "_fit.summary": ["_results.summary", "_results.table"],
    "_inference": [],
    "_inference.convergence": ["_diagnostics.convergence"],
    "_inference.gaussians": ["_coordinates.gaussians"],
    **_each("_inference", "_coordinates", "adapt adapted coordinates model_view plates"),
    **_each("_inference", "_guide", "family guide joint joint_guide separate"),
    **_each("_constraints", "_designs", "factor graph"),
    **_each("_linalg", "_fields", "fill fitted_field kronecker laplacian spectrum walk"),
}
"""For each module that is gone, the modules that hold what it did."""


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        package, _, old = self.__name__.partition(".")
        for home in [] if name.startswith("__") else HOMES[old]:
            module = importlib.import_module(f"{package}.{home}")
            if hasattr(module, name):
                return getattr(module, name)
        raise AttributeError(f"Module {self.__name__!r} has no attribute {name!r}.")


sys.modules.update({f"{__package__}.{old}": _Moved(f"{__package__}.{old}") for old in HOMES})
