"""From a model to draws: its checks, fitted coordinates, NUTS, guides and diagnostics."""

from .skewed_normals import ScaleField, draw_from_field, sinh_arcsinh_log_prob
