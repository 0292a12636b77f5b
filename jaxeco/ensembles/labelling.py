"""An ensemble's Dataset before any member is measured: its variables, dimensions and coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxeco.ensembles.measuring import Trial
from jaxeco.ensembles.member_tables import Members
from jaxeco.errors import InputError
from jaxeco.execution.memory import require_memory
from jaxeco.status import Status
from jaxeco.studies.provenance import flags
from jaxeco.system import Model

_ADVICE = "have the measure return summaries, such as a mean or the last value, or use fewer members or times"


class Labels(NamedTuple):
    """What the `labels(model)` of a ready measure says about its variables. Axes left out are numbered."""

    dims: Mapping[str, tuple[str, ...]] = {}
    attrs: Mapping[str, Mapping[str, Any]] = {}
    coords: Mapping[str, Any] = {}


def labels_of(measure: Any, model: Model) -> Labels:
    labels = measure.labels(model) if callable(getattr(measure, "labels", None)) else None
    return labels if isinstance(labels, Labels) else Labels()


def index_dims(name: str, count: int) -> tuple[str, ...]:
    """For the axes of an array that have no names of their own."""
    return tuple(f"{name}_index{i + 1 if i else ''}" for i in range(count))


def blank(model: Model, members: Members, trials: Sequence[Trial]) -> xr.Dataset:
    each = sum(x.nbytes for trial in trials for x in trial.values.values())
    numbers = sum(x.size for trial in trials for x in trial.values.values())
    require_memory(members.size * each, f"{members.size:,} members of {numbers:,} numbers each", _ADVICE)
    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {"member": np.arange(members.size)}
    for trial in trials:
        labels = labels_of(trial.reading.measure, model)
        for name, values in labels.coords.items():
            if not np.array_equal(coords.setdefault(name, values), values):
                raise InputError(f"two of the measures differ in their {name}; give them the same")
        for name, x in trial.values.items():
            if name == "status":
                continue
            if name in variables:
                raise InputError(f"two of the measures return {name!r}; drop or rename one")
            named = labels.dims.get(name, ())
            dims = ("member", *named, *index_dims(name, x.ndim - 1 - len(named)))
            variables[name] = dims, np.zeros((members.size, *x.shape[1:]), x.dtype), labels.attrs.get(name)
    variables["status"] = "member", np.zeros(members.size, np.int8), flags(Status, np.int8)
    axes = {dim for name, variable in variables.items() if name != "status" for dim in variable[0]} | set(coords)
    if clash := axes & set(variables):
        raise InputError(f"the measure returns {clash.pop()!r}, which is the name of a dimension; rename it")
    return xr.Dataset(variables, coords | _drawn(model, members, {*variables, *axes}))


def _drawn(model: Model, members: Members, taken: set[str]) -> dict[str, Any]:
    """As in a grid of simulations, the start of the state `N` is called `N_start`."""
    coords = {}
    for key, values in (members.values | members.labels).items():
        name = f"{key}_start" if model.traced.states.positions(key) else key
        while name in taken or name in coords:
            name += "_drawn"
        coords[name] = ("member", *index_dims(name, values.ndim - 1)), values
    return coords
