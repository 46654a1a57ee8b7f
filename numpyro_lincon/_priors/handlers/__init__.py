"""Effect handlers that put a site into coordinates on its subspace."""

from . import stack
from .coefficients import Coefficients, coefficients_on
from .derived import sample_derived
from .extend import added_levels, extend, record_extended, unrecorded
from .given import TOLERANCE, Given, given_value, on_constraint, sample_helper
from .naming import DEFAULT_SCALE, Role, SiteNames, describe_site, note_default_scale, start_of
from .new_levels import NewLevels
from .reparam import METHODS, krige_large_tables, sample_on_subspace, total_density_only
from .site import HELPER, CoordinateHandler, Site, StandIn, fitted_coordinates
from .wrappers import Weight, own_masks, total_weight, unwrap, wrap_like

__all__ = [
    "DEFAULT_SCALE",
    "HELPER",
    "METHODS",
    "TOLERANCE",
    "Coefficients",
    "CoordinateHandler",
    "Given",
    "NewLevels",
    "Role",
    "Site",
    "SiteNames",
    "StandIn",
    "Weight",
    "added_levels",
    "coefficients_on",
    "describe_site",
    "extend",
    "fitted_coordinates",
    "given_value",
    "krige_large_tables",
    "note_default_scale",
    "on_constraint",
    "own_masks",
    "record_extended",
    "sample_derived",
    "sample_helper",
    "sample_on_subspace",
    "stack",
    "start_of",
    "total_density_only",
    "total_weight",
    "unrecorded",
    "unwrap",
    "wrap_like",
]
