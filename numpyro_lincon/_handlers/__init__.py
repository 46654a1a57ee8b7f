"""Effect handlers that put a site into coordinates on its subspace."""

from . import stack
from .given import given_value, sample_helper
from .naming import SiteNames, describe_site
from .reparam import METHODS, sample_on_subspace
from .site import HELPER, CoordinateHandler, Site, StandIn, fitted_coordinates
from .wrappers import own_masks, total_weight, unwrap

__all__ = [
    "HELPER",
    "METHODS",
    "CoordinateHandler",
    "Site",
    "SiteNames",
    "StandIn",
    "describe_site",
    "fitted_coordinates",
    "given_value",
    "own_masks",
    "sample_helper",
    "sample_on_subspace",
    "stack",
    "total_weight",
    "unwrap",
]
