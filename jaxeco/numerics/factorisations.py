"""Factorisations of a small matrix in plain arithmetic, which `vmap` turns into arithmetic on a whole batch.

A GPU's library would go through the batch one matrix at a time. The methods are those of Golub & Van Loan,
Matrix Computations, chapters 3, 5, 7 and 8.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeco.numerics import precision

_MOST_SWEEPS = 40  # of Jacobi's method, which usually takes under ten


def magnitude(values: Array) -> Array:
    """A power of two near the largest entry. Dividing by it is exact, and keeps squares from overflowing."""
    largest = lax.stop_gradient(jnp.abs(values).max())
    return jnp.ldexp(jnp.ones_like(largest), jnp.frexp(largest)[1] - 1)


def _mirror(column: Array, k: Array) -> Array:
    """The unit normal of Householder's reflection that clears the entries after the k-th; zero if it has no work."""
    index = jnp.arange(len(column))
    column = jnp.where(index >= k, column, 0)
    has_work = jnp.any((index > k) & (column != 0))
    column = jnp.where(has_work, column / magnitude(column), 1)
    length = jnp.linalg.norm(column)
    normal = column + jnp.where(index == k, jnp.where(column < 0, -length, length), 0)
    return jnp.where(has_work, normal / jnp.linalg.norm(normal), 0)


def _reflected(normal: Array, columns: Array) -> Array:
    return columns - 2 * normal[:, None] * jnp.sum(normal[:, None] * columns, axis=0)


def orthonormal_columns(matrix: Float[Array, "m n"]) -> Float[Array, "m k"]:
    """The Q of the reduced QR factorisation."""

    def clear(rest: Array, k: Array) -> tuple[Array, Array]:
        normal = _mirror(rest[:, k], k)
        return _reflected(normal, rest), normal

    count = min(matrix.shape)
    _, normals = lax.scan(clear, matrix, jnp.arange(count))
    identity = jnp.eye(len(matrix), count, dtype=matrix.dtype)
    return lax.scan(lambda q, normal: (_reflected(normal, q), None), identity, normals, reverse=True)[0]


def hessenberg(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A matrix with the same eigenvalues, and zeros below its first subdiagonal."""

    def clear(k: Array, rest: Array) -> Array:
        normal = _mirror(rest[:, k], k + 1)
        return _reflected(normal, _reflected(normal, rest).T).T

    return jnp.triu(lax.fori_loop(0, len(matrix) - 2, clear, matrix), -1)


def log_determinant(matrix: Inexact[Array, "n n"]) -> tuple[Array, Array]:
    """As `jnp.linalg.slogdet`, by elimination with partial pivoting."""
    index = jnp.arange(len(matrix))

    def eliminate(table: Array, k: Array) -> tuple[Array, Array]:
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(table[:, k]), -1))
        chosen, table = table[best], jnp.where((index == best)[:, None], table[k], table)
        multiples = table[:, k] / jnp.where(chosen[k] == 0, 1, chosen[k])
        return table - multiples[:, None] * chosen, jnp.where(best == k, chosen[k], -chosen[k])

    _, pivots = lax.scan(eliminate, matrix, index)
    return jnp.prod(jnp.sign(pivots)), jnp.sum(jnp.log(jnp.abs(pivots)))


class _Rotated(NamedTuple):
    columns: Array  # each in a row: one of the matrix, and after it one of the rotations so far
    has_turned: Array
    sweeps: Array


def svd(matrix: Float[Array, "m n"]) -> tuple[Float[Array, "m k"], Float[Array, " k"], Float[Array, "k n"]]:
    """As the reduced `jnp.linalg.svd`, by Jacobi's one-sided method, and without derivatives.

    The longer vector of a singular value that is zero to rounding means nothing.
    """
    m, n = matrix.shape
    if m < n:
        left, values, right = svd(matrix.T)
        return right.T, values, left.T
    scale = magnitude(matrix)
    start = jnp.concatenate([lax.stop_gradient(matrix).T / scale, jnp.eye(n, dtype=matrix.dtype)], axis=1)

    def sweep(old: _Rotated) -> _Rotated:
        rotate = lambda columns, partners: _rotated_pairs(columns, partners, m)
        columns, turned = lax.scan(rotate, old.columns, _tournament(n))
        return _Rotated(columns, turned.any(), old.sweeps + 1)

    going = lambda last: last.has_turned & (last.sweeps < _MOST_SWEEPS)
    end = lax.while_loop(going, sweep, _Rotated(start, jnp.asarray(True), jnp.asarray(0)))
    values = jnp.linalg.norm(end.columns[:, :m], axis=1)
    order = jnp.argsort(-values)
    columns, values = end.columns[order], values[order]
    left = columns[:, :m].T / jnp.where(values > 0, values, 1)
    return left, jnp.where(end.has_turned, jnp.nan, values * scale), columns[:, m:]


def _tournament(count: int) -> np.ndarray:
    """For each round, every column's partner, so that each pair meets once. One that sits out is its own."""
    return (np.arange(count)[:, None] - np.arange(count)) % count


def _rotated_pairs(columns: Array, partners: Array, length: int) -> tuple[Array, Array]:
    """Each column turned with its partner until their first `length` entries are orthogonal, and whether any was."""
    index, others, eps = jnp.arange(len(columns)), columns[partners], precision.eps()
    first = jnp.minimum(index, partners)  # Both of a pair must use the very same numbers.
    own = jnp.sum(columns[:, :length] ** 2, axis=1)
    other, cross = own[partners], jnp.sum(columns[:, :length] * others[:, :length], axis=1)[first]
    is_skew = jnp.abs(cross) > 2 * length**0.5 * eps * jnp.sqrt(own * other)
    # The matrix is of size 1, so a column this short is rounding, and would never settle.
    turns = (partners != index) & is_skew & (jnp.minimum(own, other) > (eps / 16) ** 2)
    side = jnp.where(index == first, 1, -1)
    cotangent = side * (other - own) / (2 * jnp.where(turns, cross, 1))  # of twice the angle
    tangent = jnp.where(cotangent < 0, -side, side) / (jnp.abs(cotangent) + jnp.hypot(1, cotangent))
    tangent = jnp.where(turns, tangent, 0)[:, None]
    return (columns - tangent * others) / jnp.sqrt(1 + tangent**2), turns.any()
