"""Have the reference show a docstring's example as code."""

import griffe


class ExampleAsCode(griffe.Extension):
    """griffe reads a session with prompts only under the plural heading."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
