"""Curves followed through parameter space: branches of equilibria, and boundaries of invasion."""
