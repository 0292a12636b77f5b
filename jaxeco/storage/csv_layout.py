"""How a Dataset lies in a table: which dimensions make rows, and which columns each variable fills.

The layout is plain JSON and is stored in the file, so a reader follows what the writer did and the rules
here can change without a new format.
"""

import math
import re
from collections.abc import Hashable, Mapping
from typing import Any, NotRequired, TypedDict

import numpy as np
import xarray as xr

from jaxeco.errors import InputError

Columns = dict[str, np.ndarray]

_ACROSS = ("invader", "species", "attractor")


class VariableLayout(TypedDict):
    dims: list[Hashable]
    dtype: str
    coord: bool
    attrs: dict[str, Any]
    columns: NotRequired[list[str]]  # that hold its values
    values: NotRequired[list[Any]]  # in place of columns, for the labels of a dimension that lies across


class CsvLayout(TypedDict):
    attrs: dict[str, Any]
    rows: list[str]  # the dimensions that run down the table; the others lie across it
    sizes: dict[Hashable, int]
    variables: dict[Hashable, VariableLayout]


def to_columns(dataset: xr.Dataset, reserved: re.Pattern[str]) -> tuple[CsvLayout, Columns]:
    """Flatten to one row per cell, member or time. No column gets a name that is `reserved`."""
    in_order = dict.fromkeys(dim for v in dataset.data_vars.values() for dim in v.dims) | dict(dataset.sizes)
    rows = {str(dim): dataset.sizes[dim] for dim in in_order if not _makes_columns(str(dim), dataset)}
    if 0 in dataset.sizes.values():
        raise InputError("the Dataset is empty, so a table would have no rows")
    columns: Columns = {}

    def add(label: str, values: xr.Variable) -> str:
        while label in columns or reserved.fullmatch(label.strip()):
            label += "_"
        columns[label] = values.set_dims(rows).transpose(*rows).values.ravel()
        return label

    entries: dict[Hashable, VariableLayout] = {}
    for name in dict.fromkeys([*rows, *dataset.coords, *dataset.data_vars]):
        if name not in dataset.variables:
            add(str(name), xr.Variable(name, np.arange(dataset.sizes[name])))
            continue
        variable = dataset.variables[name]
        entry: VariableLayout = {
            "dims": list(variable.dims),
            "dtype": _dtype(str(name), variable),
            "coord": name in dataset.coords,
            "attrs": _to_json(variable.attrs),
        }
        entries[name] = entry
        across = [str(dim) for dim in variable.dims if dim not in rows]
        if name in across:
            entry["values"] = variable.values.tolist()
            continue
        entry["columns"] = [
            add(_label(str(name), across, index, dataset), variable[dict(zip(across, index, strict=True))])
            for index in np.ndindex(*(dataset.sizes[dim] for dim in across))
        ]
    layout: CsvLayout = {
        "attrs": _to_json(dataset.attrs),
        "rows": list(rows),
        "sizes": dict(dataset.sizes),
        "variables": {name: entries[name] for name in dataset.variables},
    }
    return layout, columns


def from_columns(layout: CsvLayout, columns: Columns) -> xr.Dataset:
    """The inverse of `to_columns`."""
    rows, sizes = layout["rows"], layout["sizes"]
    variables = {}
    for name, entry in layout["variables"].items():
        dims = entry["dims"]
        if "values" in entry:
            values = np.array(entry["values"])
        else:
            order = [dim for dim in dims if dim not in rows] + rows
            block = np.stack([columns[label] for label in entry["columns"]])
            repeated = xr.Variable(order, block.reshape([sizes[dim] for dim in order]))
            values = repeated[{dim: 0 for dim in rows if dim not in dims}].transpose(*dims).values
        variables[name] = xr.Variable(dims, values.astype(entry["dtype"]), _from_json(entry["attrs"]))
    coords = [name for name, entry in layout["variables"].items() if entry["coord"]]
    return xr.Dataset(variables, attrs=_from_json(layout["attrs"])).set_coords(coords)


def numbers_in(variable: xr.DataArray, along: str) -> Columns:
    """Each entry's values along one dimension, under the name that its column would have."""
    name, across = str(variable.name), [str(dim) for dim in variable.dims if dim != along]
    values = variable.transpose(*across, along).values
    return {_label(name, across, index, variable): values[index] for index in np.ndindex(values.shape[:-1])}


def row_count(layout: CsvLayout) -> int:
    return math.prod(layout["sizes"][dim] for dim in layout["rows"])


def flag_words(entry: VariableLayout) -> dict[int, str]:
    """The word for each code of a variable with CF flags; empty for any other variable."""
    attrs = _from_json(entry["attrs"])
    codes, words = np.ravel(attrs.get("flag_values", [])).tolist(), attrs.get("flag_meanings", "").split()
    usable = np.dtype(entry["dtype"]).kind in "iu" and len(codes) == len(set(words)) == len(words)
    return dict(zip(codes, words, strict=True)) if usable else {}


def _makes_columns(dim: str, dataset: xr.Dataset) -> bool:
    """Species, attractors and the entries of an array lie side by side, so that counting rows counts cells."""
    state = re.fullmatch(r"(.+)_index_?\d*", dim, re.DOTALL)
    if "status" in dataset and dim in dataset["status"].dims:  # an axis, whatever its name
        return False
    # Only the entries of an array lack a coordinate. The array itself may be there as `final_N` and not as `N`.
    return dim in _ACROSS or (state is not None and (state[1] in dataset.variables or dim not in dataset.coords))


def _label(name: str, across: list[str], index: tuple[int, ...], dataset: xr.Dataset | xr.DataArray) -> str:
    """Such as `invasion_rate_x1` for a named entry, and `N[0,1]` for numbered ones."""
    keys = [dataset[dim].values[i] for dim, i in zip(across, index, strict=True)]
    numbers = ",".join(str(key) for key in keys if not isinstance(key, str))
    return "_".join([name, *(key for key in keys if isinstance(key, str))]) + (numbers and f"[{numbers}]")


def _dtype(name: str, variable: xr.Variable) -> str:
    values = variable.values
    if values.dtype.kind in "OT" and all(isinstance(value, str) for value in values.flat):
        return "str"
    if values.dtype.kind not in "biufU":
        raise InputError(f"{name!r} holds {values.dtype} values, which do not fit a CSV file; use .zarr")
    return values.dtype.str if values.dtype.kind == "U" else values.dtype.name


def _to_json(attrs: Mapping[str, object]) -> dict[str, Any]:
    def encode(value: object) -> object:
        if isinstance(value, np.ndarray):
            return {"array": value.tolist(), "dtype": value.dtype.str}
        return value.item() if isinstance(value, np.generic) else value

    return {key: encode(value) for key, value in attrs.items()}


def _from_json(attrs: Mapping[str, object]) -> dict[str, Any]:
    def decode(value: object) -> object:
        if isinstance(value, dict) and value.keys() == {"array", "dtype"}:
            return np.array(value["array"], value["dtype"])
        return value

    return {key: decode(value) for key, value in attrs.items()}
