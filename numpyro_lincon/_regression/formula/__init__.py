"""Read a formula and the columns that it names, as R does."""

from .expression import Expression, Spline
from .frame import (
    Column,
    CompleteRows,
    Frame,
    any_by_row,
    count_rows,
    nearest,
    normalized,
    read_column,
    read_rows,
)
from .parser import read_formula
from .parts import Atom, Formula, GroupTerm, Product
from .tokens import Token, closing, error_at, spelling, split, syntax_error, tokenize, written
from .variables import Categorical, factor_of, levels_of, numbers_of, refuse_disguised_numbers

__all__ = [
    "Atom",
    "Categorical",
    "Column",
    "CompleteRows",
    "Expression",
    "Formula",
    "Frame",
    "GroupTerm",
    "Product",
    "Spline",
    "Token",
    "any_by_row",
    "closing",
    "count_rows",
    "error_at",
    "factor_of",
    "levels_of",
    "nearest",
    "normalized",
    "numbers_of",
    "read_column",
    "read_formula",
    "read_rows",
    "refuse_disguised_numbers",
    "spelling",
    "split",
    "syntax_error",
    "tokenize",
    "written",
]
