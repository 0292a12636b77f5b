"""Other libraries' routines that compiled code calls: LAPACK's, and the C library's functions of whole vectors."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from jaxeco.native.instructions import Untranslatable

# By the x86-64 vector function ABI: the start of every such name, and the letter for a register of so many bytes.
_VECTOR_PREFIX, _REGISTER_LETTERS = "_ZGV", {32: "d", 64: "e"}

# The limit on threads holds for the whole process, so the last caller to leave lifts it.
_lock, _callers = threading.Lock(), 0
_limit: Any = None


def address(routine: str) -> int:
    if not is_lapack(routine):
        return ctypes.cast(getattr(_vector_library(), routine), ctypes.c_void_p).value or 0
    from scipy.linalg import cython_lapack  # the same that JAX calls

    capsule, api = cython_lapack.__pyx_capi__[routine], ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    if not name.endswith(b" int *)"):
        raise Untranslatable(f"{routine} does not take 32-bit integers")
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return pointer_of(capsule, name)


def is_lapack(routine: str) -> bool:
    return not routine.startswith(_VECTOR_PREFIX)


@cache
def _vector_library() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("libmvec.so.1")
    except OSError:
        return None


def vector_function(name: str, dtype: np.dtype, operands: int, register_bytes: int) -> str | None:
    """The routine that applies a C function to a register full of numbers, if there is one."""
    if register_bytes not in _REGISTER_LETTERS:
        return None
    routine = (
        f"{_VECTOR_PREFIX}{_REGISTER_LETTERS[register_bytes]}N{register_bytes // dtype.itemsize}{'v' * operands}_{name}"
    )
    return routine if hasattr(_vector_library(), routine) else None


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def lapack_on_one_thread() -> Iterator[None]:
    """The matrices are small, and the library's idle threads would spin on the cores that the members need."""
    global _callers, _limit
    with _lock:
        _callers, _limit = _callers + 1, _limit if _callers else _thread_pools().limit(limits=1)
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.restore_original_limits()
