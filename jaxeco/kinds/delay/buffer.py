"""The recent past of a run: a ring of its last steps, each as a polynomial."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxeco.numerics import polynomial
from jaxeco.numerics.batched import int32, select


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

    def number_at(self, s: Array, near: Array | None = None) -> Array:
        """That of the piece which holds `s`: by bisection, unless it is the one `near` or soon after it."""

        def narrow(old: _Bisection) -> _Bisection:
            number, stride = old
            return _Bisection(jnp.where(self._starts_by(number + stride, s), number + stride, number), stride >> 1)

        search = _Bisection(self._first, int32(self._size // 2))
        if near is not None:
            number = narrow(narrow(_Bisection(jnp.maximum(near, self._first), int32(2)))).number
            is_found = (self._starts_by(number, s) | (number == self._first)) & ~self._starts_by(number + 1, s)
            search = select(is_found, _Bisection(number, int32(0)), search)
        return lax.while_loop(lambda found: found.stride > 0, narrow, search).number

    def _starts_by(self, number: Array, s: Array) -> Array:
        return (number < self.written) & (self._read(self.pieces.start, number) <= s)

    def piece(self, number: Array) -> Piece:
        return Piece(*(self._read(values, number) for values in self.pieces))

    def add(self, piece: Piece, keep: Array) -> "Buffer":
        slot = self.written & (self._size - 1)
        write = lambda values, new: lax.dynamic_update_index_in_dim(values, new, slot, 0, allow_negative_indices=False)
        # Hanging the write on `keep` puts it after every read, so that XLA does it in place.
        piece = piece._replace(start=jnp.where(keep, piece.start, jnp.inf))
        return Buffer(Piece(*map(write, self.pieces, piece)), self.written + keep)
