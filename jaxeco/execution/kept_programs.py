"""Compiled programs kept on disk, beside JAX's own cache and only where that is in use.

JAX's cache saves compiling, but finds its entries by tracing and lowering first, which takes as long again.
These are found by what shapes them: the package's source, the model's fingerprint, and the call's shapes.
"""

import contextlib
import dataclasses
import hashlib
import os
import pickle
import platform
import tempfile
import uuid
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxeco.execution.devices import cpu_features
from jaxeco.execution.progress import compiling
from jaxeco.system.equations import Equations

_PACKAGE = Path(__file__).parent.parent
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Those of JAX's settings that change a compiled program.
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_threefry_partitionable")


@cache
def _build() -> str:
    """A hash of the code that made a program, and of the processor that it was made for."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    versions = [
        metadata.version(name)
        for name in ("jax", "jaxlib", "diffrax", "equinox", "lineax", "optimistix", "numpy", "scipy")
    ]
    with contextlib.suppress(metadata.PackageNotFoundError):
        versions.append(metadata.version("llvmlite"))
    features = cpu_features() or platform.node()
    digest.update(f"{versions}{platform.machine()}{features}{os.environ.get('XLA_FLAGS')}".encode())
    return digest.hexdigest()[:16]


def _spelt(value: object) -> str:
    """Text that is equal in every process exactly if the values are. Raises TypeError if there is none."""
    own = lambda thing: thing.__module__.startswith("jaxeco.") and "<" not in thing.__qualname__
    if value is None or isinstance(value, bool | int | float | str | np.dtype):
        return repr(value)
    if type(value) is Equations and value.transparent:
        return value.program_key
    if isinstance(value, tuple):
        return f"({','.join(map(_spelt, value))})"
    if isinstance(value, FunctionType | type) and own(value):
        return f"{value.__module__}.{value.__qualname__}"
    if dataclasses.is_dataclass(value) and own(type(value)):
        return type(value).__qualname__ + _spelt(tuple(getattr(value, each.name) for each in dataclasses.fields(value)))
    raise TypeError(value)


def _place(key: tuple[object, ...], devices: tuple[jax.Device, ...]) -> Path | None:
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    on_local_disk = folder and "://" not in folder
    on_one_cpu = len(devices) == 1 and devices[0].platform == "cpu"
    if not (on_local_disk and on_one_cpu):
        return None
    try:
        text = _spelt((*key, devices[0].id, *(settings.get(name) for name in _SETTINGS)))
        return Path(folder) / f"programs-{_build()}" / hashlib.sha256(text.encode()).hexdigest()
    except (TypeError, OSError, metadata.PackageNotFoundError):
        return None


@cache
def _prepare_lapack() -> None:
    """JAX links its linear algebra when it first lowers some, which loading a program does not do."""
    jax.jit(jnp.linalg.eigvals).lower(np.eye(2, dtype=np.float32))


def _read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        entry = path.read_bytes()
        checksum, stored = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
        if hashlib.sha256(stored).digest() == checksum:
            return stored
    return None


def _write(path: Path, stored: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            (whole := Path(scratch) / "program").write_bytes(hashlib.sha256(stored).digest() + stored)
            whole.replace(path)


def kept_bytes(key: tuple[object, ...], make: Callable[[], bytes]) -> bytes:
    """The machine code that `make()` gives. A damaged entry or a full disk costs only a compilation."""
    path = _place(("bytes", *key), tuple(jax.devices("cpu")[:1]))
    if path is not None and (stored := _read(path)) is not None:
        return stored
    with compiling():
        made = make()
    if path is not None:
        _write(path, made)
    return made


def kept(key: tuple[object, ...], devices: tuple[jax.Device, ...], compile_it: Callable[[str], Compiled]) -> Compiled:
    """The program that `compile_it(name)` gives. A damaged entry or a full disk costs only a compilation."""
    path = _place(key, devices)
    if path is None:
        with compiling():
            return compile_it("program")
    if (stored := _read(path)) is not None:
        with contextlib.suppress(Exception):  # Unpickling and XLA share no error class.
            _prepare_lapack()
            code, inputs, outputs = pickle.loads(stored)
            return serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=devices)
    # A program that came from JAX's cache would be stored without its code. A new name ensures a miss.
    with compiling():
        program = compile_it(f"program_{uuid.uuid4().hex}")
    with contextlib.suppress(Exception):
        _write(path, pickle.dumps(serialize_executable.serialize(program)))
    return program
