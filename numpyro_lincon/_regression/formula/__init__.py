"""Read a formula and the columns that it names, as R does."""

from ..._base.input import normalized
from .disguises import refuse_disguised_numbers
from .expression import Expression
from .frame import (
    Column,
    CompleteRows,
    Frame,
    any_by_row,
    count_rows,
    distinct_values,
    nearest,
    read_column,
    read_rows,
)
from .matching import as_fitted
from .parser import read_formula, read_right_side
from .parts import Atom, Formula, GroupTerm, Product
from .splines import Spline, greville_abscissae, spline_basis
from .tokens import Token, closing, error_at, spelling, split, syntax_error, tokenize, written
from .variables import Categorical, factor_of, levels_of, numbers_of
