"""Effect handlers that put a site into coordinates on its subspace."""

from . import stack
from .reparam import sample_on_subspace
from .site import HELPER, CoordinateHandler, Site, unwrap

__all__ = ["HELPER", "CoordinateHandler", "Site", "sample_on_subspace", "stack", "unwrap"]
