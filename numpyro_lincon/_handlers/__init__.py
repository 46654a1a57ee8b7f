"""Effect handlers that put a site into coordinates on its subspace."""
