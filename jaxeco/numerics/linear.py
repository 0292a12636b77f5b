"""Small linear algebra, by whichever routine suits the device."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxeco.numerics import accelerator, factorisations, precision

# A call to LAPACK costs microseconds and splits the loop around it into hundreds of kernels to compile.
_LARGEST_INLINE = 16
_GOLDEN_ANGLE = 2.4  # whose multiples are furthest from repeating


def irregular(count: int, phase: float = 0) -> np.ndarray:
    """Numbers between -1 and 1 with no pattern: a vector with a part along any direction that symmetry singles out."""
    return np.cos(_GOLDEN_ANGLE * np.arange(count) + phase).astype(precision.real())


def solve(matrix: Array, rhs: Array) -> Array:
    """`jnp.linalg.solve`, by Gauss-Jordan elimination with partial pivoting where that is quicker."""
    n = len(matrix)
    if n > _LARGEST_INLINE and not accelerator.in_use():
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
    columns = vectors.reshape(len(vectors), -1).T
    q = factorisations.orthonormal_columns(columns) if accelerator.in_use() else jnp.linalg.qr(columns)[0]
    return q.T.reshape(vectors.shape)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The reduced `jnp.linalg.svd`, not to be differentiated. Use no vector of a singular value that is zero."""
    if accelerator.in_use():
        return factorisations.svd(matrix)
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, values, right


def singular_values(matrix: Array) -> Array:
    """Largest first; not to be differentiated."""
    return factorisations.svd(matrix)[1] if accelerator.in_use() else jnp.linalg.svd(matrix, compute_uv=False)


def log_determinant(matrix: Array) -> tuple[Array, Array]:
    """The determinant's sign, and the log of its size."""
    sign, size = factorisations.log_determinant(matrix) if accelerator.in_use() else jnp.linalg.slogdet(matrix)
    return sign, size


def onto_rows(matrix: Array, rtol: float) -> Array:
    """The projector onto what the rows span, but for singular values below `rtol` of the largest."""
    if not accelerator.in_use():
        return jnp.linalg.pinv(matrix, rtol=rtol) @ matrix
    left, values, _ = factorisations.svd(matrix)
    return onto_combinations(matrix, left, values, values > rtol * values[0])


def onto_combinations(rows: Array, left: Array, values: Array, keep: np.ndarray | Array) -> Array:
    """The projector onto the rows' singular directions in `keep`, from their left vectors and singular values.

    With those combinations of the rows held fixed, it is a smooth function of the rows.
    """
    basis = rows.T @ (left * jnp.where(keep, 1 / jnp.where(keep, values, 1), 0))
    return basis @ solve(basis.T @ basis + jnp.diag(~keep), basis.T)
