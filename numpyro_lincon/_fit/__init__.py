"""One call from a model to a checked posterior, and the object that holds it."""
