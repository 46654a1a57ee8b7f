"""All that knows jaxprs or XLA."""

from .fusion import as_one_kernel
from .graph import Evaluation, Graph, Slot
from .linearity import Dependence, Gain, Kind, find_gains, scalar_factors
from .programs import Jaxpr, all_steps, constants, inner_programs
from .staging import (
    Staged,
    compile_in,
    compile_with,
    compiled,
    in_this_context,
    release_freed_memory,
    tuning_options,
)

__all__ = [
    "Dependence",
    "Evaluation",
    "Gain",
    "Graph",
    "Jaxpr",
    "Kind",
    "Slot",
    "Staged",
    "all_steps",
    "as_one_kernel",
    "compile_in",
    "compile_with",
    "compiled",
    "constants",
    "find_gains",
    "in_this_context",
    "inner_programs",
    "release_freed_memory",
    "scalar_factors",
    "tuning_options",
]
