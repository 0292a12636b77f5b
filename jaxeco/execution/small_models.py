"""Kernels of small models on a CPU, which `native` compiles in a fraction of XLA's time, to quicker code."""

import dataclasses
import os
import pickle
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from jaxeco.execution import devices
from jaxeco.execution.kept_programs import kept_bytes
from jaxeco.integrate.stepper import Method
from jaxeco.native import libraries, machine, programs
from jaxeco.native.instructions import Untranslatable

# With more entries than this in its state, a model's work is on arrays, where XLA's loops over them do better.
_MOST_ENTRIES = 16
_ADVICE = "the answers are not affected, and setting JAXECO_COMPILER=xla ends this warning"


class NativeKernel(NamedTuple):
    code: programs.MachineCode
    results: PyTreeDef

    def blank_results(self, count: int) -> PyTree:
        return self.results.unflatten(np.empty((count, *x.shape), x.dtype) for x in self.code.signature.outputs)

    def own_threads(self) -> AbstractContextManager[object]:
        """While this holds, the kernel starts no threads, which would compete with those that call it."""
        calls_lapack = any(map(libraries.is_lapack, self.code.signature.routines))
        return libraries.lapack_on_one_thread() if calls_lapack else nullcontext()


def _applies(method: Method) -> bool:
    is_wanted = os.environ.get("JAXECO_COMPILER", "").lower() != "xla"
    if not (is_wanted and devices.on_cpu() and machine.is_available()):
        return False
    # diffrax's solvers raise errors by calling back to Python, so tracing one here would be wasted.
    return method.solver is None and method.equations.states.size <= _MOST_ENTRIES


def compiled(kernel: Callable[..., Any], method: Method, arguments: PyTree, *, in_lanes: bool) -> NativeKernel | None:
    """For members like those of `arguments`; None if the kernel must be left to XLA."""
    if not _applies(method):
        return None
    leaves, treedef = jax.tree.flatten(arguments)
    method = dataclasses.replace(method, wide=False, unrolled=in_lanes)
    # Half as many as XLA needs, since values stay in registers and the processor waits less.
    lanes = devices.cpu_lanes() // 2 if in_lanes else 1
    return _compiled(kernel, method, lanes, treedef, tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves))


@lru_cache(maxsize=512)
def _compiled(
    kernel: Callable[..., Any],
    method: Method,
    lanes: int,
    treedef: PyTreeDef,
    members: tuple[tuple[tuple[int, ...], np.dtype], ...],
) -> NativeKernel | None:
    def make() -> bytes:
        # Spare lanes repeat a member, so every one is active.
        one = lambda *arguments: kernel(method, jnp.asarray(True), *arguments)
        like = treedef.unflatten(jax.ShapeDtypeStruct(*member) for member in members)
        with jax.core.eval_context():
            traced, results = jax.make_jaxpr(one, return_shape=True)(*like)
        try:
            text, signature = programs.assembly(traced, lanes)
            return pickle.dumps((machine.object_code(text), signature, jax.tree.structure(results)))
        except (Untranslatable, RecursionError):
            return b""
        except Exception as error:
            warnings.warn(
                f"jaxeco's compiler failed ({error!r:.200}), and XLA is used instead; {_ADVICE}", stacklevel=1
            )
            return b""

    if not (stored := kept_bytes((kernel, method, lanes, str(treedef), members), make)):
        return None
    code, signature, results = pickle.loads(stored)
    return NativeKernel(programs.MachineCode(code, signature), results)
