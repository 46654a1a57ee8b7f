"""NUTS with fitted coordinates and a low-rank metric, for one fit or for a batch."""

from .driver import MAX_TREE_DEPTH, Block, Driver
from .schedule import warm_up_windows
from .transition import Record

__all__ = ["MAX_TREE_DEPTH", "Block", "Driver", "Record", "warm_up_windows"]
