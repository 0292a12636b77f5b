"""The arrays of a jaxpr during translation: numbers in registers, a flat array in memory, or a formula."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeco.native.instructions import INDEX, Builder, Carry, Instruction, Position

# A loop carries no larger array in registers, and a position that is not known yet selects among no more numbers.
CARRIED, _MOST_SELECTED = 32, 4
_MOST_WRITTEN_OUT = 256  # operations for all the elements of an array; more make a loop
_COSTLIEST_FORMULA = 48  # operations for an element; formulas nest, and so does the recursion that reads them


class ComplexNumber(NamedTuple):
    real: Instruction
    imag: Instruction


Element = Any  # an `Instruction`, or a `ComplexNumber` of two
Indices = Sequence[Position]


class Tensor(ABC):
    cost = 0  # operations to work out an element

    def __init__(self, builder: Builder, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.builder, self.shape, self.dtype, self.size = builder, shape, dtype, math.prod(shape)

    @abstractmethod
    def at(self, indices: Indices) -> Element:
        """The indices must lie within the shape."""

    def elements(self) -> list[Element]:
        return [self.at(indices) for indices in all_indices(self.shape)]

    @property
    def uniform(self) -> Element | None:
        """The value of every element, if they are known to be the same."""
        return None

    def flat_array(self) -> Instruction:
        """The elements in memory, row by row, with a complex one as two numbers."""
        if self.size <= self.builder.few_elements and self.size * self.cost <= _MOST_WRITTEN_OUT:
            return InRegisters(self.builder, self.shape, self.dtype, self.elements()).flat_array()
        blank = self.builder.array("blank", real_type(self.dtype), self.size * width(self.dtype))
        fill = lambda indices, carry: [stored(carry[0], flat_position(indices, self.shape), self.at(indices))]
        return over_indices(self.builder, self.shape, [blank], fill)[0]

    def in_memory(self) -> "Tensor":
        return InMemory(self.flat_array(), self.shape, self.dtype)

    def reusable(self) -> "Tensor":
        """In a form whose elements cost nothing to read again."""
        return self.in_memory() if self.cost else self


class InRegisters(Tensor):
    def __init__(self, builder: Builder, shape: tuple[int, ...], dtype: np.dtype, elements: list[Element]) -> None:
        self.builder, self.shape, self.dtype, self.size, self._elements = builder, shape, dtype, len(elements), elements

    def elements(self) -> list[Element]:
        return self._elements

    def flat_array(self) -> Instruction:
        return self.builder.packed([part for element in self._elements for part in parts(element)])

    @property
    def uniform(self) -> Element | None:
        first = self._elements[0] if self._elements else None
        return first if all(element is first for element in self._elements) else None

    def at(self, indices: Indices) -> Element:
        if all_known(indices):
            return self._elements[flat_position(indices, self.shape)]  # type: ignore[index]
        axes = list(zip(indices, self.shape, strict=True))
        possible = itertools.product(*(range(n) if isinstance(i, Instruction) else (i,) for i, n in axes))
        candidates = [self.at(each) for each in possible]
        position = flat_position(*zip(*((i, n) for i, n in axes if isinstance(i, Instruction)), strict=True))
        assert isinstance(position, Instruction)
        chosen = [_one_of(numbers, position) for numbers in zip(*map(parts, candidates), strict=True)]
        return from_parts(chosen)


def _one_of(numbers: Sequence[Instruction], position: Instruction) -> Instruction:
    builder, chosen = position.builder, numbers[0]
    if len(numbers) <= _MOST_SELECTED or all(number is chosen for number in numbers):
        for i, number in enumerate(numbers):
            chosen = where(position.equals(i), number, chosen)
        return chosen
    if all(number.op == "constant" for number in numbers):
        return builder.load(builder.table(np.array([number.detail for number in numbers])), position)
    return builder.load(builder.packed(numbers), position)


class InMemory(Tensor):
    def __init__(self, array: Instruction, shape: tuple[int, ...], dtype: np.dtype) -> None:
        super().__init__(array.builder, shape, dtype)
        self.array = array

    def at(self, indices: Indices) -> Element:
        position, load = flat_position(indices, self.shape), self.builder.load
        if self.dtype.kind == "c":
            return ComplexNumber(load(self.array, 2 * position), load(self.array, 2 * position + 1))
        return load(self.array, position)

    def flat_array(self) -> Instruction:
        return super().flat_array() if self.array.op == "table" else self.array


class Filled(Tensor):
    """A large array of one value."""

    def __init__(self, builder: Builder, shape: tuple[int, ...], dtype: np.dtype, element: Element) -> None:
        super().__init__(builder, shape, dtype)
        self._element = element

    def at(self, indices: Indices) -> Element:
        return self._element

    @property
    def uniform(self) -> Element:
        return self._element


class Formula(Tensor):
    """Worked out where it is read, so that a chain of operations on a large array becomes one loop."""

    def __init__(
        self,
        builder: Builder,
        shape: tuple[int, ...],
        dtype: np.dtype,
        element: Callable[[Indices], Element],
        cost: int,
    ) -> None:
        super().__init__(builder, shape, dtype)
        self._element, self.cost = element, cost

    def at(self, indices: Indices) -> Element:
        return self._element(indices)


class Target(NamedTuple):
    """The shape and type that a rule must give, and the program that it adds to."""

    builder: Builder
    shape: tuple[int, ...]
    dtype: np.dtype

    def of(self, element: Callable[[Indices], Element], cost: int) -> Tensor:
        """The array with these elements, in the form that suits its size."""
        formula = Formula(*self, element, cost)
        is_small = formula.size <= self.builder.few_elements
        if is_small and (formula.size * cost <= _MOST_WRITTEN_OUT or formula.size <= 1):
            return InRegisters(*self, formula.elements())
        return formula.in_memory() if is_small or cost > _COSTLIEST_FORMULA else formula


def moved(target: Target, x: Tensor, source: Callable[[Indices], Indices]) -> Tensor:
    """The elements of `x` in other places."""
    return target.of(lambda indices: x.at(source(indices)), x.cost)


def of_constant(builder: Builder, value: np.ndarray) -> Tensor:
    numbers = np.ascontiguousarray(value).reshape(-1).view(real_type(value.dtype))
    if value.size > builder.few_elements:
        return InMemory(builder.table(numbers), value.shape, value.dtype)
    return from_numbers(
        Target(builder, value.shape, value.dtype), [builder.constant(x, numbers.dtype) for x in numbers]
    )


def from_numbers(target: Target, numbers: list[Instruction]) -> Tensor:
    pairs = target.dtype.kind == "c"
    return InRegisters(*target, list(map(ComplexNumber, numbers[::2], numbers[1::2])) if pairs else numbers)


# Elements


def width(dtype: np.dtype) -> int:
    """How many numbers make up an element."""
    return 2 if dtype.kind == "c" else 1


def real_type(dtype: np.dtype) -> np.dtype:
    return np.finfo(dtype).dtype if dtype.kind == "c" else dtype


def parts(element: Element) -> Sequence[Instruction]:
    return element if isinstance(element, ComplexNumber) else (element,)


def from_parts(numbers: Sequence[Instruction]) -> Element:
    return ComplexNumber(*numbers) if len(numbers) == 2 else numbers[0]


def constant_element(builder: Builder, value: complex, dtype: np.dtype) -> Element:
    return of_constant(builder, np.asarray(value, dtype)).at(())


def where(condition: Instruction | bool, if_true: Element, if_false: Element) -> Element:
    if not isinstance(condition, Instruction):
        return if_true if condition else if_false
    if isinstance(if_true, ComplexNumber):
        return ComplexNumber(*(where(condition, a, b) for a, b in zip(if_true, if_false, strict=True)))
    return condition.builder.apply("select", condition, if_true, if_false)


def stored(array: Instruction, position: Position, element: Element) -> Instruction:
    numbers = parts(element)
    for i, number in enumerate(numbers):
        array = array.builder.store(array, len(numbers) * position + i, number)
    return array


# Positions


def all_known(indices: Indices) -> bool:
    return Instruction not in map(type, indices)


def all_indices(shape: Sequence[int]) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, shape))


def flat_position(indices: Indices, shape: Sequence[int]) -> Position:
    """With the known part added last, so that neighbouring elements share the rest of the sum."""
    known, unknown, stride = 0, None, 1
    for index, length in zip(reversed(indices), reversed(shape), strict=True):
        if isinstance(index, Instruction):
            unknown = index * stride if unknown is None else unknown + index * stride
        else:
            known += index * stride
        stride *= length
    return known if unknown is None else unknown + known


def as_position(number: Instruction) -> Position:
    return int(number.detail) if number.op == "constant" else number.to(INDEX)


def clipped(position: Position, last: int) -> Position:
    if not isinstance(position, Instruction):
        return min(max(position, 0), last)
    number = position.args[0] if position.op == "convert" else position
    is_masked = number.op == "and" and any(x.op == "constant" and 0 <= x.detail <= last for x in number.args)
    return position if is_masked else position.at_least(0).at_most(last)


def over_indices(
    builder: Builder, shape: Sequence[int], start: Carry, body: Callable[[Indices, Carry], Carry]
) -> Carry:
    """A loop over each axis."""
    if not shape:
        return body((), start)
    inner = lambda i, carry: over_indices(builder, shape[1:], carry, lambda rest, carry: body((i, *rest), carry))
    return builder.repeat(shape[0], start, inner)
