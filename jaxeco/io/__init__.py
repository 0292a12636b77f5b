"""Results to CSV, NetCDF or Zarr and back, with their provenance."""

from jaxeco.io.results import load, save

__all__ = ["load", "save"]
