"""Small linear systems, solved without leaving the compiled kernel."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxeco.numerics import precision

# A call to LAPACK costs microseconds and splits the loop around it into hundreds of kernels to compile.
_LARGEST_INLINE = 16
_GOLDEN_ANGLE = 2.4  # whose multiples are furthest from repeating


def irregular(count: int, phase: float = 0) -> np.ndarray:
    """Numbers between -1 and 1 with no pattern: a vector with a part along any direction that symmetry singles out."""
    return np.cos(_GOLDEN_ANGLE * np.arange(count) + phase).astype(precision.real())


def solve(matrix: Array, rhs: Array) -> Array:
    """`jnp.linalg.solve`, by Gauss-Jordan elimination with partial pivoting where the system is small."""
    n = len(matrix)
    if n > _LARGEST_INLINE:
        return jnp.linalg.solve(matrix, rhs)
    index = jnp.arange(n)

    def eliminate(k: Array, table: Array) -> Array:
        column = lax.dynamic_index_in_dim(table, k, 1, keepdims=False)
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(column), -1))
        own, chosen = (lax.dynamic_index_in_dim(table, i, 0, keepdims=False) for i in (k, best))
        table = jnp.where((index == best)[:, None], own, table)
        pivot_row = chosen / lax.dynamic_index_in_dim(chosen, k, keepdims=False)
        return jnp.where((index == k)[:, None], pivot_row, table - lax.dynamic_index_in_dim(table, k, 1) * pivot_row)

    table = lax.fori_loop(0, n, eliminate, jnp.concatenate([matrix, rhs.reshape(n, -1)], axis=1))
    return table[:, n:].reshape(rhs.shape)


def inverse(matrix: Array) -> Array:
    return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def orthonormal(vectors: Array) -> Array:
    """Orthonormal arrays, along the first axis, that span what these do."""
    return jnp.linalg.qr(vectors.reshape(len(vectors), -1).T)[0].T.reshape(vectors.shape)
