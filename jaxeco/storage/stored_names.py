"""Any name in NetCDF and Zarr. Both forbid some characters, and both list coordinates with spaces between them."""

import json
import re

import xarray as xr

# The true name of each variable or dimension that is stored under another, as JSON.
_RENAMED = "jaxeco_names"
# The coordinates that are stored as plain variables, as JSON.
_COORDINATES = "jaxeco_coordinates"
_FORBIDDEN = re.compile(
    r"""[/\\:*?"<>|\x00-\x1f\x7f]"""  # in the name of a folder, which a Zarr array is, on some system
    r"|^[^\w\x80-\U0010ffff]|[ .]\Z"  # NetCDF wants a letter or digit first, and Windows no space or dot last
    r"|^_(?=_|nc4_)|(?<=^zarr)\.(?=json\Z)"  # the formats' own names
)


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """The Dataset under names that can be stored, with attributes from which `as_named` undoes that."""
    taken = {name for name in (*dataset.variables, *dataset.dims) if isinstance(name, str)}
    renamed = {}
    for name in sorted(filter(_FORBIDDEN.search, taken)):
        stored = _FORBIDDEN.sub(lambda match: f"%{ord(match[0]):02X}", name)
        stored = "x" * stored.startswith("%") + stored
        while stored in taken:
            stored += "_"
        taken.add(stored)
        renamed[name] = stored
    dataset = _renamed(dataset, renamed)
    spaced = [name for name in dataset.coords if name not in dataset.dims and re.search(r"\s", str(name))]
    notes = {_RENAMED: {stored: name for name, stored in renamed.items()}, _COORDINATES: spaced}
    return dataset.reset_coords(spaced).assign_attrs({key: json.dumps(note) for key, note in notes.items() if note})


def as_named(stored: xr.Dataset) -> xr.Dataset:
    dataset = stored.copy()
    coordinates, names = (json.loads(dataset.attrs.pop(key, "{}")) for key in (_COORDINATES, _RENAMED))
    # Another program may have kept the attributes of a file while it dropped some of the variables.
    return _renamed(dataset.set_coords([name for name in coordinates if name in dataset.variables]), names)


def _renamed(dataset: xr.Dataset, names: dict[str, str]) -> xr.Dataset:
    present = {old: new for old, new in names.items() if old in dataset.variables or old in dataset.dims}
    return dataset.rename(present) if present else dataset
