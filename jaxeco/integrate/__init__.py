"""Time stepping for one member of any kind of model. Batches come from `vmap`, above this package."""
