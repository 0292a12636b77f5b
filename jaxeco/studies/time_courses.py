"""Simulations over a grid, as a Dataset."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxeco.errors import InputError
from jaxeco.execution.memory import require_memory
from jaxeco.questions import simulation
from jaxeco.questions.escalation import tolerance
from jaxeco.status import Status
from jaxeco.studies.grids import Grid, coordinate_name, index_dims
from jaxeco.studies.provenance import flags, provenance
from jaxeco.system import Model
from jaxeco.system.members import Overrides
from jaxeco.system.model import with_sampling, with_solver
from jaxeco.system.solvers import SolverChoice

# `y` and `log_y` in doubles, each held twice while the Dataset is made.
_BYTES_PER_VALUE = 32


def simulate_grid(
    model: Model,
    axes: Mapping[str, ArrayLike],
    *,
    t: ArrayLike,
    params: Overrides = None,
    y0: Overrides = None,
    rtol: float | None = None,
    atol: float | None = None,
    solver: SolverChoice = None,
    max_steps: int = simulation.MAX_STEPS,
    seed: int | None = None,
    replicates: int | None = None,
) -> xr.Dataset:
    """`simulate` at every combination of the axes' values. An axis over the state `N` is called `N_start`."""
    model = with_sampling(with_solver(model, solver), seed)
    names = [
        "time",
        "status",
        *["replicate"] * (replicates is not None),
        *model.environment,
        *model.traced.starts,
        *(f"log_{name}" for name in model.traced.starts),
    ]
    if clash := [name for name in names if names.count(name) > 1]:
        raise InputError(f"the result would have two parts called {clash[0]!r}; rename that state in the model")
    grid, rtol = Grid(model, axes, params, y0, ["time", "status"]), tolerance(rtol, simulation.RTOL)
    value_count = grid.size * (replicates or 1) * np.size(t) * model.traced.states.size
    require_memory(_BYTES_PER_VALUE * value_count, f"{grid.size:,} runs of {np.size(t):,} times")
    all_params, all_y0 = grid.overrides(slice(None))
    result = simulation.simulate(
        model, all_params, t=t, y0=all_y0, rtol=rtol, atol=atol, max_steps=max_steps, replicates=replicates
    )

    coords = {coordinate_name(model, name): values for name, values in grid.axes.items()}
    coords |= {} if replicates is None else {"replicate": np.arange(replicates)}
    batch, variables = tuple(map(len, coords.values())), dict[str, Any]()
    for name, typical in model.traced.environment.items():
        values = np.asarray(result.environment[name]).reshape(*batch, result.t.size, *typical.shape)
        variables[name] = ((*coords, "time", *index_dims(name, typical.ndim)), values)
    for name, default in model.traced.starts.items():
        own = index_dims(name, default.ndim)
        shape = (*batch, result.t.size, *default.shape)
        variables[name] = ((*coords, "time", *own), np.asarray(result.y[name]).reshape(shape))
        variables[f"log_{name}"] = ((*coords, "time", *own), np.asarray(result.log_y[name]).reshape(shape))
    for name, drift in result.drift.items():
        variables[f"drift_{name}"] = (tuple(coords), np.asarray(drift).reshape(batch))
    status = np.asarray(result.status, np.int8).reshape(batch)
    variables["status"] = (tuple(coords), status, flags(Status, np.int8))
    origin = provenance("simulate", model, grid.params | grid.y0, grid.axes, rtol, atol)
    origin["states"] = json.dumps(list(model.traced.starts))
    origin.setdefault("solver", "default")
    return xr.Dataset(variables, {**coords, "time": np.asarray(result.t)}, origin)
