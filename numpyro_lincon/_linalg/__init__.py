"""Linear algebra of Ax = b on flat vectors. Nothing here knows NumPyro."""
