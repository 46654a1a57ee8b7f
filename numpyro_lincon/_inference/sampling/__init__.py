"""NUTS with fitted coordinates and a low-rank metric, for one fit or for a batch."""

from .batched import Settings, State, TracedRun
from .driver import DrawSegment, Driver
from .lanes import any_lane
from .metric import Metric, diagonal_metrics
from .rounding import rounding_fault, site_out_of_range, unresolved_site
from .schedule import MAX_TREE_DEPTH, Update, Window, warm_up_windows
from .sweeps import SweepDriver
from .transition import Record, whitened_potential
from .tree import Potential
