"""LLVM's part: from its assembly language to object code for this processor, and from that to a function."""

import ctypes
import importlib.util
import itertools
import platform
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import Any

from jaxeco.native import libraries

_EFFORT = 1  # of LLVM's code generator, from 0 to 3
_library_numbers, _one_at_a_time = itertools.count(), threading.Lock()


@cache
def is_available() -> bool:
    """Only where the tests have been run. Anywhere else XLA compiles everything."""
    return (
        sys.platform == "linux" and platform.machine() == "x86_64" and importlib.util.find_spec("llvmlite") is not None
    )


@cache
def _llvm() -> ModuleType:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@cache
def register_bytes() -> int:
    """Of this processor's widest vectors."""
    features = _llvm().get_host_cpu_features()
    return 64 if features.get("avx512dq") else 32 if features.get("avx2") else 16


def _target() -> Any:
    llvm = _llvm()
    cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    return llvm.Target.from_default_triple().create_target_machine(cpu, features, _EFFORT, "pic", "small")


def object_code(text: str) -> bytes:
    """The text is already free of repeated and unused work, so LLVM only chooses instructions and registers."""
    llvm = _llvm()
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.verify()
        with _in_given_order():
            return _target().emit_object(module)


@contextmanager
def _in_given_order() -> Iterator[None]:
    """LLVM's scheduler would finish one vector of members before it starts the next, and the processor would wait.

    The switch is the whole process's, so it is put back for other users of llvmlite.
    """
    with _one_at_a_time:
        _llvm().set_option("", "-enable-misched=false")
        try:
            yield
        finally:
            _llvm().set_option("", "-enable-misched=true")


@cache
def _linker() -> Any:
    return _llvm().create_lljit_compiler(use_jit_link=True)


def linked(code: bytes, routines: Iterable[str]) -> Callable[..., None]:
    """The function `run` of `batch_loop.ll`. Other threads go on while it runs."""
    library = _llvm().JITLibraryBuilder().add_object_img(code).add_current_process().export_symbol("run")
    for routine in routines:
        library.import_symbol(routine, libraries.address(routine))
    loaded = library.link(_linker(), f"kernel{next(_library_numbers)}")
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64)(loaded["run"])
    function.loaded = loaded  # type: ignore[attr-defined]  # which frees the code once it is dropped
    return function
