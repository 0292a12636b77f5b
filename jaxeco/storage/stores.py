"""Where a running study keeps its result: nowhere, in a file at the end, or in a Zarr store chunk by chunk."""

import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from jaxeco.errors import InputError
from jaxeco.storage import netcdf_zarr
from jaxeco.storage.atomic import check_target
from jaxeco.storage.checkpoints import Request, Unfinished
from jaxeco.storage.lock import last_writer
from jaxeco.storage.results import as_path, format_of, load, save

__all__ = ["UNRECOGNISABLE", "Request", "check_out", "finished", "keeping"]

_ROOT = "zarr.json"
# In a request: why it may differ from another that looks the same. No store is then taken for its own.
UNRECOGNISABLE = "unrecognisable"
_OTHER_NAME = "Choose another name, or replace it with overwrite=True or --overwrite"
# A message shows this many differences between two requests, and this much of each value.
_SHOWN_DIFFERENCES, _SHOWN_CHARACTERS = 4, 80


class Keeper:
    """Writes the whole result to `path` at the end, if there is a path."""

    def __init__(self, path: Path | None, overwrite: bool) -> None:
        self._path, self._overwrite = path, overwrite

    def rehearse(self, result: xr.Dataset) -> None:
        """Refuse before the work whatever the format cannot hold."""
        if self._path is not None:
            with tempfile.TemporaryDirectory() as folder:
                trial = Path(folder, self._path.name)
                try:
                    save(result.head(1), trial)
                except InputError as error:
                    raise InputError(str(error).replace(str(trial), str(self._path))) from None

    def chunks(self) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
        return iter(())

    def add(self, part: slice, chunk: dict[str, np.ndarray]) -> None:
        """Only a store keeps single chunks."""

    def finish(self, result: xr.Dataset) -> None:
        if self._path is not None:
            save(result, self._path, overwrite=self._overwrite)


class _ResumableKeeper(Keeper):
    """A Zarr folder holds a result only once it has its root file, which therefore comes last."""

    def __init__(self, path: Path, request: Request, members: int, overwrite: bool) -> None:
        super().__init__(path, overwrite)
        self._run, self._request, self._members = Unfinished(path), request, members
        record = self._run.record()
        self._resumed = record is not None and _same(record["request"], request)
        earlier = record["request"] if record else netcdf_zarr.request_of(path)
        if not (overwrite or self._resumed) and (record or _holds_result(path)):
            raise InputError(_refusal(path, earlier, request, unfinished=record is not None))
        if UNRECOGNISABLE in request:
            warnings.warn(
                f"{path} cannot be resumed if this run is broken off: {_why_unrecognisable(request)}", stacklevel=1
            )

    def chunks(self) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
        return self._run.chunks() if self._resumed else iter(())

    def add(self, part: slice, chunk: dict[str, np.ndarray]) -> None:
        if not self._resumed:  # Only now, so that a request that fails at once leaves everything as it was.
            self._clear()
            self._run.begin(self._request, self._members)
            self._resumed = True
        self._run.add(part, chunk)

    def finish(self, result: xr.Dataset) -> None:
        """The chunks stay until the end, so that all this can be done again after a kill at any point."""
        store, whole = self._run.store, self._run.folder / "whole"
        shutil.rmtree(whole, ignore_errors=True)
        netcdf_zarr.write_zarr(result, whole, self._request)
        for path in filter(Path.is_file, whole.rglob("*")):
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        self._clear()
        for new in sorted(whole.iterdir(), key=lambda path: path.name == _ROOT):
            os.rename(new, store / new.name)
        self._run.forget()

    def _clear(self) -> None:
        """Remove an earlier result, its root file first, lest it be taken for this run's."""
        for old in sorted(set(self._run.store.iterdir()) - {self._run.folder}, key=Path.is_dir):
            if old.is_dir():
                shutil.rmtree(old)
            else:
                old.unlink()


def check_out(out: str | os.PathLike[str] | None, *, overwrite: bool, flag: str = "overwrite=True") -> Path | None:
    """Raise unless a study may write to `out`. Whether a run's own store fits is known only with the request."""
    if out is None:
        return None
    path = as_path(out)
    format_of(path)
    is_from_a_run = _is_store(path) and (Unfinished(path).folder.is_dir() or netcdf_zarr.request_of(path) is not None)
    is_empty_store = _is_store(path) and path.is_dir() and not any(path.iterdir())
    if not is_empty_store:  # which a kill in the first instant leaves
        check_target(path, overwrite=overwrite or is_from_a_run, flag=flag)
    return path


def finished(out: str | os.PathLike[str] | None, request: Request) -> xr.Dataset | None:
    """The result, if an earlier run of the same request reached its end in the store `out`."""
    if out is None:
        return None
    path = as_path(out)
    if not (_is_store(path) and _same(netcdf_zarr.request_of(path), _plain(request))):
        return None
    if Unfinished(path).folder.exists():  # as a kill in the last instant leaves it
        with last_writer(path, lambda: True):
            pass
    return load(path)


@contextmanager
def keeping(out: str | os.PathLike[str] | None, request: Request, members: int, *, overwrite: bool) -> Iterator[Keeper]:
    """The keeper that suits `out`. A Zarr store is locked meanwhile, and is not left behind if nothing was begun."""
    path = check_out(out, overwrite=overwrite)
    if path is None or not _is_store(path):
        yield Keeper(path, overwrite)
        return
    if path.is_file():  # which `overwrite` allows
        path.unlink()
    run = Unfinished(path)
    with last_writer(path, lambda: run.record() is None):
        try:
            yield _ResumableKeeper(path, _plain(request), members, overwrite)
        except (KeyboardInterrupt, OSError) as error:
            if run.record() is not None:
                resumes = "" if UNRECOGNISABLE in request else " The same call or command resumes it."
                error.add_note(f"{path} is unfinished: {run.progress()}.{resumes}")
            raise


def _plain(request: Request) -> Request:
    return json.loads(json.dumps(request))


def _same(earlier: Request | None, request: Request) -> bool:
    return earlier == request and UNRECOGNISABLE not in request


def _is_store(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def _holds_result(path: Path) -> bool:
    return any(entry != Unfinished(path).folder for entry in path.iterdir())


def _why_unrecognisable(request: Request) -> str:
    return f"{request[UNRECOGNISABLE]}, so a change would go unseen. Have it use only numbers, arrays and functions"


def _refusal(path: Path, earlier: Request | None, request: Request, *, unfinished: bool) -> str:
    if earlier and earlier.get("format_version") != request.get("format_version"):
        way = "That release can finish it" if unfinished else "je.load opens it"
        return (
            f"{path} was {'begun' if unfinished else 'made'} by another release of jaxeco, so it cannot be known to "
            f"answer this request. {way}. {_OTHER_NAME}"
        )
    if earlier and UNRECOGNISABLE in request:
        why = _why_unrecognisable(request)
        return f"{path} already exists, and cannot be known to answer this request: {why}. {_OTHER_NAME}"
    found = _differences(earlier, request) if earlier else []
    if len(found) > _SHOWN_DIFFERENCES:
        found = [*found[:_SHOWN_DIFFERENCES], "..."]
    made = f", and was made with {'; '.join(found)}" if found else ""
    return f"{path} already exists{made}. {_OTHER_NAME}"


def _differences(earlier: Request, request: Request) -> list[str]:
    """Each in words. A key that ends in `fingerprint` holds a hash, which would tell the reader nothing."""
    if earlier.get("study") != request["study"]:
        return [f"{earlier.get('study')}, not {request['study']}"]
    found = []
    for key in (key for key in earlier | request if key != UNRECOGNISABLE):
        then, now = earlier.get(key), request.get(key)
        if isinstance(then, dict) and isinstance(now, dict):
            changed = [name for name in then | now if then.get(name) != now.get(name)]
            found += [f"{key} {name} = {_shown(then.get(name))}, not {_shown(now.get(name))}" for name in changed]
        elif then != now and not (found and key == "measure fingerprint"):  # which any other change alters too
            hashed = key.endswith(" fingerprint")
            found.append(
                f"another {key.rpartition(' ')[0]}" if hashed else f"{key} = {_shown(then)}, not {_shown(now)}"
            )
    return found


def _shown(value: object) -> str:
    text = "unset" if value is None else str(value)
    return text if len(text) <= _SHOWN_CHARACTERS else f"{text[: _SHOWN_CHARACTERS - 4]} ..."
