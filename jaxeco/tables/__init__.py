"""Users' tables of counts, from a file as it was saved to tidy observations."""
