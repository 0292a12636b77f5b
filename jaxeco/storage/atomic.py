"""Put a file or a Zarr store in place whole or not at all, and never over something by accident."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxeco.errors import InputError
from jaxeco.storage.lock import UNFINISHED, check_no_writer

_ZARR_NODES = ("zarr.json", ".zgroup", ".zarray")
_ZARR_EXTRAS = (".zattrs", ".zmetadata", ".DS_Store")


def check_target(path: Path, *, overwrite: bool, flag: str = "overwrite=True") -> None:
    """Raise unless `path` may be written. `flag` is how the caller's user asks for overwriting."""
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {folder}")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: no permission to write in {folder}")
    if not path.exists():
        return
    if path.is_dir():
        if path.suffix.lower() != ".zarr":
            raise InputError(f"cannot write {path}: it is a folder; choose another name")
        if not _holds_only_zarr(path):
            raise InputError(
                f"cannot write {path}: that folder is not a Zarr store, or holds other files too; choose another name"
            )
        check_no_writer(path)
    elif not path.is_file():
        raise InputError(f"cannot write {path}: it is not an ordinary file; choose another name")
    if not overwrite:
        raise InputError(f"{path} already exists; choose another name, or pass {flag} to replace it")


@contextmanager
def staged(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path to write to, and move what is there to `path` if the block ends well."""
    check_target(path, overwrite=overwrite)
    target = Path(os.path.realpath(path))
    # Beside the target, because a rename is atomic only within one file system.
    with tempfile.TemporaryDirectory(prefix=".jaxeco-", dir=target.parent) as scratch:
        new = Path(scratch, "new" + path.suffix)
        yield new
        check_target(path, overwrite=overwrite)  # Another run may have taken the name meanwhile.
        if new.is_file():
            with new.open("rb+") as file:
                os.fsync(file.fileno())
        if not overwrite:
            _claim(new, target)
        elif target.exists() and (new.is_dir() or target.is_dir()):
            _swap(new, target, Path(scratch, "old"))
        else:
            os.replace(new, target)


def _claim(new: Path, target: Path) -> None:
    """A hard link fails if the name is taken, where a rename would replace a rival's file."""
    try:
        os.link(new, target)
    except FileExistsError:
        raise InputError(f"{target} already exists; choose another name") from None
    except OSError:  # A folder, or a file system without hard links.
        os.rename(new, target)


def _swap(new: Path, target: Path, old: Path) -> None:
    """A folder cannot be renamed over another, so the old one steps aside and returns on failure."""
    try:
        os.rename(target, old)
        os.rename(new, target)
    except BaseException:
        if old.exists() and not target.exists():
            os.rename(old, target)
        raise


def _holds_only_zarr(folder: Path) -> bool:
    def is_node(entry: Path) -> bool:
        return any((entry / name).is_file() for name in _ZARR_NODES)

    known = (*_ZARR_NODES, *_ZARR_EXTRAS, UNFINISHED)
    begun = is_node(folder) or (folder / UNFINISHED).is_dir()
    return begun and all(entry.name in known or is_node(entry) for entry in folder.iterdir())
