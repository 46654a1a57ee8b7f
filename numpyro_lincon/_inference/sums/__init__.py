"""Sums in place of rows, so that a gradient costs the same however many rows there are."""

from .routes import quick_targets
from .swept import SweptTarget
