"""Coordinates fitted to the data, for MCMC and for SVI."""
