"""The eigenvalues of a real matrix in plain arithmetic, which `vmap` turns into arithmetic on a whole batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxeco.numerics import precision
from jaxeco.numerics.factorisations import hessenberg, magnitude

_MOST_SWEEPS = 200  # for one eigenvalue, which usually takes three
_STALLED_SWEEPS = 12
_BALANCING_PASSES = 16  # each about halves the log of an imbalance


class _Deflation(NamedTuple):
    matrix: Array
    last: Array  # the last row that is not yet triangular
    sweeps: Array  # spent on it


@jax.jit  # so that it is traced only once
def qr_eigenvalues(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """By the shifted QR algorithm on the Hessenberg form; NaN if that does not converge."""
    if (n := len(matrix)) == 1:
        return matrix[0] + 0j
    matrix = lax.fori_loop(0, _BALANCING_PASSES, lambda _, old: _better_balanced(old), matrix)
    scale, index = magnitude(matrix), jnp.arange(n)
    matrix = hessenberg(matrix / scale)
    small = precision.eps() * jnp.linalg.norm(matrix)
    last_row = lambda a, last: jnp.max(
        jnp.where((jnp.abs(jnp.diag(a, -1)) > small) & (index[1:] <= last), index[1:], 0)
    )

    def sweep(old: _Deflation) -> _Deflation:
        shift = jnp.diag(jnp.where(index <= old.last, _shift(old), 0))
        a = _factors_exchanged(old.matrix - shift, old.last) + shift
        last = last_row(a, old.last)
        return _Deflation(a, last, jnp.where(last < old.last, 0, old.sweeps + 1))

    going = lambda state: (state.last > 0) & (state.sweeps < _MOST_SWEEPS)
    end = lax.while_loop(going, sweep, _Deflation(matrix + 0j, last_row(matrix, n - 1), jnp.asarray(0)))
    return jnp.where(end.last > 0, jnp.nan, _in_conjugate_pairs(jnp.diag(end.matrix)) * scale)


def _better_balanced(matrix: Array) -> Array:
    """With the same eigenvalues, and each row nearer in size to its column, so that units cost no digits.

    An entry that is alone in its row or its column is an eigenvalue, whatever the other of the two holds.
    """
    is_diagonal = jnp.eye(len(matrix), dtype=bool)
    sizes = jnp.where(is_diagonal, 0, jnp.abs(matrix))
    rows, columns = sizes.sum(axis=1), sizes.sum(axis=0)
    is_coupled = (rows > 0) & (columns > 0)
    # Half of the step that would balance one row, since all move at once.
    powers = jnp.round(jnp.where(is_coupled, jnp.log2(rows) - jnp.log2(columns), 0) / 4).astype(jnp.int32)
    return jnp.where(is_diagonal | (is_coupled[:, None] & is_coupled), jnp.ldexp(matrix, powers - powers[:, None]), 0)


def _shift(state: _Deflation) -> Array:
    """Wilkinson's: the eigenvalue of the last 2 x 2 block that is nearer to its last entry."""
    corner = lax.dynamic_slice(state.matrix, (state.last - 1, state.last - 1), (2, 2))
    half = (corner[0, 0] - corner[1, 1]) / 2
    root = jnp.sqrt(half**2 + corner[0, 1] * corner[1, 0])
    shift = corner[1, 1] + half - jnp.where(jnp.abs(half - root) < jnp.abs(half + root), root, -root)
    is_stalled = state.sweeps % _STALLED_SWEEPS == _STALLED_SWEEPS - 1
    return shift + jnp.where(is_stalled, (0.6 + 0.8j) * jnp.abs(corner[1, 0]), 0)  # breaks a cycle's symmetry


def _factors_exchanged(matrix: Array, last: Array) -> Array:
    """RQ, where QR is the Hessenberg matrix as far as its row `last`. Each of Givens's rotations touches two rows."""

    def turn_rows(upper: Array, following: tuple[Array, Array]) -> tuple[Array, Any]:
        k, lower = following
        length = jnp.hypot(jnp.abs(upper[k]), jnp.abs(lower[k]))
        turns = (k < last) & (length > 0)
        cos, sin = jnp.where(turns, upper[k] / length, 1), jnp.where(turns, lower[k] / length, 0)
        return cos * lower - sin * upper, (cos.conj() * upper + sin.conj() * lower, cos, sin)

    def turn_columns(left: Array, following: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        right, cos, sin = following
        return cos.conj() * right - sin.conj() * left, cos * left + sin * right

    bottom, (rows, cos, sin) = lax.scan(turn_rows, matrix[0], (jnp.arange(len(matrix) - 1), matrix[1:]))
    columns = jnp.triu(jnp.concatenate([rows, bottom[None]])).T
    rightmost, columns = lax.scan(turn_columns, columns[0], (columns[1:], cos, sin))
    return jnp.concatenate([columns, rightmost[None]]).T


def _in_conjugate_pairs(values: Array) -> Array:
    """Complex arithmetic leaves a real root with a trace of an imaginary part, and a pair not quite alike."""
    partners = jnp.argmin(jnp.abs(values[:, None] - values.conj()), axis=1)
    return (values + values[partners].conj()) / 2
