"""What all kinds of term are made of: cells, columns, their centring, and equations."""

from .arithmetic import (
    as_site,
    by_category,
    categories_shape,
    cut,
    flattened,
    free_shape,
    joined,
    mapped,
    sample_normals,
    site_axes,
    times,
)
from .cells import Cells, Codes
from .centring import PIECE_ROWS, Centring, centre, resolved_centrings
from .comparisons import ComparisonReader
from .covariate import (
    KEEPS_NO_SET,
    Covariate,
    FactorKind,
    StatedRows,
    Variable,
    WalkBasis,
    only_option,
)
from .layout import Design, TermLayout, build_design, first_rows, number_rows, screening_rows
from .resolved import Resolved
from .restrictions import (
    Restriction,
    coefficient_labels,
    joint_constraint,
    read_restrictions,
    stacked,
    zero_sums_of,
)
from .term import Term, build_terms, constraint_of, label_of, summing_along
