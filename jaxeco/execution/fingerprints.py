"""Hashes that are equal in every process for equal requests, so that a run can recognise its own store.

A traced program has an exact hash. This one is for the rest: plain Python, with all the values that it can reach.
"""

import dataclasses
import functools
import hashlib
import sys
from collections.abc import Iterable, Iterator, Mapping
from importlib.machinery import ModuleSpec
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxeco.execution.bytecode import Bytecode
from jaxeco.execution.local_code import is_local
from jaxeco.system import Model
from jaxeco.system.solvers import name_of

_UNSEEN = " without "
_PICKLE_PROTOCOL = 4  # the last in which arrays are not handed over as buffers


def digest(value: object) -> str:
    """Of any value. If part of it cannot be seen, the hash holds only in this process, and `unseen` says why."""
    hasher = _ValueHasher()
    hasher.add(value)
    return hasher.hashed.hexdigest()[:16] + (_UNSEEN + hasher.unseen[0] if hasher.unseen else "")


def unseen(hashed: str) -> str:
    """What a `digest` could not see, in words. Empty if it saw everything."""
    return hashed.partition(_UNSEEN)[2]


def untraced(model: Model) -> tuple[Any, ...]:
    """The model's Python functions, if they hold something that its own fingerprint misses, such as a callback."""
    return (
        ()
        if model.traced.equations.transparent
        else (model.rates, model.history, model.stages, model.pulses, model.diffusion)
    )


class _ValueHasher:
    def __init__(self) -> None:
        self.hashed, self.unseen = hashlib.sha256(), list[str]()
        self._met: dict[int, tuple[int, Any]] = {}  # with the value, which keeps its id from being used again

    def add(self, value: object) -> None:
        if value is None or type(value) in (bool, int, float, complex, str):
            self._write(repr(value).encode())
        elif isinstance(value, bytes):
            self._write(value)
        elif id(value) in self._met:
            self.add(f"as before, {self._met[id(value)][0]}")
        else:
            # Plain data is written out each time, since it is chance whether two equal tuples are one object.
            if not (type(value) is tuple or isinstance(value, np.ndarray | np.generic | np.dtype | jax.Array)):
                self._met[id(value)] = len(self._met), value
            try:
                parts = list(self._parts(value))
                for part in (type(value).__name__, len(parts), *parts):
                    self.add(part)
            except Exception:  # It cannot be taken apart, and its own code may raise anything.
                self.unseen.append(f"a {type(value).__name__}")
                self.add(id(value))

    def _hash_alone(self, value: object) -> bytes:
        """The hash of one item of a set, whatever its place there."""
        hasher = _ValueHasher()
        hasher.unseen, hasher._met = self.unseen, dict(self._met)
        hasher.add(value)
        return hasher.hashed.digest()

    def _write(self, piece: bytes) -> None:
        self.hashed.update(f"{len(piece)}:".encode())
        self.hashed.update(piece)

    def _parts(self, value: object) -> Iterable[object]:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return str(value.dtype), jax.random.key_data(value)
        if type(value) is np.ndarray or isinstance(value, np.generic | jax.Array):
            array = np.asarray(value)
            return str(array.dtype), array.shape, array.tolist() if array.dtype.kind in "OT" else array.tobytes()
        if isinstance(value, jax.ShapeDtypeStruct):
            return str(value.dtype), value.shape
        if isinstance(value, Model):
            given = value.params, value.states, value.species, value.domains, name_of(value.traced.solver)
            return value.traced.equations.fingerprint, *given, value.traced.seed, value.traced.duration, untraced(value)
        if isinstance(value, Mapping | list | tuple):
            own = () if _is_installed(type(value).__module__) else (type(value), getattr(value, "__dict__", None))
            return *own, *(value.items() if isinstance(value, Mapping) else value)
        if isinstance(value, set | frozenset):
            return sorted(map(self._hash_alone, value))
        return self._parts_of_code(value) or _state(value)

    def _parts_of_code(self, value: object) -> Iterable[object]:
        """Nothing if it is no kind of code."""
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_consts, value.co_varnames, value.co_freevars
        if isinstance(value, ModuleType):
            return _module(value, vars(value))
        if isinstance(value, ModuleSpec):
            if value.has_location and is_local(str(value.origin)):
                self.unseen.append(f"the module {value.name}, which it imports as it runs")
            return (value.name,)
        if name := _installed_name(value):
            return name, _version(name), getattr(value, "__code__", None)
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return value.__name__, value.__bases__, _declared(vars(value))
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, property):
            return (value.fget,)
        if isinstance(value, functools.cached_property):
            return (value.func,)
        if hasattr(value, "__wrapped__") and _is_installed(type(value).__module__):  # by jit, a cache, a custom rule
            return value.__wrapped__, [x for x in getattr(value, "__dict__", {}).values() if type(x) is FunctionType]
        return ()

    def _function(self, function: FunctionType) -> Iterable[object]:
        code = Bytecode(function)
        around = code.enclosed()
        if (file := function.__globals__.get("__file__")) is None or is_local(file):
            around |= code.globals() | code.imported()
            if source := code.outside_source():
                self.unseen.append(f"what {function.__name__} reads with {source}")
        # Of a module that it names, a function can reach only the attributes that it names too.
        reached = [_reached(x, code.attributes) if isinstance(x, ModuleType) else x for x in around.values()]
        return function.__code__, function.__defaults__, function.__kwdefaults__, vars(function), list(around), reached


def _state(value: Any) -> Iterable[object]:
    """What a copy of the object would be made from."""
    if dataclasses.is_dataclass(value) and _is_installed(type(value).__module__):  # without what it has cached
        return type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))
    reduced = value.__reduce_ex__(_PICKLE_PROTOCOL)
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _reached(module: ModuleType, attributes: set[str]) -> Iterable[object]:
    if _is_installed(module.__name__):
        return _module(module, {})
    named = {name: x for name, x in vars(module).items() if name in attributes}
    return _module(module, named or vars(module))  # If it names none, it passes the whole module on.


def _module(module: ModuleType, contents: Mapping[str, object]) -> Iterable[object]:
    name = module.__name__
    return name, _version(name) if _is_installed(name) else _declared(contents)


def _declared(contents: Mapping[str, object]) -> dict[str, Any]:
    """Those of a class or module, without Python's own bookkeeping."""
    internal = lambda name, value: name.startswith(("__", "_abc_")) and not isinstance(value, FunctionType)
    return {name: value for name, value in contents.items() if not internal(name, value)}


def _is_installed(module: str | None) -> bool:
    if (module or "").partition(".")[0] in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return isinstance(file, str) and not is_local(file)


def _installed_name(value: object) -> str | None:
    """The name by which a library's own function or class can be imported."""
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str) and _is_installed(module)):
        return None
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return f"{module}.{name}" if found is value or isinstance(value, type) else None


def _version(name: str) -> str:
    package = sys.modules.get(name.partition(".")[0])
    return str(getattr(package, "__dict__", {}).get("__version__"))
