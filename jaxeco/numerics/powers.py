"""Powers and maxima whose derivatives are right at a density of exactly zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxeco.numerics.nan_safe import strict_product


@jax.custom_jvp
def power(base: Array, exponent: Array) -> Array:
    """`base ** exponent`. Its slope at zero may be infinite, but a base that stays zero gives no change."""
    return jnp.power(base, exponent)


def _power_slope(primals: tuple[Array, Array], tangents: tuple[Array | SymbolicZero, ...]) -> tuple[Array, Array]:
    base, exponent = primals
    base_change, exponent_change = tangents
    value = power(base, exponent)
    change = jnp.zeros_like(value)
    if not isinstance(base_change, SymbolicZero):
        slope = exponent * power(base, jnp.where(exponent == 0, 1, exponent) - 1)
        change += strict_product(slope, base_change)
    if not isinstance(exponent_change, SymbolicZero):
        # A power of zero is flat in a positive exponent, and jumps where the exponent is zero.
        at_zero = jnp.where(exponent > 0, 0, jnp.nan)
        slope = jnp.where(base == 0, at_zero, value * jnp.log(jnp.where(base == 0, 1, base)))
        change += strict_product(slope, exponent_change)
    return value, change


power.defjvp(_power_slope, symbolic_zeros=True)


@jax.custom_jvp
def square_root(x: Array) -> Array:
    return jnp.sqrt(x)


@square_root.defjvp
def _root_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = square_root(*primals)
    return value, strict_product(0.5 * power(primals[0], jnp.asarray(-0.5, value.dtype)), tangents[0])


def positive_part(x: Array | np.ndarray) -> Array:
    """`maximum(x, 0)`, with the slope at zero that a population which is about to grow has."""
    return jnp.where(x < 0, 0, x)
