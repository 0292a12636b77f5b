"""Any measure of a model over many sets of parameters, and what it is sensitive to."""
