"""One call from a model to a checked posterior, and the object that holds it."""

from .progress import bar_options

__all__ = ["bar_options"]
