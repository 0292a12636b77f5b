"""A simulation, whether a result or a Dataset, as one table of members by times for each state entry."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxeco.errors import InputError, unknown_name

# More lines than this make a solid block, and a file of many megabytes.
MOST_MEMBERS = 100


class Entry(NamedTuple):
    """One scalar state, or one entry of an array state. Both arrays are members by times."""

    name: str
    state: str
    y: np.ndarray
    log_y: np.ndarray


class Runs(NamedTuple):
    t: np.ndarray
    entries: list[Entry]
    note: str | None  # Says so when some members are not drawn.

    def named(self, name: Any) -> list[Entry]:
        """The entry with this name, or all entries of the state with this name."""
        found = [e for e in self.entries if isinstance(name, str) and name in (e.name, e.state)]
        if not found:
            raise InputError(unknown_name("state", name, [e.name for e in self.entries], "the simulation"))
        return found


def runs_of(simulation: Any) -> Runs:
    """The answered members of `simulation`, thinned evenly to at most `MOST_MEMBERS`."""
    if isinstance(simulation, xr.Dataset):
        t, status, states = _from_dataset(simulation)
    elif all(hasattr(simulation, name) for name in ("t", "y", "log_y", "status")):
        t, status, states = _from_result(simulation)
    else:
        raise InputError(f"this picture takes the result of simulate, not a {type(simulation).__name__}")
    members = np.flatnonzero(status.ravel() == 0)
    if not members.size:
        raise InputError("no member of this simulation has an answer to draw; its status says why")
    failed = status.size - members.size
    if members.size > MOST_MEMBERS:
        members = members[np.linspace(0, members.size - 1, MOST_MEMBERS).round().astype(int)]
    entries = []
    for state, pair in states.items():
        shape = pair[0].shape[status.ndim + 1 :]
        y, log_y = (values.reshape(status.size, t.size, *shape)[members] for values in pair)
        for index in np.ndindex(shape):
            name = f"{state}[{','.join(map(str, index))}]" if index else state
            entries.append(Entry(name, state, y[(..., *index)], log_y[(..., *index)]))
    note = f"{members.size} of {status.size} runs" + (f"\n({failed} failed)" if failed else "")
    return Runs(t, entries, note if members.size < status.size else None)


_Parts = tuple[np.ndarray, np.ndarray, dict[str, tuple[np.ndarray, np.ndarray]]]


def _from_result(result: Any) -> _Parts:
    t = np.asarray(result.t)
    times = t.reshape(-1, t.shape[-1])  # Under vmap the times come back with batch axes too.
    if (times != times[0]).any():
        raise InputError("the members of this simulation have different times; draw them one by one")
    states = {name: (np.asarray(result.y[name]), np.asarray(result.log_y[name])) for name in result.y}
    return times[0], np.asarray(result.status), states


def _from_dataset(dataset: xr.Dataset) -> _Parts:
    names = [name for name in json.loads(dataset.attrs.get("states", "[]")) if name in dataset]
    if not names or "time" not in dataset.dims:
        raise InputError("this picture takes a simulation, and this Dataset has no states along 'time'")
    for name in ["status", *(f"log_{name}" for name in names)]:
        if name not in dataset:
            raise InputError(f"this simulation has lost its {name!r}; choose what to draw by name instead")
    status = dataset["status"]
    if "time" in status.dims:  # Dataset.where spreads every variable over every dimension.
        status = status.min("time")
    states = {}
    for name in names:
        y, log_y = (dataset[v].transpose(*status.dims, "time", ...).values for v in (name, f"log_{name}"))
        states[name] = (y, log_y)
    return dataset["time"].values, status.values, states
