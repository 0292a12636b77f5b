"""Eigenvalues on any device, and their derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxeco.numerics import linear, precision

_MOST_SWEEPS = 200  # for one eigenvalue, which usually takes three
_STALLED_SWEEPS = 12
_SAME = 1e-6  # relative: a double root is found only to the square root of the rounding error


class _Deflation(NamedTuple):
    matrix: Array
    last: Array  # the last row that is not yet triangular
    sweeps: Array  # spent on it


def eigenvalues(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """Rightmost first, the upper one of a pair before the lower; NaN if the matrix is not finite."""
    matrix = lax.stop_gradient(matrix)
    finite = jnp.isfinite(matrix).all()
    matrix = jnp.where(finite, matrix, 0)
    values = lax.platform_dependent(matrix, cpu=jnp.linalg.eigvals, default=qr_eigenvalues)
    return jnp.where(finite, rightmost_first(values), jnp.nan)


def rightmost_first(values: Complex[Array, " n"]) -> Complex[Array, " n"]:
    # The nudge orders a pair whose real parts differ only by rounding.
    key = values.real + 64 * precision.eps() * values.imag
    return values[jnp.argsort(jnp.where(jnp.isnan(key), jnp.inf, -key))]


def qr_eigenvalues(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """The shifted QR algorithm. JAX's own routine runs on the host, even from a GPU."""
    n = len(matrix)
    index, small = jnp.arange(n), precision.eps() * jnp.linalg.norm(matrix)

    def sweep(old: _Deflation) -> _Deflation:
        a, last, sweeps = old
        corner = lax.dynamic_slice(a, (last - 1, last - 1), (2, 2))
        half = (corner[0, 0] - corner[1, 1]) / 2
        root = jnp.sqrt(half**2 + corner[0, 1] * corner[1, 0])
        shift = corner[1, 1] + half - jnp.where(jnp.abs(half - root) < jnp.abs(half + root), root, -root)
        row = jnp.sum(jnp.where(index < last, jnp.abs(a[last]), 0))
        is_stalled = sweeps % _STALLED_SWEEPS == _STALLED_SWEEPS - 1
        shift += jnp.where(is_stalled, (0.6 + 0.8j) * row, 0)  # breaks the symmetry that stalls a cycle
        block = (index[:, None] <= last) & (index <= last)
        q, r = jnp.linalg.qr(jnp.where(block, a - shift * jnp.eye(n), jnp.eye(n)))
        a = jnp.where(block, r @ q + shift * jnp.eye(n), a)
        split = jnp.sum(jnp.where(index < last, jnp.abs(a[last]), 0)) <= small
        return _Deflation(a, last - split, jnp.where(split, 0, sweeps + 1))

    start = _Deflation(matrix + 0j, jnp.asarray(n - 1), jnp.asarray(0))
    going = lambda state: (state.last > 0) & (state.sweeps < _MOST_SWEEPS)
    a, last, _ = lax.while_loop(going, sweep, start) if n > 1 else start
    return jnp.where(last > 0, jnp.nan, jnp.diag(a))


def null_vector(matrix: Array, scale: Array, seed: int = 0) -> Array:
    """A unit vector that an almost singular matrix sends to zero, by inverse iteration."""
    n = len(matrix)
    inverse = linear.inverse(matrix + 64 * precision.eps() * scale * jnp.eye(n))
    vector = (1.5 + jnp.cos((2.4 + seed) * jnp.arange(1, n + 1))).astype(matrix.dtype)
    for _ in range(2):
        vector = inverse @ vector
        vector /= jnp.linalg.norm(vector)
    return vector


def first_with_derivatives(characteristic: Callable[[Array], Array], roots: Array, count: int, scale: Array) -> Array:
    """The `roots`, of which the first `count` have been through `root_with_derivatives`."""
    if not count:
        return roots
    one = lambda which: root_with_derivatives(characteristic, roots, which, scale)
    return roots.at[:count].set(jax.vmap(one)(jnp.arange(count)))


def root_with_derivatives(
    characteristic: Callable[[Array], Array], roots: Array, which: ArrayLike, scale: Array
) -> Array:
    """One of the known `roots` of det(characteristic) = 0, with the derivatives that the function's closure gives it.

    Each chord step on the root and its vector makes one more order of derivative exact. A repeated root has
    a first derivative only in directions that move all its copies alike.
    """
    root = roots[which]
    repeated = jnp.sum(jnp.abs(roots - root) <= _SAME * jnp.abs(root) + 1e-13 * scale) > 1
    matrix, slope = lax.stop_gradient(jax.jvp(characteristic, (root,), (jnp.ones_like(root),)))
    right = null_vector(matrix, scale)
    bordered = jnp.block([[matrix, (slope @ right)[:, None]], [right.conj()[None], jnp.zeros((1, 1))]])
    inverse = linear.inverse(bordered)

    def chord(both: Array, _: None) -> tuple[Array, Array]:
        moved = characteristic(both[-1])
        return both - inverse @ jnp.append(moved @ both[:-1], right.conj() @ both[:-1] - 1), moved

    both, matrices = lax.scan(chord, jnp.append(right, root), length=3)

    def quotient(seed: int) -> Array:
        v, w = null_vector(matrix, scale, seed), null_vector(matrix.T, scale, seed + 1)
        return root - (w @ matrices[0] @ v) / (w @ slope @ v)

    return jnp.where(repeated, _if_agreed(quotient(0), quotient(2), scale), both[-1])


@jax.custom_jvp
def _if_agreed(a: Array, b: Array, scale: Array) -> Array:
    return a


@_if_agreed.defjvp
def _if_agreed_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    da, db, _ = tangents
    agreed = jnp.abs(da - db) <= _SAME * jnp.abs(da) + 1e-10 * primals[2]
    return primals[0], jnp.where(agreed, da, jnp.nan)
