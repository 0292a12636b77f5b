"""From a model and a table to the cost that a fit makes least."""
