"""Send each member to the kernel that it needs, whether the batch is plain or traced.

Plain values go in rounds: each kernel is compiled only if some member needs it, and run only on those.
Traced values get one program that holds every kernel, and skips those that no member needs.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco.execution import chunks
from jaxeco.execution.chunks import Kernel
from jaxeco.numerics.batched import is_traced

Cases = Sequence[tuple[int, Kernel]]


def each(kernel: Kernel, method: Any, *arguments: Any) -> Any:
    """The kernel's results for every member."""
    count = len(jax.tree.leaves(arguments)[0])
    if is_traced(arguments):
        return _traced(kernel, _widened(method, arguments), jnp.ones(count, bool), arguments)
    return chunks.run(kernel, method, arguments, np.arange(count), None)


def dispatch(cases: Cases, codes: Any, method: Any, arguments: tuple[Any, ...], default: Any) -> Any:
    """For each member, the results of the kernel listed under its code, or else its part of `default`."""
    if is_traced((codes, arguments, default)):
        return _dispatch_traced(tuple(cases), _widened(method, arguments), codes, arguments, default)
    results = jax.tree.map(np.array, default)
    for code, kernel in cases:
        if (members := np.flatnonzero(np.asarray(codes) == code)).size:
            chunks.run(kernel, method, arguments, members, results)
    return results


def in_rounds(stages: Mapping[Any, Kernel], method: Any, inputs: Any, state: Any) -> Any:
    """Apply `stages[state.phase](method, active, inputs, state)` until no member's phase has a stage."""
    if is_traced((inputs, state)):
        return _rounds_traced(tuple(stages.items()), _widened(method, inputs), inputs, state)
    state = jax.tree.map(np.array, state)
    while np.isin(state.phase, list(stages)).any():
        for phase, stage in stages.items():
            if (members := np.flatnonzero(state.phase == phase)).size:
                chunks.run(stage, method, (inputs, state), members, state)
    return state


def compile_ahead(phases: Mapping[Any, Kernel], method: Any, inputs: Any, state: Any) -> None:
    """Compile the kernel of every phase that `in_rounds` might need for a plain batch like this, and run none."""
    nobody = np.zeros(0, int)
    for kernel in phases.values():
        chunks.run(kernel, method, (inputs, state), nobody, state)


def _widened(method: Any, tree: Any) -> Any:
    """The method, told whether the caller's own `vmap` makes this a large batch."""
    mapped = [leaf for leaf in jax.tree.leaves(tree) if isinstance(getattr(leaf, "batch_dim", None), int)]
    many = any(leaf.val.shape[leaf.batch_dim] > chunks.FEW for leaf in mapped)
    return dataclasses.replace(method, wide=True) if many else method


@partial(jax.jit, static_argnums=(0, 1))
def _traced(kernel: Kernel, method: Any, active: Any, arguments: tuple[Any, ...]) -> Any:
    count = len(active)
    width = chunks.lanes(kernel, method, count)
    chunk = chunks.side_by_side(kernel, method, width)
    if count <= width:
        return chunk(active, *arguments)
    padded = np.arange(count + -count % width).reshape(-1, width)
    arguments = jax.tree.map(lambda x: jnp.take(x, padded, axis=0, mode="clip"), (active, *arguments))
    results = lax.map(lambda members: chunk(*members), arguments)
    return jax.tree.map(lambda x: x.reshape(padded.size, *x.shape[2:])[:count], results)


@partial(jax.jit, static_argnums=(0, 1))
def _dispatch_traced(cases: Cases, method: Any, codes: Any, arguments: tuple[Any, ...], default: Any) -> Any:
    def apply(kernel: Kernel, chosen: Any, old: Any) -> Any:
        merge = lambda a, b: jnp.where(chosen.reshape(-1, *(1,) * (b.ndim - 1)), a, b).astype(b.dtype)
        return jax.tree.map(merge, _traced(kernel, method, chosen, arguments), old)

    for code, kernel in cases:
        chosen = codes == code
        default = lax.cond(eqxi.unvmap_any(chosen.any()), partial(apply, kernel, chosen), lambda old: old, default)
    return default


@partial(jax.jit, static_argnums=(0, 1))
def _rounds_traced(stages: Cases, method: Any, inputs: Any, state: Any) -> Any:
    def one_round(state: Any) -> Any:
        for stage in stages:
            state = _dispatch_traced((stage,), method, state.phase, (inputs, state), state)
        return state

    phases = jnp.array([phase for phase, _ in stages])
    return lax.while_loop(lambda state: eqxi.unvmap_any(jnp.isin(state.phase, phases).any()), one_round, state)
