"""The folder in which a Zarr store keeps a run's request and its chunks until all are there."""

import json
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxeco.errors import InputError
from jaxeco.storage.lock import UNFINISHED

Request = dict[str, Any]  # plain JSON

_FORMAT = 1
_RECORD = "request.json"


class Unfinished(NamedTuple):
    """The checkpoints of the run that is writing `store`."""

    store: Path

    @property
    def folder(self) -> Path:
        return self.store / UNFINISHED

    def record(self) -> dict[str, Any] | None:
        """The `request` and the number of `members`, if a run has begun."""
        try:
            record = json.loads((self.folder / _RECORD).read_bytes())
            version = record["unfinished_format"]
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{self.store} is damaged: its request cannot be read; delete it") from None
        if version != _FORMAT:
            raise InputError(f"{self.store} was begun by another release of jaxeco; finish it with that, or delete it")
        return record

    def begin(self, request: Request, members: int) -> None:
        self.forget()
        for _, file in self._files():
            file.unlink()
        record = {"unfinished_format": _FORMAT, "members": members, "request": request}
        self._write(_RECORD, lambda file: file.write(json.dumps(record, indent=2).encode()))

    def add(self, part: slice, chunk: dict[str, np.ndarray]) -> None:
        named: dict[str, Any] = {"names": np.array(list(chunk))}
        self._write(f"{part.start}-{part.stop}.npz", lambda file: np.savez(file, *chunk.values(), **named))

    def chunks(self) -> Iterator[tuple[slice, dict[str, np.ndarray]]]:
        """One that fails its checksum is dropped, and so computed again."""
        for part, path in self._files():
            try:
                with path.open("rb") as file, np.load(file) as saved:
                    chunk = {name: saved[f"arr_{i}"] for i, name in enumerate(saved["names"].tolist())}
            except (EOFError, KeyError, ValueError, zipfile.BadZipFile):
                path.unlink()
            else:
                yield part, chunk

    def progress(self) -> str:
        done, record = sum(part.stop - part.start for part, _ in self._files()), self.record()
        return f"{done:,} of {record['members']:,} are done" if record else "nothing is done"

    def forget(self) -> None:
        (self.folder / _RECORD).unlink(missing_ok=True)

    def _files(self) -> list[tuple[slice, Path]]:
        named = [(re.fullmatch(r"(\d+)-(\d+)\.npz", file.name), file) for file in sorted(self.folder.iterdir())]
        return [(slice(int(match[1]), int(match[2])), file) for match, file in named if match]

    def _write(self, name: str, write: Callable[[BinaryIO], object]) -> None:
        scratch = self.folder / "writing"
        try:
            with scratch.open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(scratch, self.folder / name)
        finally:
            scratch.unlink(missing_ok=True)
