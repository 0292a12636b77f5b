"""Loops, choices and derivatives that work alike on one member and on a batch, plain or traced."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PyTree

from jaxeco.numerics import precision

Tree = TypeVar("Tree")  # any pytree; the result has the same structure
PerMember = Any  # an array with a leading axis of members: NumPy's if the batch is plain, and else a tracer
Function = TypeVar("Function", bound=Callable[..., Any])

# The name of the `vmap` axis over the directions of a forward derivative.
DIRECTIONS = "jaxeco_directions"
STEPPING_LOOP = "jaxeco_stepping_loop"


def in_lanes(kernel: Function) -> Function:
    """Mark a kernel that spends its time on plain steps, and so gains from running members side by side."""
    kernel.in_lanes = True  # type: ignore[attr-defined]
    return kernel


def while_any(going: Callable[[Tree], Array], body: Callable[[Tree, Array], Tree], start: Tree) -> Tree:
    """Repeat `body(carry, active)`, which must change nothing for a member that is not `active`.

    Under `vmap`, a plain `while_loop` would copy the whole carry, buffers included, on every pass.
    """
    return lax.while_loop(lambda c: eqxi.unvmap_any(going(c)), lambda c: body(c, going(c)), start)


def select_lazily(condition: Array, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`select(condition, work(), otherwise)`, without the work if no member of a batch meets the condition."""
    return select(condition, lax.cond(eqxi.unvmap_any(condition), work, lambda: otherwise), otherwise)


def as_stepping_loop(loop: Callable[[], Tree]) -> Tree:
    """`loop()`, marked as the loop over steps, on which it pays to spend compile time."""
    marked = lambda: loop()
    marked.__name__ = STEPPING_LOOP
    return jax.jit(marked)()


def select(condition: ArrayLike, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` over whole pytrees. A condition that is known beforehand adds nothing to compile."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def int32(value: ArrayLike) -> Int[Array, "..."]:
    """Counts and codes have one type throughout, since a loop's state may not change its type."""
    return jnp.asarray(value, jnp.int32)


def nan_unless(condition: ArrayLike) -> Array:
    """1 or NaN. Multiplying by it makes the derivatives NaN as well, which `jnp.where` would not."""
    return jnp.where(condition, 1, jnp.nan)


def directional(
    function: Callable[[Tree], tuple[Any, Any]], point: Tree, directions: Tree
) -> tuple[PyTree, PyTree, PyTree]:
    """Derivatives along the leading axis of `directions`, all on the same steps.

    `function` returns a value and something to pass through; so does this, with the derivatives between.
    """
    push = lambda direction: jax.jvp(function, (point,), (direction,), has_aux=True)
    value, derivatives, passed = jax.vmap(push, axis_name=DIRECTIONS)(directions)
    value, passed = jax.tree.map(lambda leaf: leaf[0], (value, passed))
    return value, derivatives, passed


def is_within_directional() -> bool:
    """Whether what is being traced will carry the derivatives of `directional`."""
    try:
        lax.axis_size(DIRECTIONS)
    except NameError:
        return False
    return True


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(tree: PyTree) -> ModuleType:
    """NumPy for plain values: JAX would compile each small operation anew for each shape of batch."""
    return jnp if is_traced(tree) else np


def without_derivatives(tree: PyTree) -> PyTree:
    """Under `grad` or `jacfwd` outside `jit`, this leaves plain values."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def repeated(tree: PyTree, count: int) -> PyTree:
    """The same values for each of `count` members."""
    return jax.tree.map(lambda leaf: array_module(leaf).broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def take(tree: PyTree, index: np.ndarray | slice | int | tuple[Any, ...]) -> PyTree:
    """Some members of a batch."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def blank(*shape: int) -> PerMember:
    """NaN for every member, to be filled in for those that have an answer."""
    return np.broadcast_to(precision.real().type("nan"), shape)


def distinct_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first of each distinct row, in their own order, and which of those every row equals."""
    table = np.ascontiguousarray(np.concatenate([column.reshape(len(column), -1) for column in columns], axis=1))
    rows = table.view(f"V{table.itemsize * table.shape[1]}").ravel()
    _, first, copies = np.unique(rows, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[copies]
