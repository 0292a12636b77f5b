"""A batch of plain values, cut into chunks of one shape and spread over threads."""

import dataclasses
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Kernel = Callable[..., Any]  # (method, active, *arguments) -> results, all for one member

# Members that step together. On a CPU, 64 keeps the loop's arrays in cache and wastes few lanes.
_CPU_LANES, _ACCELERATOR_LANES = 64, 8192
# Chunks per call: enough that Python's share is small, few enough that all cores stay busy to the end.
_CHUNKS_PER_CALL = 4
_CALL_BYTES = 1 << 25
# Up to this many members are run one by one, with a program that compiles in half the time.
FEW = 3


def lanes() -> int:
    return _CPU_LANES if jax.default_backend() == "cpu" else _ACCELERATOR_LANES


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _compiler_options() -> dict[str, Any]:
    """Wide vectors on the CPU, if this XLA knows the option."""
    options = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except Exception:
        return {}
    return options


@lru_cache(maxsize=256)
def _program(
    kernel: Kernel, method: Any, width: int, treedef: Any, shapes: tuple[Any, ...], depth: int
) -> Any:
    """A compiled loop over the first `count` of `depth` chunks of `width` members."""

    def chunk(*arguments: Any) -> Any:
        if width > 1:
            return jax.vmap(lambda *member: kernel(method, *member))(*arguments)
        alone = kernel(dataclasses.replace(method, unrolled=False), *jax.tree.map(lambda x: x[0], arguments))
        return jax.tree.map(lambda x: x[None], alone)

    traced_once = jax.jit(chunk)

    def call(count: Any, arguments: Any) -> Any:
        at = lambda i: jax.tree.map(lambda x: x[i], arguments)
        if depth == 1:
            return jax.tree.map(lambda x: x[None], chunk(*at(0)))
        blank = jax.tree.map(lambda x: jnp.zeros((depth, *x.shape), x.dtype), traced_once.eval_shape(*at(0)))
        fill = lambda i, out: jax.tree.map(lambda all, new: all.at[i].set(new), out, traced_once(*at(i)))
        return lax.fori_loop(0, count, fill, blank)

    like = [jax.ShapeDtypeStruct((depth, width, *shape), dtype) for shape, dtype in shapes]
    lowered = jax.jit(call).lower(np.int32(0), jax.tree.unflatten(treedef, like))
    return lowered.compile(_compiler_options())


def run(kernel: Kernel, method: Any, arguments: tuple[Any, ...], members: np.ndarray, into: Any) -> Any:
    """Results for the members at the given indices, written into the NumPy tree `into` (made if None)."""
    leaves, treedef = jax.tree.flatten((np.bool_(True), *arguments))
    leaves, total = [np.asarray(leaf) for leaf in leaves[1:]], len(leaves[1])
    member_bytes = sum(leaf[:1].nbytes for leaf in [*leaves, *jax.tree.leaves(into)])
    width = 1 if total <= FEW and not method.wide else lanes()
    while width > 1 and width * member_bytes > _CALL_BYTES:
        width //= 4
    depth = _CHUNKS_PER_CALL if width > 1 and _CHUNKS_PER_CALL * width * member_bytes <= _CALL_BYTES else 1
    shapes = (((), np.dtype(bool)), *((leaf.shape[1:], leaf.dtype) for leaf in leaves))

    with jax.core.eval_context():
        program = _program(kernel, method, width, treedef, shapes, depth)
    if into is None:
        into = jax.tree.map(lambda x: np.empty((total, *x.shape[2:]), x.dtype), program.out_info)

    def call(part: np.ndarray) -> None:
        # Spare lanes hold an inactive copy of a real member, so that they cannot go wrong.
        padded = np.pad(part, (0, depth * width - part.size), mode="edge").reshape(depth, width)
        active = np.arange(depth * width).reshape(depth, width) < part.size
        filled = jax.tree.unflatten(treedef, [active, *(leaf[padded] for leaf in leaves)])
        with jax.core.eval_context():
            results = program(np.int32(math.ceil(part.size / width)), filled)
        for target, result in zip(jax.tree.leaves(into), jax.tree.leaves(results), strict=True):
            target[part] = np.asarray(result).reshape(depth * width, *target.shape[1:])[: part.size]

    size = width * max(1, min(depth, members.size // (width * cores())))
    _on_threads(call, [members[i : i + size] for i in range(0, members.size, size)])
    return into


def _on_threads(call: Callable[[Any], None], parts: list[Any]) -> None:
    if len(parts) == 1 or cores() == 1:
        for part in parts:
            call(part)
        return
    pool = ThreadPoolExecutor(cores())
    try:
        list(pool.map(call, parts))
    finally:
        pool.shutdown(cancel_futures=True)
