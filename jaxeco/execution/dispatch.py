"""Send each member to the kernel that it needs, whether the batch is plain or traced.

Plain values go in rounds: each kernel is compiled only if some member needs it, and run only on those.
Traced values get one program that holds every kernel, and skips those that no member needs.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from contextvars import Context, copy_context
from functools import partial
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxeco.execution import chunks, device_rounds, devices
from jaxeco.execution.chunks import Kernel
from jaxeco.execution.interception import vmap_length
from jaxeco.integrate.stepper import Method
from jaxeco.numerics import accelerator, precision
from jaxeco.numerics.batched import is_traced

Cases = Sequence[tuple[int, Kernel]]  # each kernel with the code of the members that need it


def each(kernel: Kernel, method: Method, *arguments: PyTree) -> PyTree:
    """The kernel's results for every member."""
    count = len(jax.tree.leaves(arguments)[0])
    if is_traced(arguments):
        return _each_traced(kernel, _widened(method, arguments), jnp.ones(count, bool), arguments)
    return chunks.run(kernel, method, arguments, np.arange(count), None)


def dispatch(
    cases: Cases, codes: np.ndarray | Array, method: Method, arguments: tuple[PyTree, ...], default: PyTree
) -> PyTree:
    """For each member, the results of the kernel listed under its code, or else its part of `default`."""
    if is_traced((codes, arguments, default)):
        return _dispatch_traced(tuple(cases), _widened(method, arguments), codes, arguments, default)
    results = jax.tree.map(np.array, default)
    if method.kind.is_costly and len(needed := [kernel for code, kernel in cases if code in np.asarray(codes)]) > 1:
        compile_ahead(needed, method, arguments, results)
    for code, kernel in cases:
        if (members := np.flatnonzero(np.asarray(codes) == code)).size:
            chunks.run(kernel, method, arguments, members, results)
    return results


def in_rounds(phases: Mapping[Any, Kernel], method: Method, inputs: PyTree, state: PyTree) -> PyTree:
    """Apply `phases[state.phase](method, active, inputs, state)` until no member's phase is listed."""
    if is_traced((inputs, state)):
        return _rounds_traced(tuple(phases.items()), _widened(method, inputs), inputs, state)
    state = jax.tree.map(np.array, state)
    if not devices.on_cpu():
        return device_rounds.in_rounds(phases, method, inputs, state)
    while np.isin(state.phase, list(phases)).any():
        for phase, kernel in phases.items():
            if (members := np.flatnonzero(state.phase == phase)).size:
                chunks.run(kernel, method, (inputs, state), members, state)
    return state


def compile_ahead(kernels: Iterable[Kernel], method: Method, arguments: tuple[PyTree, ...], results: PyTree) -> None:
    """Compile these kernels for a plain batch like this, and run none.

    Tracing needs Python's lock and compiling does not, so one kernel is compiled while the next is traced.
    """
    doubles, device = precision.real() == np.float64, jax.config.values["jax_default_device"]
    is_imitated = accelerator.imitated.value

    def compile_one(job: tuple[Context, Kernel]) -> None:
        # A new thread has the process's settings.
        with jax.enable_x64(doubles), jax.default_device(device), accelerator.imitated(is_imitated):
            job[0].run(chunks.run, job[1], method, arguments, np.zeros(0, int), results)

    chunks.on_threads(compile_one, [(copy_context(), kernel) for kernel in kernels], min(chunks.cores(), 2))


def _widened(method: Method, tree: PyTree) -> Method:
    """The method, told whether the caller's own `vmap` makes this a large batch."""
    return dataclasses.replace(method, wide=True) if vmap_length(tree) > chunks.FEW else method


@partial(jax.jit, static_argnums=(0, 1))
def _each_traced(kernel: Kernel, method: Method, active: Array, arguments: tuple[PyTree, ...]) -> PyTree:
    count = len(active)
    width = chunks.lanes(kernel, method, count if devices.on_cpu() else max(count, devices.lanes_in_all()))
    chunk = chunks.side_by_side(kernel, method, width)
    if count <= width:
        return chunk(active, *arguments)
    padded = np.arange(count + -count % width).reshape(-1, width)
    arguments = jax.tree.map(lambda x: jnp.take(x, padded, axis=0, mode="clip"), (active, *arguments))
    results = lax.map(lambda members: chunk(*members), arguments)
    return jax.tree.map(lambda x: x.reshape(padded.size, *x.shape[2:])[:count], results)


@partial(jax.jit, static_argnums=(0, 1))
def _dispatch_traced(
    cases: Cases, method: Method, codes: np.ndarray | Array, arguments: tuple[PyTree, ...], default: PyTree
) -> PyTree:
    def apply(kernel: Kernel, chosen: Array, old: PyTree) -> PyTree:
        merge = lambda a, b: jnp.where(chosen.reshape(-1, *(1,) * (b.ndim - 1)), a, b).astype(b.dtype)
        return jax.tree.map(merge, _each_traced(kernel, method, chosen, arguments), old)

    for code, kernel in cases:
        chosen = codes == code
        default = lax.cond(eqxi.unvmap_any(chosen.any()), partial(apply, kernel, chosen), lambda old: old, default)
    return default


@partial(jax.jit, static_argnums=(0, 1))
def _rounds_traced(phases: Cases, method: Method, inputs: PyTree, state: PyTree) -> PyTree:
    def one_round(state: PyTree) -> PyTree:
        for case in phases:
            state = _dispatch_traced((case,), method, state.phase, (inputs, state), state)
        return state

    codes = jnp.array([phase for phase, _ in phases])
    return lax.while_loop(lambda state: eqxi.unvmap_any(jnp.isin(state.phase, codes).any()), one_round, state)
