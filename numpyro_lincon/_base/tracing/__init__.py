"""All that knows jaxprs or XLA."""

from .columns import AffineForm, affine_form, long_linear_nodes
from .flow import Call, Flow, Node, ancestors, needed_steps, sources_of
from .fusion import as_one_kernel, small_product
from .graph import Evaluation, Slot, TracedFunction, slots_in
from .host import HostFlow, HostRun, as_declared
from .indexing import MANY_ROWS, sparse_product, with_cheap_indexing
from .linearity import Dependence, Gain, Kind, Multiple, as_multiple, find_gains
from .numpy_rules import cast, greatest_starts
from .precision import forget_conversions, in_64_bits
from .primitives import Pattern, with_inner_steps
from .programs import Jaxpr, all_steps, constants
from .staging import (
    Staged,
    compile_in,
    compile_with,
    compiled,
    in_this_context,
    release_freed_memory,
    tuning_options,
)
from .sums import long_addends, sum_less, with_cheap_sums
