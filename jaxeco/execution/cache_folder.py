"""The folder in which compiled programs are kept: where it is, and how its entries are read, written and let go.

Any number of processes may share it without a lock. An entry appears whole or not at all, and one that vanishes, is
damaged or cannot be written is only a miss.
"""

import hashlib
import os
import re
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_SWITCH = "JAXECO_CACHE"
_OFF, _ON = ("off", "0", "false", "no"), ("", "on", "1", "true", "yes")

# Room for the programs of several dozen models.
_MOST_BYTES = 1 << 30
# A smaller file counts as this much, which leaves too few files for listing them to take noticeable time.
_LEAST_ENTRY_BYTES = 1 << 17
# A process lists the folder when it first writes, and again whenever it has added this share of the limit.
_SHARE_BETWEEN_TRIMS = 1 / 16
_CHECKSUM_BYTES = hashlib.sha256().digest_size

# Nothing is ever deleted unless both its name and its shelf's are of these forms. The user may have chosen a folder
# that holds other things.
_SHELF = re.compile(r"programs-([0-9a-f]{16}|jax)")
_ENTRY = re.compile(r"[0-9a-f]{64}(\.\w+\.part)?|.+-[0-9a-f]{64}-(cache|atime)")

_bytes_until_trim: dict[Path, float] = {}


def root() -> Path | None:
    """None if keeping is turned off, or if there is no home folder."""
    chosen = os.environ.get(_SWITCH, "").strip()
    if chosen.lower() in _OFF:
        return None
    try:
        if chosen.lower() not in _ON:
            return Path(chosen).expanduser().absolute()
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        # The XDG specification says to ignore a relative path.
        return (base if base.is_absolute() else Path.home() / ".cache") / "jaxeco"
    except (OSError, RuntimeError):
        return None


def shelf(build: str) -> Path | None:
    """The subfolder for one build's programs, made if need be. None unless it is private: it holds code that is run."""
    if (folder := root()) is None:
        return None
    path = folder / f"programs-{build}"
    try:
        if not path.is_dir():
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.mkdir(mode=0o700, exist_ok=True)
        return path if _is_private(path) else None
    except OSError:
        return None


def _is_private(path: Path) -> bool:
    if not hasattr(os, "geteuid"):  # Windows, where these bits say nothing
        return True
    status = path.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def read(path: Path) -> bytes | None:
    """What was written there, if it is whole."""
    try:
        entry = path.read_bytes()
    except OSError:
        return None
    checksum, content = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
    if hashlib.sha256(content).digest() != checksum:
        return None
    with suppress(OSError):
        os.utime(path)  # Many file systems do not record reading.
    return content


def write(path: Path, content: bytes) -> None:
    """Keep it if that can be done, and make room for it."""
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, exist_ok=True)  # Another process may have found it empty, and removed it.
        handle, part = tempfile.mkstemp(prefix=f"{path.name}.", suffix=".part", dir=path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(hashlib.sha256(content).digest() + content)
            os.replace(part, path)
        finally:
            Path(part).unlink(missing_ok=True)
    make_room(path.parent.parent, len(content))


def make_room(folder: Path, added: int = 0) -> None:
    """To be told of each new entry, with its size if that is known."""
    _bytes_until_trim[folder] = _bytes_until_trim.get(folder, 0) - max(added, _LEAST_ENTRY_BYTES)
    if _bytes_until_trim[folder] < 0:
        _bytes_until_trim[folder] = _SHARE_BETWEEN_TRIMS * _MOST_BYTES
        _trim(folder)


class _Entry(NamedTuple):
    last_used: float
    size: int
    path: str


def _trim(folder: Path) -> None:
    """Delete the least recently used entries, of whatever build, until the rest are within the limit."""
    total = 0
    for entry in sorted(_entries(folder), reverse=True):
        total += entry.size
        if total > _MOST_BYTES:
            with suppress(OSError):
                os.unlink(entry.path)
                os.rmdir(os.path.dirname(entry.path))  # which fails unless that was its last file


def _entries(folder: Path) -> Iterator[_Entry]:
    for subfolder in _named(folder, _SHELF):
        for file in _named(subfolder.path, _ENTRY):
            with suppress(OSError):
                status = file.stat()
                yield _Entry(max(status.st_mtime, status.st_atime), max(status.st_size, _LEAST_ENTRY_BYTES), file.path)


def _named(folder: Path | str, form: re.Pattern[str]) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as listing:
            return [each for each in listing if form.fullmatch(each.name) and not each.is_symlink()]
    except OSError:
        return []
