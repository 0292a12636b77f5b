"""Results to CSV, NetCDF or Zarr and back, with their provenance."""

from jaxeco.storage.results import load, save

__all__ = ["load", "save"]
