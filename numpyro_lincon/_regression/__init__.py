"""Formulas, families and default priors. It builds a model, and knows no sampler."""

from .design import Design, number_rows
from .model import Regression, predictor_of
from .predictor import Coefficients, Predictor
from .responses import Response
from .structure import Structure
from .table import Column, Rows, Table, nearest, normalized, read_column
from .terms import Term
from .variables import Categorical, Quantity

__all__ = [
    "Categorical",
    "Coefficients",
    "Column",
    "Design",
    "Predictor",
    "Quantity",
    "Regression",
    "Response",
    "Rows",
    "Structure",
    "Table",
    "Term",
    "nearest",
    "normalized",
    "number_rows",
    "predictor_of",
    "read_column",
]
