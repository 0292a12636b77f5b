"""Operations that only move elements, in a way that is known beforehand."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxeco.native.instructions import Instruction, Position, Untranslatable
from jaxeco.native.rules.indexing import Place, updated
from jaxeco.native.tensors import (
    Element,
    Filled,
    Indices,
    InMemory,
    InRegisters,
    Target,
    Tensor,
    clipped,
    constant_element,
    flat_position,
    moved,
    where,
)


def _with(indices: Indices, axis: int, position: Position) -> Indices:
    return (*indices[:axis], position, *indices[axis + 1 :])


def reshaped(target: Target, x: Tensor, **implied_by_target: object) -> Tensor:
    if isinstance(x, InRegisters):
        return InRegisters(*target, x.elements())
    if isinstance(x, InMemory):
        return InMemory(x.array, target.shape, x.dtype)
    if [n for n in x.shape if n != 1] == [n for n in target.shape if n != 1]:

        def without_unit_axes(indices: Indices) -> Indices:
            others = (i for i, length in zip(indices, target.shape, strict=True) if length != 1)
            return [0 if length == 1 else next(others) for length in x.shape]

        return moved(target, x, without_unit_axes)

    def unravelled(indices: Indices) -> Indices:
        position, own = flat_position(indices, target.shape), []
        for length in reversed(x.shape[1:]):
            own.append(position % length)
            position //= length
        return [position, *reversed(own)]

    return moved(target, x, unravelled)


def _reshape(target: Target, x: Tensor, *, new_sizes: Sequence[int]) -> Tensor:
    return reshaped(target, x)


def _broadcast(target: Target, x: Tensor, *, shape: Sequence[int], broadcast_dimensions: Sequence[int]) -> Tensor:
    size = int(np.prod(target.shape))
    if (element := x.uniform) is not None:
        return (
            InRegisters(*target, [element] * size) if size <= target.builder.few_elements else Filled(*target, element)
        )
    if size == x.size and list(broadcast_dimensions) == sorted(broadcast_dimensions):
        return reshaped(target, x)
    axes = list(zip(broadcast_dimensions, x.shape, strict=True))
    return moved(target, x.reusable(), lambda indices: [0 if length == 1 else indices[axis] for axis, length in axes])


def transposed(target: Target, x: Tensor, *, permutation: Sequence[int]) -> Tensor:
    inverse = np.argsort(permutation).tolist()
    return moved(target, x, lambda indices: [indices[axis] for axis in inverse])


def _reversed(target: Target, x: Tensor, *, dimensions: Sequence[int]) -> Tensor:
    mirror = lambda axis, i: x.shape[axis] - 1 - i if axis in dimensions else i
    return moved(target, x, lambda indices: list(itertools.starmap(mirror, enumerate(indices))))


def _slice(
    target: Target, x: Tensor, *, start_indices: Sequence[int], limit_indices: object, strides: Sequence[int] = ()
) -> Tensor:
    axes = [(int(start), int(stride)) for start, stride in itertools.zip_longest(start_indices, strides, fillvalue=1)]
    return moved(target, x, lambda indices: [i * by + start for i, (start, by) in zip(indices, axes, strict=True)])


def _split(targets: list[Target], x: Tensor, *, sizes: Sequence[int], axis: int) -> list[Tensor]:
    part = lambda target, start: moved(target, x, lambda indices: _with(indices, axis, indices[axis] + start))
    return list(map(part, targets, itertools.accumulate(map(int, sizes), initial=0)))


def _unstack(targets: list[Target], x: Tensor, *, axis: int) -> list[Tensor]:
    part = lambda i, target: moved(target, x, lambda indices: (*indices[:axis], i, *indices[axis:]))
    return list(itertools.starmap(part, enumerate(targets)))


def _concatenate(target: Target, *operands: Tensor, dimension: int) -> Tensor:
    lengths = [x.shape[dimension] for x in operands]
    starts = itertools.accumulate(lengths, initial=0)
    pieces = [piece for piece in zip(operands, starts, lengths, strict=False) if piece[2]]

    def element(indices: Indices) -> Element:
        position, chosen = indices[dimension], None
        for x, start, length in pieces:
            if isinstance(position, Instruction) or start <= position < start + length:
                own = x.at(_with(indices, dimension, clipped(position - start, length - 1)))
                chosen = own if chosen is None else where(position >= start, own, chosen)
        return chosen

    is_small = np.prod(target.shape) <= target.builder.few_elements
    return target.of(element, 0 if is_small else sum(1 + x.cost for x in operands))


def _stack(target: Target, *operands: Tensor, axis: int) -> Tensor:
    one = target._replace(shape=(*target.shape[:axis], 1, *target.shape[axis + 1 :]))
    return _concatenate(target, *(reshaped(one, x) for x in operands), dimension=axis)


def _tile(target: Target, x: Tensor, *, reps: Sequence[int]) -> Tensor:
    return moved(target, x.reusable(), lambda indices: [i % n for i, n in zip(indices, x.shape, strict=True)])


def _pad(target: Target, x: Tensor, filler: Tensor, *, padding_config: Sequence[Sequence[int]]) -> Tensor:
    if any(interior for _, _, interior in padding_config):
        raise Untranslatable("padding between elements")
    if math.prod(target.shape) > target.builder.few_elements and np.min(padding_config) >= 0:
        shifted = lambda indices: Place([i + int(low) for i, (low, _, _) in zip(indices, padding_config, strict=True)])
        return updated(Filled(*target, filler.at(())), x, shifted)

    def element(indices: Indices) -> Element:
        own = []
        inside: Any = x.size > 0
        for i, length, (low, high, _) in zip(indices, x.shape, padding_config, strict=True):
            i -= int(low)
            if low > 0 or high > 0:
                inside &= (i >= 0) & (i < length)
                i = clipped(i, length - 1)
            own.append(i)
        return where(inside, x.at(own), filler.at(())) if x.size else filler.at(())

    return target.of(element, x.cost + 1)


def _iota(target: Target, *, dtype: np.dtype, shape: Sequence[int], dimension: int) -> Tensor:
    return target.of(lambda indices: target.builder.position(indices[dimension]).to(target.dtype), 0)


def _unset(target: Target, **parameters: object) -> Tensor:
    """What JAX has a branch give for a value that only another branch makes."""
    zero = constant_element(target.builder, 0, target.dtype)
    return target.of(lambda _: zero, 0)


RULES: dict[str, Callable[..., Any]] = {
    "reshape": _reshape,
    "squeeze": reshaped,
    "expand_dims": reshaped,
    "broadcast_in_dim": _broadcast,
    "transpose": transposed,
    "rev": _reversed,
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "concatenate": _concatenate,
    "stack": _stack,
    "tile": _tile,
    "pad": _pad,
    "iota": _iota,
    "empty": _unset,
    "empty2": _unset,
}
