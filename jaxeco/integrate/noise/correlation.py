"""Correlated normal numbers from independent ones."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeco.numerics import powers, precision
from jaxeco.numerics.batched import nan_unless


def mixer(correlation: Array, size: int) -> Callable[[Float[Array, " k"]], Float[Array, " k"]]:
    """`correlation` is one number or a matrix. If no variables can have it, the numbers come out as NaN."""
    if size == 1:
        return lambda normal: normal
    if correlation.shape:
        factor = _cholesky((correlation + correlation.T) / 2) * nan_unless(jnp.allclose(correlation, correlation.T))
        return lambda normal: factor @ normal
    apart, together = jnp.sqrt(1 - correlation), jnp.sqrt(1 + (size - 1) * correlation)
    return lambda normal: apart * normal + (together - apart) * normal.mean()


def _cholesky(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Of a matrix that may be singular, as that of two variables which move as one is."""
    index, rounding = jnp.arange(len(matrix)), precision.eps() ** 0.5

    def with_column(j: Array, factor: Array) -> Array:
        rest = jnp.where(index >= j, matrix[j] - factor @ factor[j], 0)
        is_new = rest[j] > rounding
        return jnp.where(
            is_new & (index == j), (rest / powers.square_root(jnp.where(is_new, rest[j], 1)))[:, None], factor
        )

    factor = lax.fori_loop(0, len(matrix), with_column, jnp.zeros_like(matrix))
    is_correlation = jnp.abs(factor @ factor.T - matrix).max() + jnp.abs(jnp.diag(matrix) - 1).max() < rounding**0.5
    return factor * nan_unless(is_correlation)
