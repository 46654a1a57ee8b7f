"""One call from a model to a checked posterior, and the object that holds it."""

from .default_scales import evidence_on_defaults
from .progress import bar_options
