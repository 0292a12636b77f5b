"""Named arrays whose first axis is that of the members, as a measure takes and returns them."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxeco.numerics.batched import array_module, is_traced, without_derivatives
from jaxeco.status import Status

NamedArrays = dict[str, Any]  # NumPy or JAX arrays, plain or traced


class Measured(NamedTuple):
    """What a measure returns for a batch."""

    values: NamedArrays
    status: np.ndarray | None  # each member's first failure; None if no question is known to have been asked


def member_count(values: Mapping[str, np.ndarray | Array]) -> int:
    return len(next(iter(values.values())))


def padded(array: np.ndarray | Array, width: int) -> Array:
    """On the device, with the last member repeated up to `width`, so that a short batch compiles nothing new."""
    if len(array) < width:
        array = array_module(array).asarray(array)[np.minimum(np.arange(width), len(array) - 1)]
    return array if isinstance(array, jax.Array) and is_traced(array) else jax.device_put(array)


def unpadded(array: np.ndarray | Array, count: int) -> np.ndarray | Array:
    """The first `count` members: in NumPy, unless derivatives are being taken."""
    return array_module(array).asarray(array)[:count]


def first_failure(statuses: Collection[ArrayLike], count: int) -> np.ndarray:
    """Each member's first status other than OK, from the statuses of several questions."""
    columns = [np.reshape(np.asarray(without_derivatives(status)), (count, -1)) for status in statuses]
    table = np.concatenate(columns, axis=1)
    return table[np.arange(count), (table != Status.OK).argmax(axis=1)]
