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
from .comparisons import ComparisonReader
from .covariate import Covariate, FactorKind, StatedRows, Variable, WalkBasis
from .layout import Design, RowLayout, build_design, number_rows
from .resolved import Resolved
from .restrictions import (
    Restriction,
    coefficient_labels,
    joint_constraint,
    read_restrictions,
    stacked,
    zero_sums_of,
)
from .term import Term, build_terms, constraint_of, label_of

__all__ = [
    "Cells",
    "Centring",
    "Codes",
    "ComparisonReader",
    "Covariate",
    "Design",
    "FactorKind",
    "Resolved",
    "Restriction",
    "RowLayout",
    "StatedRows",
    "Term",
    "Variable",
    "WalkBasis",
    "as_site",
    "build_design",
    "build_terms",
    "by_category",
    "categories_shape",
    "centre",
    "coefficient_labels",
    "constraint_of",
    "cut",
    "flattened",
    "free_shape",
    "joined",
    "joint_constraint",
    "label_of",
    "mapped",
    "number_rows",
    "read_restrictions",
    "resolved_centrings",
    "sample_normals",
    "site_axes",
    "stacked",
    "times",
    "zero_sums_of",
]
