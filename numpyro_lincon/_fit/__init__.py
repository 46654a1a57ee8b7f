"""The calls that fit a model once or in a batch, and the results that they return."""
