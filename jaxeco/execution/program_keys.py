"""What a kept program is found by: the build that made it, and text for all else that shapes it."""

import dataclasses
import enum
import hashlib
import os
import platform
import re
import sys
from functools import cache, reduce
from importlib.util import find_spec
from pathlib import Path
from types import FunctionType

import jax
import numpy as np

from jaxeco.execution.devices import cpu_features
from jaxeco.integrate.stepper import Stepper
from jaxeco.system.equations import Equations

_PACKAGE = Path(__file__).parent.parent
# A class or function of these is known by its name, since the build covers its code.
_KNOWN_BY_NAME = ("jaxeco", "diffrax", "equinox", "lineax", "optimistix")
_LIBRARIES = (*_KNOWN_BY_NAME[1:], "jax", "jaxlib", "llvmlite", "numpy", "optax", "scipy")
# Those of JAX's settings, and of the environment's, that change a compiled program.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_disable_most_optimizations",
    "jax_optimization_level",
)
_VARIABLES = ("XLA_FLAGS", "EQX_ON_ERROR")
# As in the text of a function. Another function may have the same address in the next process.
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


@cache
def build() -> str:
    """A hash of the code that makes a program, and of the processor that it is made for."""
    digest = hashlib.sha256()
    for path in sorted([*_PACKAGE.rglob("*.py"), *_PACKAGE.rglob("*.ll")]):
        digest.update(path.read_bytes())
    machine = platform.machine(), cpu_features() or platform.node(), sys.platform == "linux" and platform.libc_ver()
    variables = [os.environ.get(name) for name in _VARIABLES]
    digest.update(repr((sys.version, [_release(name) for name in _LIBRARIES], machine, variables)).encode())
    return digest.hexdigest()[:16]


def _release(library: str) -> object:
    """What tells this copy from others. It is not imported, and `importlib.metadata` would be slow."""
    spec = find_spec(library)
    if spec is None or spec.origin is None:
        return None
    folder = Path(spec.origin).parent
    if records := [name for name in _installed(folder.parent) if name.startswith(f"{library}-")]:
        return records
    # It runs from its sources, which can change under one version.
    return [(str(path), path.stat().st_mtime_ns) for path in sorted(folder.rglob("*.py"))]


@cache
def _installed(folder: Path) -> list[str]:
    """The installer's records, each named for a library and its version."""
    return sorted(name for name in os.listdir(folder) if name.endswith(".dist-info"))


def name_for(key: tuple[object, ...]) -> str | None:
    """A hash of the key and of JAX's present settings. None if some part of the key cannot be seen in full."""
    settings = jax.config.values
    try:
        text = _spelt((key, tuple(settings.get(name) for name in _SETTINGS)))
    except TypeError:
        return None
    return None if _ADDRESS.search(text) else hashlib.sha256(text.encode()).hexdigest()


def _spelt(value: object) -> str:
    """Text that is equal in every process only if the values are. Raises TypeError if there is none."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes) or isinstance(value, np.dtype | np.number | np.bool_):
        return repr(value)
    if isinstance(value, Equations) and value.transparent:
        return value.program_key
    if isinstance(value, tuple):
        return f"({','.join(map(_spelt, value))})"
    if type(value) is dict:
        return "dict" + _spelt(tuple(value.items()))
    if isinstance(value, type) and issubclass(value, Stepper) and vars(value).get("is_composed"):
        return _spelt(value.__bases__)  # a kind with something put in front of it, which has no code of its own
    if isinstance(value, FunctionType | type):
        return _known_name(value)
    if isinstance(value, enum.Enum):
        return f"{_known_name(kind)}.{value.name}"
    if dataclasses.is_dataclass(value):
        # A field that equality leaves out is vouched for by one that it does not.
        fields = [each.name for each in dataclasses.fields(value) if each.compare]
        return _known_name(kind) + _spelt(tuple(getattr(value, name) for name in fields))
    is_marker = kind.__bases__ == (object,) and not hasattr(kind, "__slots__") and not vars(value)
    if is_marker:
        return _known_name(kind) + "()"
    raise TypeError(value)


def _known_name(thing: FunctionType | type) -> str:
    """The name must lead back to the thing, since a closure shares its name and a wrapper borrows one."""
    module, name = thing.__module__ or "", thing.__qualname__
    if module.partition(".")[0] in _KNOWN_BY_NAME:
        named = reduce(lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules.get(module))
        if named is thing:
            return f"{module}.{name}"
    raise TypeError(thing)
