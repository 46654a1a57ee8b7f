"""All that knows jaxprs or XLA."""

from .fusion import as_one_kernel, small_product
from .graph import Evaluation, Slot, TracedFunction, slots_in
from .host import Call, Flow, HostRun, Node, ancestors, as_declared
from .indexing import MANY_ROWS, with_cheap_indexing
from .linearity import Dependence, Gain, Kind, find_gains, scalar_factors
from .numpy_rules import ENTRYWISE, INDEXING, REARRANGING, REDUCING, RULES, greatest_starts
from .precision import forget_conversions, in_64_bits
from .programs import Jaxpr, all_steps, constants, inner_programs, needed_steps
from .staging import (
    Staged,
    compile_in,
    compile_with,
    for_few_runs,
    in_this_context,
    release_freed_memory,
    tuning_options,
)
from .sums import with_cheap_sums

__all__ = [
    "ENTRYWISE",
    "INDEXING",
    "MANY_ROWS",
    "REARRANGING",
    "REDUCING",
    "RULES",
    "Call",
    "Dependence",
    "Evaluation",
    "Flow",
    "Gain",
    "HostRun",
    "Jaxpr",
    "Kind",
    "Node",
    "Slot",
    "Staged",
    "TracedFunction",
    "all_steps",
    "ancestors",
    "as_declared",
    "as_one_kernel",
    "compile_in",
    "compile_with",
    "constants",
    "find_gains",
    "for_few_runs",
    "forget_conversions",
    "greatest_starts",
    "in_64_bits",
    "in_this_context",
    "inner_programs",
    "needed_steps",
    "release_freed_memory",
    "scalar_factors",
    "slots_in",
    "small_product",
    "tuning_options",
    "with_cheap_indexing",
    "with_cheap_sums",
]
