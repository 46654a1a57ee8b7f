"""Formulas, families and default priors. It builds a model, and knows no sampler."""

from .covariates import Covariate
from .design import Design, number_rows
from .formula import Categorical, Column, CompleteRows, Frame, nearest, normalized, read_column
from .model import Regression, predictor_of
from .predictor import Coefficients, Predictor
from .responses import Response
from .structure import Structure
from .terms import Term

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
