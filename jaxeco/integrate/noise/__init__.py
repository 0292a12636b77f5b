"""Runs of a model with noise, whatever its kind."""
