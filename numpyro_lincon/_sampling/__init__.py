"""NUTS with fitted coordinates and a low-rank metric, for one fit or for a batch."""

from .batched import Settings, sample_traced
from .driver import MAX_TREE_DEPTH, Block, Driver, NoFiniteStart
from .schedule import Update, Window, warm_up_windows
from .target import Target
from .transition import Record

__all__ = [
    "MAX_TREE_DEPTH",
    "Block",
    "Driver",
    "NoFiniteStart",
    "Record",
    "Settings",
    "Target",
    "Update",
    "Window",
    "sample_traced",
    "warm_up_windows",
]
