"""Polynomials of degree 7 on [0, 1], the form in which the state between two steps is known."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

DEGREE = 7
NODES = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)) / 2  # Chebyshev-Lobatto, so both ends are among them
_FROM_VALUES = np.linalg.inv(np.vander(NODES, increasing=True))

Curve = Float[Array, "8 ..."]


def through(values: Float[Array, "8 ..."]) -> Curve:
    """The coefficients of the polynomial with these values at `NODES`."""
    # Differences from the first value keep the matrix's large entries from magnifying rounding.
    rest = jnp.tensordot(jnp.asarray(_FROM_VALUES[1:], values.dtype), values - values[0], 1)
    return jnp.concatenate([values[:1], rest])


def evaluate(curve: Curve, x: ArrayLike) -> Array:
    value = curve[-1]
    for k in range(len(curve) - 2, -1, -1):
        value = value * x + curve[k]
    return value


def derivative(curve: Curve) -> Array:
    powers = np.arange(1, len(curve)).reshape((-1,) + (1,) * (curve.ndim - 1))
    return curve[1:] * powers


def highest(curve: Float[Array, "8 n"]) -> Float[Array, " n"]:
    """Each column's largest value: the best of a few samples, improved by Newton's method."""
    grid = jnp.linspace(0, 1, 7, dtype=curve.dtype)
    samples = evaluate(curve, grid[:, None])
    x, slope = grid[jnp.argmax(samples, axis=0)], derivative(curve)
    for _ in range(3):
        bend = evaluate(derivative(slope), x)
        x = jnp.clip(x - jnp.where(bend < 0, evaluate(slope, x) / jnp.where(bend < 0, bend, -1), 0), 0, 1)
    best, sampled = evaluate(curve, x), samples.max(axis=0)
    return jnp.where(best >= sampled, best, sampled)
