"""Maps: models in discrete time."""
