"""NetCDF and Zarr, with checksums, and with the types that each format loses restored on reading."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxeco.errors import InputError
from jaxeco.storage.checkpoints import Request, Unfinished
from jaxeco.storage.stored_names import as_named, storable
from jaxeco.storage.version import check_version

# Zarr lists variables in no fixed order, and their order sets that of a table's columns and of a legend.
_ORDER = "jaxeco_variable_order"
# In a store that a study wrote itself: what it was asked, so that the same request is known to be done.
_REQUEST = "jaxeco_request"
# In NetCDF: which attributes are whole numbers too large for 32 bits, and so are stored as JSON text.
_LARGE = "jaxeco_large_integers"


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    dataset = storable(dataset).drop_encoding()
    dataset.attrs = _without_int64(dataset.attrs)
    for variable in dataset.variables.values():
        variable.attrs = _without_int64(variable.attrs)
    encoding = {
        name: {"fletcher32": True, "zlib": True, "complevel": 1}
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "iuf" and variable.ndim and variable.size
    }
    dataset.to_netcdf(path, engine="h5netcdf", encoding=encoding)


def _without_int64(attrs: Mapping[str, object]) -> dict[str, Any]:
    """R has no such type, and its ncdf4 warns of every attribute that has."""
    narrowed, large = dict(attrs), []
    for key, value in attrs.items():
        if (array := np.asarray(value)).dtype.kind in "iu" and array.dtype.itemsize > 4:
            if np.array_equal(short := array.astype(np.int32), array):
                narrowed[key] = short[()]
            else:
                narrowed[key] = json.dumps(array.tolist())
                large.append(key)
    return narrowed | ({_LARGE: json.dumps(large)} if large else {})


def read_netcdf(path: Path) -> xr.Dataset:
    with xr.open_dataset(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as stored:
        check_version(stored.attrs, path)
        return _restored(stored.load())


def write_zarr(dataset: xr.Dataset, path: Path, request: Request | None = None) -> None:
    from zarr.codecs import Crc32cCodec, ZstdCodec

    dataset = storable(dataset)
    # Zarr 3 has a standard for strings of any length, but none for NumPy's of fixed length.
    text = {name: v.astype(object) for name, v in dataset.variables.items() if v.dtype.kind == "U"}
    stored = dataset.drop_encoding().assign(text).assign_attrs({_ORDER: list(dataset.variables)})
    stored.attrs.pop(_REQUEST, None)
    if request is not None:
        stored.attrs[_REQUEST] = json.dumps(request)
    encoding = {name: {"compressors": (ZstdCodec(), Crc32cCodec())} for name in stored.variables}
    with warnings.catch_warnings():  # Zarr warns that the summary is an extension, and xarray if it is missing.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        stored.to_zarr(path, zarr_format=3, consolidated=True, encoding=encoding, write_empty_chunks=True)
    if not set(stored.variables) <= {entry.name for entry in path.iterdir()}:
        raise InputError("this file system cannot keep the variables' names apart as folders; use .nc")


def request_of(path: Path) -> Request | None:
    """What the study that wrote this store was asked, if a study did."""
    try:
        return json.loads(json.loads((path / "zarr.json").read_bytes())["attributes"][_REQUEST])
    except (KeyError, OSError, TypeError, ValueError):
        return None


def read_zarr(path: Path) -> xr.Dataset:
    import zarr

    if (run := Unfinished(path)).folder.is_dir() and not (path / "zarr.json").exists():
        raise InputError(f"{path} is unfinished: {run.progress()}. Repeat the call or command that began it")
    group = zarr.open_group(path, mode="r", use_consolidated=False)
    check_version(group.attrs, path)
    # Zarr reads a lost chunk as zeros, which are valid outcomes. `write_zarr` stores every chunk, and
    # its arrays are known by their checksums; other writers may leave out chunks on purpose.
    for name, array in group.arrays():
        ours = any(isinstance(codec, zarr.codecs.Crc32cCodec) for codec in array.compressors)
        if ours and array.size and array.nchunks_initialized < array.nchunks:
            raise InputError(f"{path} is damaged: part of {name!r} is missing; copy the whole folder")
    with xr.open_dataset(path, engine="zarr", consolidated=False, decode_times=False, decode_timedelta=False) as stored:
        stored.attrs.pop(_REQUEST, None)
        order = stored.attrs.pop(_ORDER, list(stored.variables))
        if lost := [name for name in order if name not in stored.variables]:
            raise InputError(f"{path} is damaged: {lost[0]!r} is missing; copy the whole folder")
        return _restored(stored.load()[list(dict.fromkeys([*order, *stored.variables]))])


def _restored(stored: xr.Dataset) -> xr.Dataset:
    variables = {}
    for name, variable in stored.variables.items():
        values, attrs = variable.values, _plain(variable.attrs)
        if values.dtype.kind in "OT" and all(isinstance(value, str) for value in values.flat):
            values = np.array(values.tolist(), dtype=str).reshape(values.shape)
        if "flag_values" in attrs:  # A list in Zarr, and a scalar in NetCDF when there is only one.
            attrs["flag_values"] = np.array(attrs["flag_values"], dtype=values.dtype, ndmin=1)
        variables[name] = xr.Variable(variable.dims, values, attrs)
    return as_named(xr.Dataset(variables, attrs=_plain(stored.attrs)).set_coords(list(stored.coords)))


def _plain(attrs: Mapping[str, object]) -> dict[str, Any]:
    plain: dict[str, Any] = {
        key: value.item() if isinstance(value, np.generic) else value for key, value in attrs.items()
    }
    large = json.loads(plain.pop(_LARGE, "[]"))
    return plain | {key: json.loads(plain[key]) for key in large}
