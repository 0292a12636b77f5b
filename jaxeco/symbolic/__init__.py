"""A traced function as a graph of operations, and the passes that read or rewrite it."""
