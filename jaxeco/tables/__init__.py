"""Users' tables of counts, from a file as it was saved to tidy observations.

`sheets` finds the columns of cells in a file, and `counts` says which are times, observables and experiments.
"""
