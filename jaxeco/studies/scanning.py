"""`scan`: who persists, over a grid of parameter values."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxeco.coexistence import outcomes
from jaxeco.errors import InputError
from jaxeco.execution import chunks
from jaxeco.execution.memory import require_memory
from jaxeco.execution.progress import progress_bar
from jaxeco.model import Kind, Model, Status
from jaxeco.model.members import Member, Overrides, entries_of, gather
from jaxeco.questions import residents
from jaxeco.questions.escalation import tolerance
from jaxeco.questions.invasion import invade
from jaxeco.studies.grids import Grid
from jaxeco.studies.provenance import flags, provenance

# Each of the 2^n sub-communities is solved in every cell.
MOST_SPECIES = 8
# Cells in hand at once, for a model of a few states: enough that the few slow members of a round fill chunks.
_BLOCK_ENTRIES = 1 << 15


class _Cells(NamedTuple):
    outcome: np.ndarray
    status: np.ndarray
    invasion_rate: np.ndarray
    invasion_error: np.ndarray
    resident_kind: np.ndarray

    @classmethod
    def empty(cls, count: int, species: int) -> "_Cells":
        rates = np.empty((count, species)), np.empty((count, species))
        return cls(np.empty(count, np.int16), np.zeros(count, np.int8), *rates, np.empty((count, species), np.int8))


def scan(
    model: Model,
    axes: Mapping[str, Any],
    *,
    params: Overrides = None,
    y0: Overrides = None,
    rtol: Any = None,
    atol: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The outcome at every combination of the axes' values, decided by invasion rates.

    Args:
        model: a model with one to eight species.
        axes: parameter, or one entry of an array parameter -> its values.
        params: fixed values that override the defaults.
        y0: starting values that override the model's.
        rtol: the relative error allowed per step; 1e-9 by default.
        atol: an absolute error allowed as well, for states not stepped in logs; none by default.
        progress: whether to show a progress bar; by default, only in a terminal or a notebook.

    Returns:
        A Dataset with a dimension per axis. `outcome` and `status` are codes, named in their `flag_meanings`.
        Along `invader` are each species' `invasion_rate` into all the others, its `invasion_error`, and the
        `resident_kind` of attractor there.

    Example:
        >>> import jaxeco as je
        >>> result = je.scan(je.models.hsu_hubbell_waltman(), {"K": [100, 500, 1100, 2000]})
        >>> [result.outcome.flag_meanings.split()[code] for code in result.outcome.values]
        ['none', 'x1_wins', 'coexistence', 'x2_wins']
    """
    grid, rtol = Grid(model, axes, params, y0, [*_Cells._fields, "invader"]), tolerance(rtol, residents.RTOL)
    species = _species(model)
    require_memory(grid.size * (3 + 17 * len(species)), f"a scan of {grid.size:,} cells")
    # With delays each cell in hand holds a sampled past, a thousand times the size of its state.
    length = max(_BLOCK_ENTRIES // model._states.size, 256) if model._equations.delays is None else 128
    cells = _Cells.empty(grid.size, len(species))
    with progress_bar(grid.size, "cells", progress) as advance:
        for part, block_params, block_y0 in grid.blocks(length):
            members, _ = gather(model, block_params, block_y0, rtol=rtol, atol=atol)
            _check_starts(model, members)
            _fill(model, members, _Cells(*(values[part] for values in cells)), grid.size > chunks.FEW)
            advance(part.stop - part.start)

    attributes = {
        "outcome": flags(outcomes.names(species), np.int16),
        "status": flags(Status, np.int8),
        "invasion_rate": {"long_name": "invasion rate"},
        "invasion_error": {"long_name": "bound on the error of the invasion rate"},
        "resident_kind": flags(Kind, np.int8),
    }
    variables = {
        name: (
            (*grid.axes, "invader")[: len(grid.shape) + x.ndim - 1],
            x.reshape(grid.shape + x.shape[1:]),
            attributes[name],
        )
        for name, x in cells._asdict().items()
    }
    origin = provenance("scan", model, grid.params | grid.y0, grid.axes, rtol, atol)
    return xr.Dataset(variables, {**grid.axes, "invader": species}, origin)


def _species(model: Model) -> list[str]:
    species = list(model.species)
    if not species:
        raise InputError(f"{model.name} has no species; name those whose coexistence is in question with species=")
    if len(species) > MOST_SPECIES:
        raise InputError(
            f"{model.name} has {len(species)} species, and a scan takes at most {MOST_SPECIES}, since it solves every "
            "sub-community; list fewer in species=, or use invasion_rate"
        )
    return species


def _check_starts(model: Model, members: Member) -> None:
    start = np.concatenate([np.reshape(leaf, (len(members.valid), -1)) for leaf in members.start], axis=1)
    for name in model.species:
        own = entries_of(model, name, "species") & ~model._states.mask(model._derived)
        if model.history is None and own.any() and not start[:, own].any(axis=1).all():
            raise InputError(
                f"the species {name!r} starts at 0, so it can never be a resident; give it a positive start with y0="
            )


def _fill(model: Model, members: Member, cells: _Cells, wide: bool) -> None:
    masks = [entries_of(model, name, "species") for name in model.species]
    sets, count = outcomes.communities(len(masks)), len(members.valid)
    survivors = np.empty((count, len(sets)), np.int16)
    signs = np.zeros((count, len(sets), len(masks)), np.int8)
    for k, present in enumerate(sets):
        absentees = [i for i in range(len(masks)) if not present >> i & 1]
        invaders = [masks[i] for i in absentees]
        method, batch = residents.communities(model, members, np.any([np.zeros_like(masks[0]), *invaders], axis=0))
        trials, status = invade(dataclasses.replace(method, wide=wide), batch, invaders)
        left = sum(trials.persisting[:, mask].any(axis=1).astype(np.int16) << i for i, mask in enumerate(masks))
        survivors[:, k] = np.where(status == Status.OK, left, -1)
        cells.status[:] = np.where(cells.status == Status.OK, status, cells.status)
        for i, growth in zip(absentees, trials.growths, strict=True):
            signs[:, k, i] = np.where(np.abs(growth.rate) > growth.error, np.sign(growth.rate), outcomes.UNDECIDED_SIGN)
            if len(absentees) == 1:
                cells.invasion_rate[:, i], cells.invasion_error[:, i] = growth.rate, growth.error
                cells.resident_kind[:, i] = trials.kind
    cells.outcome[:] = outcomes.classify(survivors, signs)
