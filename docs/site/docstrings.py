"""Adjust what the reference takes from the source."""

import griffe

RETURNED = {"BatchResult", "Calibration", "CrossedFactors", "Fit", "NestedFactor", "Summary"}
"""A user gets these from a call, and never builds one."""


class ExampleAsCode(griffe.Extension):
    """griffe reads a session with prompts only under the plural heading."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


class HideConstructors(griffe.Extension):
    def on_class(self, *, cls, **_):
        if cls.name in RETURNED:
            cls.members.pop("__init__", None)
            cls.labels.discard("dataclass")
