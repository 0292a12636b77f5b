"""The program that a jaxpr is translated into: operations on single numbers, flat arrays, and loops.

No instruction changes another's value. Storing into an array gives a new array, and `storage` later finds where that
can be done in place. So an instruction that was made before is reused, and one that a loop does not affect is moved
out of it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from jaxeco.native import folding

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
_TYPES = frozenset(map(np.dtype, (bool, np.int8, np.int32, np.int64, np.uint32, np.uint64, np.float32, np.float64)))
_READ_CONDITIONS = frozenset(("select", "and", "or", "not", "convert"))

# An array gets a register for each element up to these sizes. Loops over elements compile faster, and registers run
# faster, which counts in the stepping loop. The second holds a step's curve for the largest model that is translated.
_FEW_ELEMENTS, _FEW_IN_STEPPING_LOOP = 12, 128


class Untranslatable(Exception):
    """The traced function holds something that only XLA can compile."""


def _operator(op: str, *, reflected: bool = False) -> Callable[["Instruction", Any], "Instruction"]:
    def method(self: "Instruction", other: Any) -> "Instruction":
        builder = self.builder
        other = other if type(other) is Instruction else builder.constant(other, self.dtype)
        return builder.apply(op, other, self) if reflected else builder.apply(op, self, other)

    return method


class Instruction:
    """One number for each member, or a flat array of `size` of them. It `varies` if members may differ in it."""

    __slots__ = ("args", "block", "builder", "detail", "dtype", "known", "op", "size", "varies")
    __array_ufunc__ = None  # so that a NumPy number on the left leaves the operators below in charge

    def __init__(
        self,
        block: "Scope",
        op: str,
        dtype: np.dtype,
        args: tuple["Instruction", ...],
        detail: Any,
        varies: bool,
        size: int | None,
    ) -> None:
        self.block, self.builder, self.op, self.dtype, self.args = block, block.builder, op, dtype, args
        self.detail, self.varies, self.size = detail, varies, size
        self.known: Instruction | None = None  # the constant that a condition equals, within the present loop

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", reflected=True)
    __floordiv__, __mod__ = _operator("div"), _operator("rem")  # of indices, which are never negative
    __and__, __rand__ = _operator("and"), _operator("and", reflected=True)
    __or__, __ror__ = _operator("or"), _operator("or", reflected=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", reflected=True)
    __le__, __ge__ = _operator("le"), _operator("le", reflected=True)
    equals, differs = _operator("eq"), _operator("ne")
    at_least, at_most = _operator("max"), _operator("min")

    def __neg__(self) -> "Instruction":
        return self.builder.apply("neg", self)

    def __abs__(self) -> "Instruction":
        return self.builder.apply("abs", self)

    def __invert__(self) -> "Instruction":
        return self.builder.apply("not", self)

    def __bool__(self) -> bool:
        raise TypeError("an instruction has no value until the program runs")

    def to(self, dtype: np.dtype) -> "Instruction":
        return self if dtype == self.dtype else self.builder.apply("convert", self, dtype=dtype)


Position = Instruction | int  # along an axis, or in a flat array
Carry = list[Instruction]


class Scope:
    """Instructions that run in order: the whole program, or the body of a loop."""

    def __init__(self, builder: "Builder", depth: int) -> None:
        self.builder, self.depth, self.is_open = builder, depth, True
        self.instructions: list[Instruction] = []


class Loop(NamedTuple):
    """The detail of a `loop`, whose arguments are the condition for entering it and the starts of the `carried`."""

    body: Scope
    carried: Carry
    ends: Carry
    again: Instruction


class Builder:
    """With `in_lanes`, the program is for several members side by side. Its loops then run for all or for none."""

    def __init__(self, *, in_lanes: bool) -> None:
        self.in_lanes = in_lanes
        self.root = Scope(self, 0)
        self._open = [self.root]
        self.few_elements = _FEW_ELEMENTS  # the size of the largest array that is worth keeping in registers here
        self._outermost = self.root  # to which an instruction may be moved
        self._made: dict[tuple[object, ...], Instruction] = {}

    # Numbers

    def constant(self, value: Any, dtype: np.dtype) -> Instruction:
        number = dtype.type(value)
        key = (dtype, number.tobytes())
        if (made := self._made.get(key)) is None:
            made = self._made[key] = Instruction(self.root, "constant", _checked(dtype), (), number, False, None)
        return made

    def position(self, position: Position) -> Instruction:
        return position if isinstance(position, Instruction) else self.constant(position, INDEX)

    def apply(self, op: str, *args: Instruction, dtype: np.dtype | None = None) -> Instruction:
        """An operation on numbers, all of one type apart from the condition of a `select`."""
        if dtype is None:
            dtype = BOOL if op in folding.COMPARISONS else args[-1].dtype
        if op in _READ_CONDITIONS:
            args = tuple([arg if arg.known is None else arg.known for arg in args])
        if (simpler := folding.simplified(op, dtype, args)) is not None:
            return simpler if type(simpler) is Instruction else self.constant(simpler, dtype)
        varies = self.in_lanes and any(arg.varies for arg in args)
        return self._shared(op, dtype, tuple(map(self.spread, args)) if varies else args, varies)

    def spread(self, number: Instruction) -> Instruction:
        """The number in a form that every lane can read."""
        if number.varies or number.op == "constant" or not self.in_lanes:
            return number
        return self._shared("spread", number.dtype, (number,), True)

    def any_lane(self, condition: Instruction) -> Instruction:
        return self._shared("any", BOOL, (condition,), False) if condition.varies else condition

    # Arrays

    def array(self, op: str, dtype: np.dtype, size: int) -> Instruction:
        """An `input` of the program, or a `blank` array that is yet to be filled."""
        return self._here(op, _checked(dtype), (), size=size)

    def table(self, values: np.ndarray) -> Instruction:
        """Constants that all lanes share. They can only be loaded."""
        key = ("table", values.dtype, values.tobytes())
        if key not in self._made:
            self._made[key] = Instruction(self.root, "table", _checked(values.dtype), (), values, False, values.size)
        return self._made[key]

    def packed(self, numbers: Sequence[Instruction]) -> Instruction:
        return self._shared("pack", numbers[0].dtype, tuple(map(self.spread, numbers)), self.in_lanes, len(numbers))

    def load(self, array: Instruction, position: Position) -> Instruction:
        """The position must lie within the array."""
        position = self.position(position)
        if position.op == "constant" and array.op == "table":
            return self.constant(array.detail[position.detail], array.dtype)
        if position.op == "constant" and array.op == "pack":
            return array.args[position.detail]
        return self._shared("load", array.dtype, (array, position), array.varies or position.varies)

    def store(self, array: Instruction, position: Position, number: Instruction) -> Instruction:
        return self._here("store", array.dtype, (array, self.position(position), self.spread(number)), size=array.size)

    def call(self, routine: str, arrays: Sequence[Instruction]) -> list[Instruction]:
        """The arrays after a routine that takes their addresses has changed them."""
        if self.in_lanes:
            raise Untranslatable(f"{routine} takes one member at a time")
        call = self._here("call", BOOL, tuple(arrays), routine)
        return [self._here("result", array.dtype, (call,), i, array.size) for i, array in enumerate(arrays)]

    # Loops

    def loop(
        self, start: Carry, going: Callable[[Carry], Instruction], body: Callable[[Carry], Carry], counters: int = 0
    ) -> Carry:
        """Repeat `body` while `going` in any lane. The first `counters` of the carry are the same in all lanes."""
        enter = self.any_lane(going(start))
        if enter.op == "constant" and not enter.detail:
            return start
        varying = lambda carry: [*carry[:counters], *map(self.spread, carry[counters:])]
        start, block = varying(start), Scope(self, len(self._open))
        varies = [self.in_lanes and i >= counters for i in range(len(start))]
        carried = [Instruction(block, "carried", x.dtype, (), None, varies[i], x.size) for i, x in enumerate(start)]
        self._open.append(block)
        assumed = self._assume(self.any_lane(going(carried)))
        ends = varying(body(carried))
        again = self.any_lane(going(ends))
        for condition in assumed:
            condition.known = None
        self._open.pop().is_open = False

        loop = self._here("loop", BOOL, (enter, *start), Loop(block, carried, ends, again))
        results = []
        for i, value in enumerate(carried):
            value.detail = loop, i
            is_unchanged = ends[i] is value and value.size is None
            results.append(start[i] if is_unchanged else self._here("result", value.dtype, (loop,), i, value.size))
            if not is_unchanged:
                results[-1].varies = value.varies
        return results

    @contextmanager
    def in_stepping_loop(self) -> Iterator[None]:
        few, self.few_elements = self.few_elements, _FEW_IN_STEPPING_LOOP
        yield
        self.few_elements = few

    @contextmanager
    def staying_here(self) -> Iterator[None]:
        """For a block that seldom runs, whose work must not be moved to where it would always be done."""
        outermost, self._outermost = self._outermost, self._open[-1]
        yield
        self._outermost = outermost

    def repeat(self, count: int, start: Carry, body: Callable[[Position, Carry], Carry], counters: int = 0) -> Carry:
        """`body(position, carry)` for each position below `count`."""
        if count == 1:
            return body(0, start)
        step = lambda carry: [carry[0] + 1, *body(carry[0], carry[1:])]
        return self.loop([self.position(0), *start], lambda carry: carry[0] < count, step, counters + 1)[1:]

    def _assume(self, condition: Instruction) -> list[Instruction]:
        """Take it and its factors as true, which removes the work that a kernel does to leave idle members alone."""
        if condition.known is not None or condition.op == "constant":
            return []
        condition.known = self.constant(True, BOOL)
        factors = condition.args if condition.op == "and" else ()
        return [condition, *(each for factor in factors for each in self._assume(factor))]

    # Where an instruction goes

    def _shared(
        self, op: str, dtype: np.dtype, args: tuple[Instruction, ...], varies: bool, size: int | None = None
    ) -> Instruction:
        """Made once, in the outermost block in which its arguments are known."""
        key = (op, dtype, args)
        if (made := self._made.get(key)) is None or not made.block.is_open:
            block = self._outermost
            for arg in args:
                if arg.block.depth > block.depth:
                    block = arg.block
            assert block.is_open
            made = self._made[key] = Instruction(block, op, _checked(dtype), args, None, varies, size)
            block.instructions.append(made)
        return made

    def _here(
        self, op: str, dtype: np.dtype, args: tuple[Instruction, ...], detail: Any = None, size: int | None = None
    ) -> Instruction:
        made = Instruction(self._open[-1], op, dtype, args, detail, self.in_lanes, size)
        made.block.instructions.append(made)
        return made


def _checked(dtype: np.dtype) -> np.dtype:
    if dtype not in _TYPES:
        raise Untranslatable(f"numbers of type {dtype}")
    return dtype
