"""Priors that are called inside a model."""
