"""Invasion rates, and what their signs say about who persists."""
