"""Random numbers as plain functions of a key and a position, so that no batch, chunk or worker changes them.

The generator is Threefry 2x32 (Salmon, Moraes, Dror & Shaw 2011), as in JAX. It is written out here as plain
arithmetic, which fuses with a step and which either compiler can translate.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, UInt32

from jaxeco.numerics import precision

_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(8)]  # exact to rounding within an eighth of a turn

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]


@jax.jit
def threefry(key: Words, position: Words) -> Words:
    keys = (*key, key[0] ^ key[1] ^ np.uint32(_PARITY))
    a, b = position[0] + keys[0], position[1] + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[1 - group % 2]:
            a += b
            b = a ^ ((b << np.uint32(bits)) | (b >> np.uint32(32 - bits)))
        a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + np.uint32(group)
    return a, b


def words(first: ArrayLike, second: ArrayLike) -> Words:
    return jnp.asarray(first).astype(jnp.uint32), jnp.asarray(second).astype(jnp.uint32)


def _uniform(bits: Array) -> Array:
    return (bits.astype(precision.real()) + 0.5) / 2**32


@jax.jit
def _normal_pair(first: Array, second: Array) -> tuple[Array, Array]:
    """Box and Muller's. The angle is doubled twice from a quarter of itself, which is quicker than a library's sine."""
    quarter = (_uniform(second) - 0.5) * (np.pi / 2)
    sine = jnp.zeros_like(quarter)
    for coefficient in reversed(_SINE):
        sine = sine * quarter**2 + coefficient
    sine *= quarter
    cosine = jnp.sqrt(1 - sine**2)
    for _ in range(2):
        sine, cosine = 2 * sine * cosine, 1 - 2 * sine**2
    radius = jnp.sqrt(-2 * jnp.log(_uniform(first)))
    return radius * cosine, radius * sine


class Stream(NamedTuple):
    """Independent numbers at every position, which is a pair of integers."""

    keys: Words  # one for each two numbers

    @classmethod
    def of(cls, key: Words, purpose: int, count: int) -> "Stream":
        return cls(threefry(key, words(purpose, np.arange(-(-count // 2)))))

    def uniform(self, count: int, *position: ArrayLike) -> Float[Array, " count"]:
        return _uniform(jnp.stack(threefry(self.keys, words(*position)), axis=-1).ravel()[:count])

    def normal(self, count: int, *position: ArrayLike) -> Float[Array, " count"]:
        return jnp.stack(_normal_pair(*threefry(self.keys, words(*position))), axis=-1).ravel()[:count]
