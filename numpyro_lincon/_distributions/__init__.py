"""Transforms onto a constraint, and distributions on one."""
