"""Factors, graphs and their readers."""

from .graph import Graph, laplacian_of
