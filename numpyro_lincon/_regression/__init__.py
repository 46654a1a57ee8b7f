"""Formulas, families and default priors. It builds a model, and knows no sampler."""

from .design import Design, number_rows
from .model import Regression, predictor_of
from .predictor import Coefficients, Predictor
from .responses import Response
from .structure import Structure
from .table import Column, CompleteRows, Frame, nearest, normalized, read_column
from .terms import Term
from .variables import Categorical, Covariate

__all__ = [
    "Categorical",
    "Coefficients",
    "Column",
    "CompleteRows",
    "Covariate",
    "Design",
    "Frame",
    "Predictor",
    "Regression",
    "Response",
    "Structure",
    "Term",
    "nearest",
    "normalized",
    "number_rows",
    "predictor_of",
    "read_column",
]
