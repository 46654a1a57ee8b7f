"""Formulas, families and default priors. It builds a model from the priors, and knows no sampler."""

from .design import Design
from .model import Regression
from .predictor import Predictor
from .table import Column, Rows, Table, nearest, read_column
from .terms import Term
from .variables import Categorical, Quantity

__all__ = [
    "Categorical",
    "Column",
    "Design",
    "Predictor",
    "Quantity",
    "Regression",
    "Rows",
    "Table",
    "Term",
    "nearest",
    "read_column",
]
