"""One writer at a time. The system holds the lock, so it ends with its process however that ends."""

import errno
import os
import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxeco.errors import InputError

# Inside a Zarr store: the folder of a run that has not finished, and the lock in that.
UNFINISHED, LOCK = "jaxeco-unfinished", "lock"
_OPEN_FILES_STAY = sys.platform == "win32"  # where a file cannot be deleted while any process has it open


@contextmanager
def sole_writer(store: Path) -> Iterator[None]:
    """Hold the store's lock, making the folders that it lies in."""
    path = store / UNFINISHED / LOCK
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        # A writer that finishes deletes the lock, and a lock on a deleted file keeps nobody out.
        if not _take(file.fileno(), store) or not os.fstat(file.fileno()).st_nlink:
            raise InputError(f"another run is writing {store}; wait for it, stop it, or choose another name")
        yield


@contextmanager
def last_writer(store: Path, is_over: Callable[[], bool]) -> Iterator[None]:
    """Hold the lock. Then, if the run `is_over`, remove its folder, and the store too if that leaves it empty."""
    folder, removes = store / UNFINISHED, False
    try:
        with sole_writer(store):
            try:
                yield
            finally:
                if removes := is_over():
                    shutil.rmtree(folder, ignore_errors=True)
    finally:
        if removes:
            with suppress(OSError):
                if _OPEN_FILES_STAY:  # This fails, as it should, if another writer has come meanwhile.
                    (folder / LOCK).unlink()
                    folder.rmdir()
                store.rmdir()


def check_no_writer(store: Path) -> None:
    if (store / UNFINISHED / LOCK).exists():
        with sole_writer(store):
            pass


def _take(descriptor: int, store: Path) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        warnings.warn(f"the file system of {store} has no locks, so a second writer would go unseen", stacklevel=1)
    return True
