"""Sums, extremes, products of matrices, and sorting."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from jaxeco.native.instructions import BOOL, INDEX, Builder, Carry, Instruction, Untranslatable
from jaxeco.native.rules.arithmetic import converted, is_nan, product, total
from jaxeco.native.rules.indexing import Place, updated
from jaxeco.native.tensors import (
    Element,
    Indices,
    Target,
    Tensor,
    all_indices,
    as_position,
    constant_element,
    from_parts,
    over_indices,
    parts,
    where,
)

_MOST_TERMS = 16  # that are written out; a longer sum is a loop
_LONGEST_CHAIN = 5  # of terms that each wait for the one before


def _accumulated(
    builder: Builder, shape: Sequence[int], start: Carry, step: Callable[[Indices, Carry], Carry]
) -> Carry:
    if math.prod(shape) > _MOST_TERMS:
        return over_indices(builder, shape, start, step)
    for indices in all_indices(shape):
        start = step(indices, start)
    return start


def _folded(
    builder: Builder,
    shape: Sequence[int],
    term: Callable[[Indices], Element],
    combine: Callable[..., Any],
    empty: Element,
) -> Element:
    if 0 < math.prod(shape) <= _MOST_TERMS:
        terms = list(map(term, all_indices(shape)))
        chains = -(-len(terms) // _LONGEST_CHAIN)
        return reduce(combine, (reduce(combine, terms[i::chains]) for i in range(chains)))
    step = lambda indices, carry: list(parts(combine(from_parts(carry), term(indices))))
    return from_parts(_accumulated(builder, shape, list(parts(empty)), step))


def _cost(terms: int, of_term: int) -> int:
    return min(terms, _MOST_TERMS) * (1 + of_term)


def _merged(kept: Indices, axes: Sequence[int], reduced: Indices) -> Indices:
    indices = list(kept)
    for axis, i in sorted(zip(axes, reduced, strict=True), key=operator.itemgetter(0)):
        indices.insert(axis, i)
    return indices


def _extreme(dtype: np.dtype, *, highest: bool) -> float:
    if dtype.kind == "c":
        raise Untranslatable("the order of complex numbers")
    if dtype.kind in "iu":
        return np.iinfo(dtype).max if highest else np.iinfo(dtype).min
    return highest if dtype == BOOL else math.inf if highest else -math.inf


def _reduce(
    combine: Callable[..., Element],
    empty: Callable[[np.dtype], float],
    target: Target,
    x: Tensor,
    *,
    axes: Sequence[int],
) -> Tensor:
    if not all(isinstance(axis, int | np.integer) for axis in axes):
        raise Untranslatable("a named axis")
    shape, start = [x.shape[axis] for axis in axes], constant_element(x.builder, empty(x.dtype), x.dtype)
    element = lambda kept: _folded(x.builder, shape, lambda own: x.at(_merged(kept, axes, own)), combine, start)
    return target.of(element, _cost(math.prod(shape), x.cost))


def _position_of_best(
    beats: Callable[..., Instruction], target: Target, x: Tensor, *, axes: Sequence[int], index_dtype: np.dtype
) -> Tensor:
    """The first of the best, or of those that are NaN."""
    builder, length = x.builder, x.shape[axes[0]]

    def element(kept: Indices) -> Element:
        def step(own: Indices, carry: Carry) -> Carry:
            (best, position), value = carry, x.at(_merged(kept, axes, [own[0] + 1]))
            is_better = beats(value, best) | (is_nan(value) & ~is_nan(best))
            return [where(is_better, value, best), where(is_better, builder.position(own[0] + 1), position)]

        start = [x.at(_merged(kept, axes, [0])), builder.position(0)]
        return _accumulated(builder, [length - 1], start, step)[1].to(target.dtype)

    return target.of(element, _cost(length, x.cost + 3))


def _cumulative_sum(target: Target, x: Tensor, *, axis: int, reverse: bool) -> Tensor:
    x, zero = x.reusable(), constant_element(x.builder, 0, x.dtype)

    def element(indices: Indices) -> Element:
        counts = lambda i: i >= indices[axis] if reverse else i <= indices[axis]
        term = lambda own: where(counts(own[0]), x.at([*indices[:axis], *own, *indices[axis + 1 :]]), zero)
        return _folded(x.builder, [x.shape[axis]], term, total, zero)

    return target.of(element, _cost(x.shape[axis], 1))


def _dot(
    target: Target, a: Tensor, b: Tensor, *, dimension_numbers: Any, preferred_element_type: object = None
) -> Tensor:
    if target.dtype == BOOL:
        raise Untranslatable("a product of boolean matrices")
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    shape, zero = [a.shape[axis] for axis in summed_a], constant_element(a.builder, 0, target.dtype)
    batch, a, b = len(batch_a), a.reusable(), b.reusable()
    end_of_a = len(a.shape) - len(summed_a)  # the target's axes: the batch, the rest of a's, the rest of b's

    def element(indices: Indices) -> Element:
        def term(own: Indices) -> Element:
            shared = [*indices[:batch], *own]
            left = a.at(_merged(indices[batch:end_of_a], [*batch_a, *summed_a], shared))
            right = b.at(_merged(indices[end_of_a:], [*batch_b, *summed_b], shared))
            return product(converted(left, target.dtype), converted(right, target.dtype))

        return _folded(a.builder, shape, term, total, zero)

    return target.of(element, _cost(math.prod(shape), 1))


def _sort(targets: list[Target], *operands: Tensor, dimension: int, is_stable: bool, num_keys: int) -> list[Tensor]:
    """Each element goes to the number of those that come before it, which is quick enough for a few eigenvalues."""
    key, builder = operands[0].reusable(), operands[0].builder
    if num_keys != 1 or key.dtype.kind == "c":
        raise Untranslatable("sorting by several keys")
    along = lambda indices, i: [*indices[:dimension], i, *indices[dimension + 1 :]]
    is_less = lambda a, b: (a < b) | (is_nan(b) & ~is_nan(a))

    def rank(indices: Indices) -> Element:
        def comes_before(other: Indices) -> Instruction:
            a, b = key.at(along(indices, other[0])), key.at(indices)
            return (is_less(a, b) | (~is_less(b, a) & (other[0] < indices[dimension]))).to(INDEX)

        return _folded(builder, [key.shape[dimension]], comes_before, total, builder.position(0))

    ranks = Target(builder, key.shape, INDEX).of(rank, _cost(key.shape[dimension], 8)).reusable()
    place = lambda indices: Place(along(indices, as_position(ranks.at(indices))))
    return [updated(x, x, place) for x in (key, *(other.reusable() for other in operands[1:]))]


def _in_any_lane(target: Target, x: Tensor) -> Tensor:
    own = _any(target, x, axes=range(len(x.shape))).at(())
    return target.of(lambda _: target.builder.any_lane(own), 0)


_any = partial(_reduce, operator.or_, lambda dtype: 0)
_maximum = partial(_reduce, Instruction.at_least, partial(_extreme, highest=False))

RULES: dict[str, Callable[..., Any]] = {
    "reduce_sum": partial(_reduce, total, lambda dtype: 0),
    "reduce_prod": partial(_reduce, product, lambda dtype: 1),
    "reduce_or": _any,
    "reduce_and": partial(_reduce, operator.and_, lambda dtype: ~dtype.type(0)),
    "reduce_max": _maximum,
    "pmax": _maximum,
    "reduce_min": partial(_reduce, Instruction.at_most, partial(_extreme, highest=True)),
    "argmax": partial(_position_of_best, operator.gt),
    "argmin": partial(_position_of_best, operator.lt),
    "cumsum": _cumulative_sum,
    "dot_general": _dot,
    "sort": _sort,
    "unvmap_any": _in_any_lane,
}
