"""All that knows jaxprs or XLA."""

from .fusion import as_one_kernel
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
    "Jaxpr",
    "Staged",
    "all_steps",
    "as_one_kernel",
    "compile_in",
    "compile_with",
    "compiled",
    "constants",
    "in_this_context",
    "inner_programs",
    "release_freed_memory",
    "tuning_options",
]
