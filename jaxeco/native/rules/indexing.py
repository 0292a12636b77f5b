"""Reading and writing at positions that may be known only when the program runs. None leaves its array."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from jax import lax

from jaxeco.native.instructions import Carry, Instruction, Position, Untranslatable
from jaxeco.native.rules.arithmetic import total
from jaxeco.native.tensors import (
    CARRIED,
    Element,
    Indices,
    InMemory,
    InRegisters,
    Target,
    Tensor,
    all_indices,
    all_known,
    as_position,
    clipped,
    constant_element,
    flat_position,
    moved,
    over_indices,
    stored,
    where,
)

Combine = Callable[[Element, Element], Element]  # the old element and its update


class Place(NamedTuple):
    indices: Indices
    is_inside: Instruction | bool = True  # before it was clipped


def updated(x: Tensor, updates: Tensor, place: Callable[[Indices], Place], combine: Combine | None = None) -> Tensor:
    """`x` with each of the updates put in its place, one after another."""
    if not (x.size and updates.size):
        return x

    def changed(old: Element, indices: Indices, is_chosen: Instruction | bool) -> Element:
        return where(is_chosen, updates.at(indices) if combine is None else combine(old, updates.at(indices)), old)

    def write(indices: Indices, carry: Carry) -> Carry:
        there = place(indices)
        new = changed(InMemory(carry[0], x.shape, x.dtype).at(there.indices), indices, there.is_inside)
        return [stored(carry[0], flat_position(there.indices, x.shape), new)]

    if updates.size > x.builder.few_elements:
        return InMemory(over_indices(x.builder, updates.shape, [x.flat_array()], write)[0], x.shape, x.dtype)
    places = {indices: place(indices) for indices in all_indices(updates.shape)}
    if x.size > (x.builder.few_elements if all(all_known(there.indices) for there in places.values()) else CARRIED):
        updates, carry = InRegisters(x.builder, updates.shape, x.dtype, updates.elements()), [x.flat_array()]
        for indices in places:
            carry = write(indices, carry)
        return InMemory(carry[0], x.shape, x.dtype)
    elements = dict(zip(all_indices(x.shape), x.elements(), strict=True))
    for indices, there in places.items():
        for own in [tuple(there.indices)] if all_known(there.indices) else elements:
            if (is_there := _are_equal(there.indices, own)) is not False:
                elements[own] = changed(elements[own], indices, there.is_inside & is_there)  # type: ignore[index]
    return InRegisters(x.builder, x.shape, x.dtype, list(elements.values()))


def _are_equal(indices: Indices, known: Indices) -> Instruction | bool:
    pairs, equal = list(zip(indices, known, strict=True)), True
    if any(a != b for a, b in pairs if not isinstance(a, Instruction)):
        return False
    for a, b in pairs:
        equal = equal & a.equals(b) if isinstance(a, Instruction) else equal  # type: ignore[assignment]
    return equal


def _in_window(starts: Sequence[Tensor], window: Sequence[int], shape: Sequence[int]) -> Callable[[Indices], Indices]:
    """From indices within a window to those of the array. The window is moved so that it fits."""
    corner = [
        clipped(as_position(start.at(())), n - size) for start, size, n in zip(starts, window, shape, strict=True)
    ]
    return lambda indices: [start + i for start, i in zip(corner, indices, strict=True)]


def _dynamic_slice(target: Target, x: Tensor, *starts: Tensor, slice_sizes: Sequence[int]) -> Tensor:
    return moved(target, x, _in_window(starts, slice_sizes, x.shape))


def _dynamic_update(target: Target, x: Tensor, updates: Tensor, *starts: Tensor) -> Tensor:
    shifted = _in_window(starts, updates.shape, x.shape)
    return updated(x, updates, lambda indices: Place(shifted(indices)))


class _Windows(NamedTuple):
    """How the axes of what is gathered or scattered match those of the array. See `lax.GatherDimensionNumbers`."""

    window_axes: Sequence[int]
    collapsed_axes: Sequence[int]
    indexed_axes: Sequence[int]
    batch_axes: Sequence[int]
    batch_axes_of_starts: Sequence[int]

    def of_array(self, shape: Sequence[int]) -> list[int]:
        """The array's axes that the window's run along."""
        return [axis for axis in range(len(shape)) if axis not in (*self.collapsed_axes, *self.batch_axes)]

    def place(self, shape: Sequence[int], sizes: Sequence[int], starts: Tensor, indices: Indices) -> Place:
        which = [i for axis, i in enumerate(indices) if axis not in self.window_axes]
        own: list[Position] = [0] * len(shape)
        is_inside: Any = True
        for k, axis in enumerate(self.indexed_axes):
            start, last = as_position(starts.at([*which, k])), shape[axis] - int(sizes[axis])
            own[axis], is_inside = clipped(start, last), is_inside & (start >= 0) & (start <= last)
        for axis, of_starts in zip(self.batch_axes, self.batch_axes_of_starts, strict=True):
            own[axis] = which[of_starts]
        for axis, of_window in zip(self.of_array(shape), self.window_axes, strict=True):
            own[axis] += indices[of_window]
        return Place(own, is_inside)


def _gather(
    target: Target,
    x: Tensor,
    starts: Tensor,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Sequence[int],
    mode: lax.GatherScatterMode,
    fill_value: complex | None = None,
) -> Tensor:
    if mode == lax.GatherScatterMode.ONE_HOT or not x.size:
        raise Untranslatable(f"gather in mode {mode}")
    x, starts, windows = x.reusable(), starts.reusable(), _Windows(*dimension_numbers)

    def element(indices: Indices) -> Element:
        there = windows.place(x.shape, slice_sizes, starts, indices)
        if mode != lax.GatherScatterMode.FILL_OR_DROP:
            return x.at(there.indices)
        assert fill_value is not None
        return where(there.is_inside, x.at(there.indices), constant_element(x.builder, fill_value, x.dtype))

    return target.of(element, int(mode == lax.GatherScatterMode.FILL_OR_DROP))


def _scatter(
    combine: Combine | None,
    target: Target,
    x: Tensor,
    starts: Tensor,
    updates: Tensor,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    update_jaxpr: object = None,
    update_consts: object = (),
) -> Tensor:
    if combine is None and update_jaxpr is not None:
        raise Untranslatable("a function applied at indices")
    starts, windows, sizes = starts.reusable(), _Windows(*dimension_numbers), [1] * len(x.shape)
    for axis, of_window in zip(windows.of_array(x.shape), windows.window_axes, strict=True):
        sizes[axis] = updates.shape[of_window]

    def place(indices: Indices) -> Place:
        there = windows.place(x.shape, sizes, starts, indices)
        return Place(there.indices) if mode == lax.GatherScatterMode.CLIP else there

    return updated(x, updates, place, combine)


def _add(old: Element, update: Element) -> Element:
    return old | update if isinstance(old, Instruction) and old.dtype.kind == "b" else total(old, update)


RULES: dict[str, Callable[..., Any]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": partial(_scatter, None),
    "scatter-add": partial(_scatter, _add),
    "scatter_add": partial(_scatter, _add),
}
