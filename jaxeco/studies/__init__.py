"""Questions driven over many parameter sets from ordinary Python, with labelled results."""

from jaxeco.studies.communities.scanning import scan
from jaxeco.studies.time_courses import simulate_grid

__all__ = ["scan", "simulate_grid"]
