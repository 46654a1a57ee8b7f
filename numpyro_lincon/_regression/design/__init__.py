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
from .centring import Centring, centre, resolved_centrings
from .covariate import Covariate, Variable, WalkBasis
from .equations import Equation, as_matrix, read_equations, slope_labels
from .layout import Design, RowLayout, build_design, number_rows
from .resolved import Resolved
from .term import Term, build_terms, constraint_of, label_of

__all__ = [
    "Cells",
    "Centring",
    "Codes",
    "Covariate",
    "Design",
    "Equation",
    "Resolved",
    "RowLayout",
    "Term",
    "Variable",
    "WalkBasis",
    "as_matrix",
    "as_site",
    "build_design",
    "build_terms",
    "by_category",
    "categories_shape",
    "centre",
    "constraint_of",
    "cut",
    "flattened",
    "free_shape",
    "joined",
    "label_of",
    "mapped",
    "number_rows",
    "read_equations",
    "resolved_centrings",
    "sample_normals",
    "site_axes",
    "slope_labels",
    "times",
]
