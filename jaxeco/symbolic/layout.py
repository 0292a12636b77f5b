"""Named arrays, and their entries laid end to end."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

Leaves = tuple[Array, ...]  # one array per name


@dataclass(frozen=True)
class Layout:
    """The names and shapes of a model's states, or of its parameters."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return tuple(map(slice, ends[:-1], ends[1:]))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @cached_property
    def entries(self) -> tuple[str, ...]:
        """A name for each number: `R`, `N[0]`, `A[0,1]`."""
        return tuple(
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        )

    @staticmethod
    def array_of(entry: str) -> str:
        """`A` for `A[0,1]`, and any other name as it is."""
        return entry.partition("[")[0].strip() if "[" in entry else entry

    def positions(self, name: str) -> list[int]:
        """Where a whole array, or one entry of it, lies. Empty for an unknown name."""
        if name in self.names:
            return list(range(self.size))[self.slices[self.names.index(name)]]
        array, bracket, index = name.partition("[")
        entry = array.strip() + bracket + index.replace(" ", "")
        return [self.entries.index(entry)] if entry in self.entries else []

    def row(self, name: str) -> list[int]:
        """Where a row of a matrix lies, such as `N[0]`, or a column, such as `N[:,0]`. Empty for any other name."""
        array, _, index = name.partition("[")
        wanted = index.replace(" ", "").removesuffix("]").split(",")
        if array not in self.names or not index.endswith("]"):
            return []
        shape = self.shapes[self.names.index(array)]
        if len(wanted) > len(shape):
            return []

        def matches(own: tuple[int, ...]) -> bool:
            return all(text in (":", str(i)) for text, i in zip(wanted, own, strict=False))

        return [i for i, own in zip(self.positions(array), np.ndindex(shape), strict=True) if matches(own)]

    def mask(self, entries: Sequence[str]) -> np.ndarray:
        return np.isin(np.arange(self.size), [i for name in entries for i in self.positions(name)])

    def spread(self, flags: Sequence[bool]) -> np.ndarray:
        """One flag per name, repeated for each of its entries."""
        return np.repeat(np.asarray(flags, bool), list(map(math.prod, self.shapes)))

    def split(self, flat: Array | np.ndarray) -> tuple[Any, ...]:
        """The last axis of `flat`, cut into one array per name."""
        return tuple(
            flat[..., part].reshape(flat.shape[:-1] + shape)
            for part, shape in zip(self.slices, self.shapes, strict=True)
        )

    def join(self, leaves: Sequence[ArrayLike]) -> Array:
        """The inverse of `split`."""
        lead = jnp.shape(leaves[0])[: jnp.ndim(leaves[0]) - len(self.shapes[0])]
        return jnp.concatenate([jnp.reshape(leaf, (*lead, -1)) for leaf in leaves], axis=-1)
