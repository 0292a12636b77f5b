"""`save` and `load`: choose the format by extension, and turn every bad file into one kind of error."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

import xarray as xr

from jaxeco.errors import InputError
from jaxeco.storage import csv_table, netcdf_zarr
from jaxeco.storage.atomic import staged
from jaxeco.storage.version import as_saved, as_written, check_version


class Saveable(Protocol):
    """A result, such as a fit, that is not itself a Dataset."""

    def to_dataset(self) -> xr.Dataset: ...


class Format(NamedTuple):
    write: Callable[[xr.Dataset, Path], None]
    read: Callable[[Path], xr.Dataset]


_FORMATS = {
    ".csv": Format(csv_table.write_csv, csv_table.read_csv),
    ".nc": Format(netcdf_zarr.write_netcdf, netcdf_zarr.read_netcdf),
    ".zarr": Format(netcdf_zarr.write_zarr, netcdf_zarr.read_zarr),
}


def format_of(path: Path) -> Format:
    """The writer and reader for the extension of `path`."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"cannot tell the format of {path}; results end in one of {', '.join(_FORMATS)}")
    return _FORMATS[path.suffix.lower()]


def save(dataset: xr.Dataset | Saveable, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write the result of a study, or a selection from it, so that `load` gives it back unchanged.

    Args:
        dataset: what a study, `fit` or `load` returned.
        path: ends in `.csv`, `.nc` (NetCDF-4) or `.zarr`. It appears complete or not at all.
        overwrite: replace an existing file or Zarr store. No other folder is ever replaced.
    """
    if hasattr(dataset, "to_dataset") and not isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset()
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"save(dataset, path) takes the xarray Dataset of a study, not a {type(dataset).__name__}")
    target = as_path(path)
    if "format_version" not in dataset.attrs:
        raise InputError(
            "this Dataset has no format_version among its attrs, so load could not read it back; "
            "copy the attrs of the result it came from, or write it with its own to_netcdf"
        )
    check_version(dataset.attrs, target)
    write = format_of(target).write
    with staged(target, overwrite=overwrite) as scratch:
        try:
            write(dataset.assign_attrs(as_written(dataset.attrs)), scratch)
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot write {target}: {error}") from error


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a result written by `save` or by `--out` into memory, with its provenance in `.attrs`."""
    source = as_path(path)
    read = format_of(source).read
    if not source.exists():
        raise InputError(f"there is no file {source}")
    if not os.access(source, os.R_OK):
        raise InputError(f"no permission to read {source}")
    if source.is_dir() and source.suffix.lower() != ".zarr":
        raise InputError(f"{source} is a folder, not a file")
    try:
        dataset = read(source)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5, Zarr and their codecs share no error class.
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{source} is damaged, or is not a jaxeco result ({cause})") from error
    dataset.attrs = as_saved(dataset.attrs)
    return dataset


def as_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the path must be a string or a Path, not a {type(path).__name__}")
    return Path(os.path.expanduser(path))
