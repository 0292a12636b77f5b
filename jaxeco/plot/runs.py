"""A simulation, whether a result or a Dataset, as one table of members by times for each state entry."""

import json
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from jaxeco.errors import InputError, unknown_name

if TYPE_CHECKING:
    from jaxeco.questions.results import Trajectory

# More lines than this make a solid block, and a file of many megabytes.
MOST_MEMBERS = 100


class EntryLines(NamedTuple):
    """One scalar state, or one entry of an array state. Both arrays are members by times."""

    name: str
    state: str
    y: np.ndarray
    log_y: np.ndarray


class DrawnRuns(NamedTuple):
    t: np.ndarray
    entries: list[EntryLines]
    note: str | None  # Says so when some members are not drawn.
    discrete: bool

    def named(self, name: object) -> list[EntryLines]:
        """The entry with this name, or all entries of the state with this name."""
        found = [e for e in self.entries if isinstance(name, str) and name in (e.name, e.state)]
        if not found:
            raise InputError(unknown_name("state", name, [e.name for e in self.entries], "the simulation"))
        return found


def runs_of(simulation: "Trajectory | xr.Dataset") -> DrawnRuns:
    """The answered members of `simulation`, thinned evenly to at most `MOST_MEMBERS`."""
    if isinstance(simulation, xr.Dataset):
        arrays = _from_dataset(simulation)
    elif all(hasattr(simulation, name) for name in ("t", "y", "log_y", "status")):
        arrays = _from_result(simulation)
    else:
        raise InputError(f"this picture takes the result of simulate, not a {type(simulation).__name__}")
    is_dataset = isinstance(simulation, xr.Dataset)
    discrete = simulation.attrs.get("time_kind") == "discrete" if is_dataset else getattr(simulation, "discrete", False)  # type: ignore[union-attr]
    t, status = arrays.t, arrays.status
    members = np.flatnonzero(status.ravel() == 0)
    if not members.size:
        raise InputError("no member of this simulation has an answer to draw; its status says why")
    failed = status.size - members.size
    if members.size > MOST_MEMBERS:
        members = members[np.linspace(0, members.size - 1, MOST_MEMBERS).round().astype(int)]
    entries = []
    for state in arrays.y:
        shape = arrays.y[state].shape[status.ndim + 1 :]
        y = arrays.y[state].reshape(status.size, t.size, *shape)[members]
        log_y = arrays.log_y[state].reshape(status.size, t.size, *shape)[members]
        for index in np.ndindex(shape):
            name = f"{state}[{','.join(map(str, index))}]" if index else state
            entries.append(EntryLines(name, state, y[(..., *index)], log_y[(..., *index)]))
    note = f"{members.size} of {status.size} runs" + (f"\n({failed} failed)" if failed else "")
    return DrawnRuns(t, entries, note if members.size < status.size else None, discrete)


class _SimulationArrays(NamedTuple):
    """A state has the axes of the status, then the time, then its own."""

    t: np.ndarray
    status: np.ndarray
    y: dict[str, np.ndarray]
    log_y: dict[str, np.ndarray]


def _from_result(result: "Trajectory") -> _SimulationArrays:
    t = np.asarray(result.t)
    times = t.reshape(-1, t.shape[-1])  # Under vmap the times come back with batch axes too.
    if (times != times[0]).any():
        raise InputError("the members of this simulation have different times; draw them one by one")
    y = {name: np.asarray(result.y[name]) for name in result.y}
    log_y = {name: np.asarray(result.log_y[name]) for name in result.y}
    return _SimulationArrays(times[0], np.asarray(result.status), y, log_y)


def _from_dataset(dataset: xr.Dataset) -> _SimulationArrays:
    names = [name for name in json.loads(dataset.attrs.get("states", "[]")) if name in dataset]
    if not names or "time" not in dataset.dims:
        raise InputError("this picture takes a simulation, and this Dataset has no states along 'time'")
    for name in ["status", *(f"log_{name}" for name in names)]:
        if name not in dataset:
            raise InputError(f"this simulation has lost its {name!r}; choose what to draw by name instead")
    status = dataset["status"]
    if "time" in status.dims:  # Dataset.where spreads every variable over every dimension.
        status = status.min("time")
    in_order = lambda name: dataset[name].transpose(*status.dims, "time", ...).values
    y = {name: in_order(name) for name in names}
    log_y = {name: in_order(f"log_{name}") for name in names}
    return _SimulationArrays(dataset["time"].values, status.values, y, log_y)
