"""An exponential for the stepping loop, where it is most of the work.

It leaves out the care that XLA's takes over overflow and underflow, and so needs under half the instructions.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# ln 2 in two parts, the first short enough that its whole multiples are exact.
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.4286068203094173e-06
# Of the Pade approximant of degree 6, which errs by 2e-19 within ln(2) / 2 of zero.
_PADE_COEFFICIENTS = [math.comb(6, k) / math.perm(12, k) for k in range(7)]
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023  # of a double


@jax.jit  # so that it is traced only once
def bounded_exp(x: Array) -> Array:
    """`exp(x)` to within three units in the last place, for |x| below 700."""
    return _exp(x)


@jax.custom_jvp
def _exp(x: Array) -> Array:
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    doublings = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = x - doublings * _LN2_HIGH - doublings * _LN2_LOW
    square = r * r
    c = _PADE_COEFFICIENTS
    even = ((c[6] * square + c[4]) * square + c[2]) * square + 1
    odd = ((c[5] * square + c[3]) * square + c[1]) * r
    # Adding 2^52 puts a whole number in the low bits, from where it is shifted into the exponent.
    bits = lax.bitcast_convert_type(doublings + (2.0**_MANTISSA_BITS + _EXPONENT_BIAS), jnp.int64) << _MANTISSA_BITS
    # Ending on a division keeps XLA from working all this out again for each reader of the result.
    return lax.bitcast_convert_type(bits, x.dtype) * (even + odd) / (even - odd)


@_exp.defjvp
def _slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = bounded_exp(*primals)
    return value, value * tangents[0]
