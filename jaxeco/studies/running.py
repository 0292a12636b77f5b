"""Take a study through its chunks, here or on a cluster, and keep each one as it finishes."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxeco.execution.batches import member_count
from jaxeco.execution.cluster import ClientChoice, results_of
from jaxeco.execution.progress import progress_bar
from jaxeco.interrupts import insistent_interrupts
from jaxeco.storage.stores import Request, finished, keeping

Arrays = dict[str, np.ndarray]


class Study(NamedTuple):
    """A result whose variables are filled by runs of members, in C order of its grid."""

    result: xr.Dataset
    arrays: Arrays  # the result's own variables, with a single first axis of members
    task: Callable[[Any], Arrays]  # gives a chunk of those; it may travel to another machine
    inputs: Callable[[slice], Any]  # what the task needs for these members
    length: int  # of a chunk
    request: Request  # all that decides the numbers
    unit: str  # what the progress bar counts


def complete(
    study: Study, *, out: str | os.PathLike[str] | None, overwrite: bool, client: ClientChoice, progress: bool | None
) -> xr.Dataset:
    """The filled result. What `out` holds already is not computed again."""
    if not overwrite and (earlier := finished(out, study.request)) is not None:
        return earlier
    size = member_count(study.arrays)
    missing = np.ones(size, bool)

    def fill(part: slice, chunk: Arrays) -> None:
        for name, array in study.arrays.items():
            array[part] = chunk[name]
        missing[part] = False

    with insistent_interrupts(), keeping(out, study.request, size, overwrite=overwrite) as keeper:
        keeper.rehearse(study.result)
        for part, chunk in keeper.chunks():
            fill(part, chunk)
        jobs = ((part, study.inputs(part)) for part in _parts(missing.copy(), study.length))
        bar = progress_bar(size, study.unit, progress, done=size - int(missing.sum()))
        with bar as advance, closing(results_of(study.task, jobs, client)) as results:
            for part, chunk in results:
                keeper.add(part, chunk)
                fill(part, chunk)
                advance(part.stop - part.start)
        keeper.finish(study.result)
    return study.result


def _parts(missing: np.ndarray, length: int) -> Iterator[slice]:
    """Each run of missing members, cut into pieces of at most this length."""
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)).tolist()
    for first, end in zip(edges[::2], edges[1::2], strict=True):
        yield from (slice(start, min(start + length, end)) for start in range(first, end, length))
