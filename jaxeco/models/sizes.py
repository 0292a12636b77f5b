"""For models that take any number of species: the check of that number, and default niches to go with it."""

import numpy as np

from jaxeco.system.domains import whole_number

# The Jacobians of the long-run questions are dense.
_MOST_SPECIES = 500


def count(value: object, name: str, least: int = 1) -> int:
    return whole_number(value, name, least, _MOST_SPECIES)


def niches(species: int, partners: int) -> np.ndarray:
    """Bell curves spaced evenly along a line of partners, a row per species. Each row adds up to 1."""
    positions = lambda n: (np.arange(n) + 0.5) / n
    distances = (positions(species)[:, None] - positions(partners)) * min(species, partners)
    rates = np.exp(-(distances**2))
    return rates / rates.sum(axis=1, keepdims=True)
