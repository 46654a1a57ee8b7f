"""Constraints, and the designs that they come from."""
