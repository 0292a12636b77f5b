"""The recent past of a run: a ring of its last steps, each as a polynomial."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxeco.numerics import polynomial

_LATEST = 16  # pieces; a power of two


class Piece(NamedTuple):
    start: Array
    length: Array
    curve: Float[Array, "8 width"]

    def at(self, s: ArrayLike) -> Float[Array, " width"]:
        return polynomial.evaluate(self.curve, (s - self.start) / self.length)


class _Bisection(NamedTuple):
    number: Array  # of a piece that starts early enough
    stride: Array


class Buffer(NamedTuple):
    pieces: Piece  # with a leading axis whose length is a power of two
    written: Array

    @classmethod
    def holding(cls, pieces: Piece, size: int, written: Array) -> "Buffer":
        """A ring that counts the first `written` of these pieces."""
        pad = lambda x: jnp.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1), constant_values=1)
        return cls(Piece(*map(pad, pieces)), written)

    @property
    def _size(self) -> int:
        return len(self.pieces.start)

    @property
    def _first(self) -> Array:
        """One slot is kept free, so that a step can be written whether or not it is then counted."""
        return jnp.maximum(self.written - (self._size - 1), 0)

    def _read(self, values: Array, number: Array) -> Array:
        return lax.dynamic_index_in_dim(values, number & (self._size - 1), keepdims=False, allow_negative_indices=False)

    @property
    def oldest(self) -> Array:
        return self._read(self.pieces.start, self._first)

    @property
    def forgotten(self) -> Array:
        """The time before which steps have been overwritten."""
        return jnp.where(self._first > 0, self.oldest, -jnp.inf)

    def find(self, s: Array) -> Piece:
        """The piece that holds `s`, by bisection: of the latest pieces if it is among them, as it mostly is."""

        def narrow(old: _Bisection) -> _Bisection:
            number, stride = old
            holds = (number + stride < self.written) & (self._read(self.pieces.start, number + stride) <= s)
            return _Bisection(jnp.where(holds, number + stride, number), stride >> 1)

        latest = jnp.maximum(self.written - _LATEST, self._first)
        among = self._read(self.pieces.start, latest) <= s
        stride = jnp.where(among, _LATEST // 2, self._size // 2).astype(latest.dtype)
        number, _ = lax.while_loop(
            lambda found: found.stride > 0, narrow, _Bisection(jnp.where(among, latest, self._first), stride)
        )
        return Piece(*(self._read(values, number) for values in self.pieces))

    def add(self, piece: Piece, keep: Array) -> "Buffer":
        slot = self.written & (self._size - 1)
        write = lambda values, new: lax.dynamic_update_index_in_dim(values, new, slot, 0, allow_negative_indices=False)
        # Hanging the write on `keep` puts it after every read, so that XLA does it in place.
        piece = piece._replace(start=jnp.where(keep, piece.start, jnp.inf))
        return Buffer(Piece(*map(write, self.pieces, piece)), self.written + keep)
