"""One member's states at given times."""
