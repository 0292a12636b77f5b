"""Eigenvalues on any device, and their derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxeco.numerics import accelerator, linear, precision
from jaxeco.numerics.shifted_qr import qr_eigenvalues

_SAME = 1e-6  # relative: a double root is found only to the square root of the rounding error

# `qr_eigenvalues`, traced only once it is to be compiled. Tracing it would add 0.1 s to a first call on a CPU.
_deferred_qr = Primitive("qr_eigenvalues")
_deferred_qr.def_abstract_eval(lambda a: jax.core.ShapedArray(a.shape[:-1], jnp.result_type(a.dtype, jnp.complex64)))
_of_each = jnp.vectorize(qr_eigenvalues, signature="(n,n)->(n)")
_deferred_qr.def_impl(_of_each)
mlir.register_lowering(_deferred_qr, mlir.lower_fun(_of_each, multiple_results=False))
batching.primitive_batchers[_deferred_qr] = lambda args, axes: (_deferred_qr.bind(jnp.moveaxis(args[0], axes[0], 0)), 0)


def eigenvalues(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """Rightmost first, the upper one of a pair before the lower; NaN if the matrix is not finite."""
    matrix = lax.stop_gradient(matrix)
    finite = jnp.isfinite(matrix).all()
    matrix = jnp.where(finite, matrix, 0)
    if accelerator.in_use():
        values = qr_eigenvalues(matrix)
    else:  # JAX's own routine runs on the host, and would keep a question from being exported for a GPU.
        values = lax.platform_dependent(matrix, cpu=jnp.linalg.eigvals, default=_deferred_qr.bind)
    return jnp.where(finite, rightmost_first(values), jnp.nan)


def rightmost_first(values: Complex[Array, " n"]) -> Complex[Array, " n"]:
    # The nudge orders a pair whose real parts differ only by rounding.
    key = values.real + 64 * precision.eps() * values.imag
    return values[jnp.argsort(jnp.where(jnp.isnan(key), jnp.inf, -key))]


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
