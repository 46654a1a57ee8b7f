"""All that knows jaxprs or XLA."""

from .flow import Call, Flow, Node, ancestors, needed_steps, sources_of
from .fusion import as_one_kernel, small_product
from .graph import Evaluation, Slot, TracedFunction, slots_in
from .host import HostFlow, HostRun, as_declared
from .indexing import MANY_ROWS, with_cheap_indexing
from .linearity import Dependence, Gain, Kind, Multiple, as_multiple, find_gains
from .numpy_rules import cast, greatest_starts
from .precision import forget_conversions, in_64_bits
from .primitives import Pattern, with_inner_steps
from .programs import Jaxpr, all_steps, constants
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
    "MANY_ROWS",
    "Call",
    "Dependence",
    "Evaluation",
    "Flow",
    "Gain",
    "HostFlow",
    "HostRun",
    "Jaxpr",
    "Kind",
    "Multiple",
    "Node",
    "Pattern",
    "Slot",
    "Staged",
    "TracedFunction",
    "all_steps",
    "ancestors",
    "as_declared",
    "as_multiple",
    "as_one_kernel",
    "cast",
    "compile_in",
    "compile_with",
    "constants",
    "find_gains",
    "for_few_runs",
    "forget_conversions",
    "greatest_starts",
    "in_64_bits",
    "in_this_context",
    "needed_steps",
    "release_freed_memory",
    "slots_in",
    "small_product",
    "sources_of",
    "tuning_options",
    "with_cheap_indexing",
    "with_cheap_sums",
    "with_inner_steps",
]
