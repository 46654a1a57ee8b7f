"""Keep the private module names that stored pickles hold, although their code has moved.

A plain pickle names each class by its module. Whoever moves a class or function that a user could
have pickled lists its old module here, and it is then found by its name.
"""

from __future__ import annotations

import sys
from functools import partial
from types import ModuleType
from typing import Any

from ._base.pickles import PACKAGE, definitions

OLD_MODULES = {
    "_batch": "calibration mcmc result sbc svi",
    "_constraints": "builders constraint factor graph projection sums",
    "_coordinates": "adapt adapted coordinates gaussians model_view plates start",
    "_designs": "factor graph",
    "_diagnostics": "convergence",
    "_distributions": "base columns counts events fitted intrinsic marginals multivariate normal "
    "projected space_time transforms",
    "_fields": "fill fitted_field kronecker laplacian spectrum walk",
    "_fit": "call result summary",
    "_guide": "family guide joint joint_guide quadratic separate",
    "_handlers": "coefficients constrain extend layout naming new_levels reparam site wrappers",
    "_inference": "adapt adapted convergence coordinates family gaussians guide joint joint_guide "
    "model_view plates separate",
    "_input": "labelled",
    "_labelled": "",
    "_linalg": "axes basis cholesky correlated dense fill fitted fitted_field kriging kronecker "
    "laplacian orthonormal reduction rows sparse spectrum square_root system table traced walk",
    "_results": "table",
}
"""For each folder of an earlier release, those of its modules that a pickle may name."""


def _find_by_name(module: str, name: str) -> Any:
    hint = [word.lstrip("_") for word in module.split(".")[1:]]
    found = [] if name.startswith("__") else definitions(" ".join([*hint, name]))
    if len(found) != 1:
        raise AttributeError(f"Module {module!r} has no attribute {name!r}.")
    return found[0]


def keep_old_modules() -> None:
    """Make each old module importable. It must be called once the package has been imported."""
    for folder, modules in OLD_MODULES.items():
        for path in [folder, *(f"{folder}.{module}" for module in modules.split())]:
            name = f"{PACKAGE}.{path}"
            module = sys.modules.setdefault(name, ModuleType(name))
            vars(module)["__getattr__"] = partial(_find_by_name, name)
