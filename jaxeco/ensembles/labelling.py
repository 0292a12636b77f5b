"""An ensemble's Dataset before any member is measured: its variables, dimensions and coordinates."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco.ensembles.measuring import Pilot
from jaxeco.ensembles.member_tables import Members
from jaxeco.ensembles.ready import labels_of
from jaxeco.errors import InputError
from jaxeco.execution.memory import require_memory
from jaxeco.status import Status
from jaxeco.studies.grids import coordinate_name, index_dims
from jaxeco.studies.provenance import flags
from jaxeco.system import Model

_ADVICE = "have the measure return summaries, such as a mean or the last value, or use fewer members or times"


def blank(model: Model, members: Members, pilots: Sequence[Pilot], replicates: int | None) -> xr.Dataset:
    arrays = [x for pilot in pilots for x in pilot.values.values()]
    each, numbers = sum(x.nbytes for x in arrays), sum(x.size for x in arrays)
    sizes = {"member": members.size} | ({} if replicates is None else {"replicate": replicates})
    count, shape = math.prod(sizes.values()), tuple(sizes.values())
    require_memory(count * each, f"{count:,} members of {numbers:,} numbers each", _ADVICE)
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {name: np.arange(size) for name, size in sizes.items()}
    for pilot in pilots:
        labels = labels_of(pilot.bound.measure, model)
        for name, values in labels.coords.items():
            if not np.array_equal(coords.setdefault(name, values), values):
                raise InputError(f"two of the measures differ in their {name}; give them the same")
        for name, x in pilot.values.items():
            if name == "status":
                continue
            if name in variables:
                raise InputError(f"two of the measures return {name!r}; drop or rename one")
            named = labels.dims.get(name, ())
            dims = (*sizes, *named, *index_dims(name, x.ndim - 1 - len(named)))
            variables[name] = dims, np.zeros((*shape, *x.shape[1:]), x.dtype), labels.attrs.get(name)
    variables["status"] = tuple(sizes), np.zeros(shape, np.int8), flags(Status, np.int8)
    axes = {dim for name, variable in variables.items() if name != "status" for dim in variable[0]} | set(coords)
    if clash := axes & set(variables):
        raise InputError(f"the measure returns {clash.pop()!r}, which is the name of a dimension; rename it")
    return xr.Dataset(variables, coords | _drawn(model, members, {*variables, *axes}))


def _drawn(model: Model, members: Members, taken: set[str]) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """The draws as coordinates, under names that are not `taken`."""
    coords = {}
    for key, values in (members.values | members.labels).items():
        name = coordinate_name(model, key)
        while name in taken or name in coords:
            name += "_drawn"
        coords[name] = ("member", *index_dims(name, values.ndim - 1)), values
    return coords
