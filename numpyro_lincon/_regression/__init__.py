"""Formulas, families and default priors. It builds a model, and knows no sampler."""

from .all_sides import AllSides
from .data_sets import stack_data_sets
from .design import ComparisonReader, Design, Term, first_rows, number_rows
from .families import IDENTITY, Family, Response
from .formula import Categorical, Column, CompleteRows, nearest, normalized, read_column
from .many_slopes import slopes_apart, slopes_together
from .model import Regression, specification_of
from .own_predictor import Predictor
from .predictor import LinearPredictor
from .specification import Specification
from .terms import Coefficients, Smooth
from .wrapped import far_from_priors, held_values, regression_in
