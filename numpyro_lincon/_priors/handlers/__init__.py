"""Effect handlers that put a site into coordinates on its subspace."""

from . import stack
from .coefficients import Coefficients, coefficients_on
from .derived import sample_derived
from .extend import added_levels, extend, record_extended, unrecorded
from .given import TOLERANCE, Given, given_value, on_constraint, sample_helper
from .naming import (
    DEFAULT_SCALE,
    Role,
    SiteNames,
    describe_site,
    note_default_scale,
    note_walk,
    start_of,
)
from .new_levels import NewLevels
from .reparam import METHODS, krige_large_tables, sample_on_subspace, total_density_only
from .site import HELPER, CoordinateHandler, Site, StandIn, fitted_coordinates
from .wrappers import Weight, own_masks, total_weight, unwrap, wrap_like
