"""Time stepping for one member. Batches come from `vmap`, above this package."""
