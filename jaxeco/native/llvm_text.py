"""Instructions written out in LLVM's assembly language, as one function of a workspace.

With several lanes, a number that varies is a vector, and an array holds a vector for each element.
"""

import itertools
import struct

import numpy as np

from jaxeco.native import libraries
from jaxeco.native.instructions import BOOL, Instruction, Scope, Untranslatable
from jaxeco.native.rules.arithmetic import LIBRARY_FUNCTIONS
from jaxeco.native.storage import Workspace

_TYPES = {np.dtype(f"int{bits}"): f"i{bits}" for bits in (8, 32, 64)} | {
    np.dtype(np.uint32): "i32",
    np.dtype(np.uint64): "i64",
}
_TYPES |= {BOOL: "i1", np.dtype(np.float32): "float", np.dtype(np.float64): "double"}

# Operations that are one instruction, by the kind of their operands. As in XLA, a product may fuse with a sum.
_BITWISE = {op: op for op in ("and", "or", "xor")}
_EQUALITY = {"eq": "icmp eq", "ne": "icmp ne"}
_BINARY = {
    "f": {op: f"f{op} contract" for op in ("add", "sub", "mul")}
    | {"div": "fdiv", "rem": "frem", "lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"},
    "i": {op: op for op in ("add", "sub", "mul", "shl", "lshr", "ashr")}
    | {"div": "sdiv", "rem": "srem", "lt": "icmp slt", "le": "icmp sle", **_BITWISE, **_EQUALITY},
    "u": {op: op for op in ("add", "sub", "mul", "shl", "lshr")}
    | {"div": "udiv", "rem": "urem", "lt": "icmp ult", "le": "icmp ule", **_BITWISE, **_EQUALITY},
    "b": {"max": "or", "min": "and", "lt": "icmp ult", "le": "icmp ule", **_BITWISE, **_EQUALITY},
}
_INTRINSICS = {
    "f": {"abs": "fabs"} | {op: op for op in ("sqrt", "floor", "ceil", "round", "roundeven")},
    "i": {"max": "smax", "min": "smin"},
    "u": {"max": "umax", "min": "umin"},
    "b": {},
}


class Writer:
    def __init__(self, workspace: Workspace, register_bytes: int) -> None:
        self.workspace, self.lanes, self.register_bytes = workspace, workspace.lanes, register_bytes
        self.routines: set[str] = set()  # of other libraries
        self._lines: list[str] = []
        self._declarations: dict[str, None] = {}
        self._names: dict[Instruction, str] = {}
        self._numbers = itertools.count()
        self._label = "start"
        self._offsets_after: dict[Instruction, list[int]] = {}  # of the arrays of a call

    def module(self, root: Scope) -> str:
        """The function `kernel`, with what it refers to."""
        self._block(root)
        head = "define internal void @kernel(ptr noalias align 64 %w) noinline nounwind {\nstart:"
        return "\n".join([*self._declarations, head, *self._lines, "ret void\n}"])

    # Words

    def _type(self, dtype: np.dtype, varies: bool) -> str:
        return f"<{self.lanes} x {_TYPES[dtype]}>" if varies else _TYPES[dtype]

    def _operand(self, number: Instruction, varies: bool) -> str:
        if number.op != "constant":
            return self._names[number]
        if number not in self._names:
            self._names[number] = _literal(number.detail)
        return f"splat ({_TYPES[number.dtype]} {self._names[number]})" if varies else self._names[number]

    def _add(self, text: str) -> str:
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {text}")
        return name

    def _call(self, function: str, returned: str, types: list[str], operands: list[str]) -> str:
        self._declarations[f"declare {returned} @{function}({', '.join(types)}) nounwind memory(none)"] = None
        return self._add(f"call {returned} @{function}({', '.join(map('{} {}'.format, types, operands))})")

    def _suffix(self, dtype: np.dtype, varies: bool) -> str:
        return f"{f'v{self.lanes}' if varies else ''}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    # Blocks

    def _block(self, block: Scope) -> None:
        needed, names = self.workspace.needed, self._names
        for position, each in enumerate(block.instructions):
            if each not in needed:
                continue
            if each.op == "loop":
                self._loop(each, position)
            elif each.op == "call":
                self._routine(each, position)
            elif each.size is not None:
                self.workspace.offsets[each] = self._array(each, position)
            elif each.op == "result":
                names[each] = self._names[each.args[0].detail.carried[each.detail]] + ".last"
            else:
                names[each] = self._load(each) if each.op == "load" else self._arithmetic(each)

    def _loop(self, loop: Instruction, position: int) -> None:
        carried, offsets = list(self.workspace.carried(loop)), self.workspace.offsets
        numbers = [each for each in carried if each[0].size is None]
        arrays = [each for each in carried if each[0].size is not None]
        offsets |= {value: self._to_overwrite(loop, position, start) for value, start, _ in arrays}
        self._names |= {value: f"%c{next(self._numbers)}" for value, _, _ in numbers}
        before, body, after = self._label, f"body{next(self._numbers)}", f"after{next(self._numbers)}"
        self._lines += [f"br i1 {self._operand(loop.args[0], False)}, label %{body}, label %{after}", f"{body}:"]
        self._label, top = body, len(self._lines)
        self._block(loop.detail.body)
        self._carry_over([(value, offsets[end]) for value, _, end in arrays if offsets[end] != offsets[value]])
        self._lines += [f"br i1 {self._operand(loop.detail.again, False)}, label %{body}, label %{after}", f"{after}:"]

        def merged(value: Instruction, start: Instruction, end: Instruction) -> str:
            first, later = self._operand(start, value.varies), self._operand(end, value.varies)
            return f"phi {self._type(value.dtype, value.varies)} [{first}, %{before}], [{later}, %{self._label}]"

        self._lines += [f"{self._names[each[0]]}.last = {merged(*each)}" for each in numbers]
        self._lines[top:top] = [f"{self._names[each[0]]} = {merged(*each)}" for each in numbers]
        self._label = after

    def _carry_over(self, moves: list[tuple[Instruction, int]]) -> None:
        """Copy to each carried array from an offset, which may be that of another of them."""
        overwritten = {self.workspace.offsets[value] for value, _ in moves}
        sources = [self._copied(value, source) if source in overwritten else source for value, source in moves]
        for (value, _), source in zip(moves, sources, strict=True):
            self._copy(value, source, self.workspace.offsets[value])

    def _routine(self, call: Instruction, position: int) -> None:
        offsets = self._offsets_after[call] = [self._to_overwrite(call, position, array) for array in call.args]
        self.routines.add(call.detail)
        self._declarations[f"declare void @{call.detail}({', '.join(['ptr'] * len(offsets))})"] = None
        self._lines.append(f"call void @{call.detail}({', '.join([f'ptr {self._at(x)}' for x in offsets])})")

    # Arrays

    def _array(self, array: Instruction, position: int) -> int:
        if array.op == "result":
            maker = array.args[0]
            if maker.op == "call":
                return self._offsets_after[maker][array.detail]
            return self.workspace.offsets[maker.detail.carried[array.detail]]
        if array.op == "store":
            offset = self._to_overwrite(array, position, array.args[0])
            self._store(offset, array.args[1], array.args[2])
            return offset
        offset = self.workspace.allocate(array)
        for i, number in enumerate(array.args):  # of a `pack`
            self._store(offset, array.builder.position(i), number)
        return offset

    def _to_overwrite(self, user: Instruction, position: int, array: Instruction) -> int:
        offset = self.workspace.offsets[array]
        if self.workspace.may_overwrite(user, position, array):
            return offset
        return self.workspace.allocate(array) if array.op == "blank" else self._copied(array, offset)

    def _copied(self, array: Instruction, source: int) -> int:
        self._copy(array, source, target := self.workspace.allocate(array))
        return target

    def _copy(self, array: Instruction, source: int, target: int) -> None:
        ends = f"ptr align 64 {self._at(target)}, ptr align 64 {self._at(source)}"
        self._lines.append(f"call void @llvm.memcpy.p0.p0.i64({ends}, i64 {self.workspace.bytes_of(array)}, i1 false)")

    def _at(self, offset: int) -> str:
        return self._add(f"getelementptr inbounds i8, ptr %w, i64 {offset}")

    def _address(self, base: int | str, stride: int, position: Instruction) -> str:
        """Of an element at a position that all lanes share, in the workspace or in a table."""
        if position.op == "constant" and isinstance(base, int):
            return self._at(base + stride * int(position.detail))
        start = self._at(base) if isinstance(base, int) else base
        return self._add(f"getelementptr inbounds [{stride} x i8], ptr {start}, i64 {self._operand(position, False)}")

    def _lane_addresses(self, base: int | str, dtype: np.dtype, position: Instruction) -> list[str]:
        addresses = []
        for lane in range(self.lanes):
            own = self._add(f"extractelement <{self.lanes} x i64> {self._names[position]}, i32 {lane}")
            start, stride = (base, 1) if isinstance(base, str) else (self._at(base + lane * dtype.itemsize), self.lanes)
            addresses.append(self._add(f"getelementptr [{stride * dtype.itemsize} x i8], ptr {start}, i64 {own}"))
        return addresses

    def _table(self, table: Instruction) -> str:
        if table not in self._names:
            name = self._names[table] = f"@table{next(self._numbers)}"
            data = table.detail.tobytes()
            text = "\\" + data.hex("\\")
            self._declarations[f'{name} = private constant [{len(data)} x i8] c"{text}", align 64'] = None
        return self._names[table]

    def _load(self, load: Instruction) -> str:
        (array, position), dtype = load.args, _in_memory(load.dtype)
        base = self._table(array) if array.op == "table" else self.workspace.offsets[array]
        if position.varies:
            each = self._lane_addresses(base, dtype, position)
            value = self._vector(dtype, [self._add(f"load {_TYPES[dtype]}, ptr {address}") for address in each])
        else:
            address = self._address(base, dtype.itemsize * (self.lanes if array.varies else 1), position)
            value = self._add(f"load {self._type(dtype, load.varies)}, ptr {address}, align {dtype.itemsize}")
        if load.dtype != BOOL:
            return value
        return self._add(f"icmp ne {self._type(dtype, load.varies)} {value}, zeroinitializer")

    def _store(self, offset: int, position: Instruction, number: Instruction) -> None:
        varies, dtype = self.lanes > 1, _in_memory(number.dtype)
        value, kind = self._operand(number, varies), self._type(dtype, varies)
        if number.dtype == BOOL:
            value = self._add(f"zext {self._type(BOOL, varies)} {value} to {kind}")
        if not position.varies:
            address = self._address(offset, dtype.itemsize * self.lanes, position)
            self._lines.append(f"store {kind} {value}, ptr {address}, align {dtype.itemsize}")
            return
        for lane, address in enumerate(self._lane_addresses(offset, dtype, position)):
            own = self._add(f"extractelement {kind} {value}, i32 {lane}")
            self._lines.append(f"store {_TYPES[dtype]} {own}, ptr {address}")

    def _vector(self, dtype: np.dtype, numbers: list[str]) -> str:
        vector = "poison"
        for lane, number in enumerate(numbers):
            vector = self._add(
                f"insertelement {self._type(dtype, True)} {vector}, {_TYPES[dtype]} {number}, i32 {lane}"
            )
        return vector

    # Numbers

    def _arithmetic(self, each: Instruction) -> str:
        op, varies, dtype = each.op, each.varies, each.args[-1].dtype
        if op in ("spread", "any"):
            return self._between_lanes(each)
        kind, operands = self._type(dtype, varies), [self._operand(arg, varies) for arg in each.args]
        if (instruction := _BINARY[dtype.kind].get(op)) is not None:
            return self._add(f"{instruction} {kind} {operands[0]}, {operands[1]}")
        if op == "select":
            return self._select(operands[0], operands[1], operands[2], kind, varies)
        if (intrinsic := _INTRINSICS[dtype.kind].get(op)) is not None:
            return self._call(f"llvm.{intrinsic}.{self._suffix(dtype, varies)}", kind, [kind] * len(operands), operands)
        if op in ("max", "min"):
            return self._extreme(each, kind, operands)
        if op in ("convert", "bitcast"):
            return self._conversion(each, kind, operands[0])
        if op in LIBRARY_FUNCTIONS and dtype.kind == "f":
            return self._from_library(each, operands)
        return self._unary(each, kind, operands[0])

    def _select(self, condition: str, if_true: str, if_false: str, kind: str, varies: bool) -> str:
        return self._add(f"select {self._type(BOOL, varies)} {condition}, {kind} {if_true}, {kind} {if_false}")

    def _between_lanes(self, each: Instruction) -> str:
        kind, number = self._type(each.dtype, True), self._names[each.args[0]]
        if each.op == "any":
            return self._add(f"icmp ne i{self.lanes} {self._add(f'bitcast {kind} {number} to i{self.lanes}')}, 0")
        first = self._vector(each.dtype, [number])
        return self._add(f"shufflevector {kind} {first}, {kind} poison, <{self.lanes} x i32> zeroinitializer")

    def _extreme(self, each: Instruction, kind: str, operands: list[str]) -> str:
        """NaN if either is. The processor's own instruction gives the second of the two then."""
        ordinary = [arg.op == "constant" and not np.isnan(arg.detail) for arg in each.args]
        a, b = operands[::-1] if ordinary[1] else operands
        is_first = self._add(f"fcmp {'ogt' if each.op == 'max' else 'olt'} {kind} {a}, {b}")
        chosen = self._select(is_first, a, b, kind, each.varies)
        return (
            chosen
            if any(ordinary)
            else self._select(self._add(f"fcmp uno {kind} {a}, {a}"), a, chosen, kind, each.varies)
        )

    def _conversion(self, each: Instruction, kind: str, number: str) -> str:
        old, new, new_kind = each.args[0].dtype, each.dtype, self._type(each.dtype, each.varies)
        if each.op == "convert" and old.kind == "f" and new.kind in "iu":
            types = f"{self._suffix(new, each.varies)}.{self._suffix(old, each.varies)}"
            name = f"llvm.{'fptosi' if new.kind == 'i' else 'fptoui'}.sat.{types}"
            return self._call(name, new_kind, [kind], [number])
        if each.op == "bitcast" or (old.kind in "iu" and new.kind in "iu" and old.itemsize == new.itemsize):
            instruction = "bitcast"
        elif new.kind == "f" and old.kind != "f":
            instruction = "sitofp" if old.kind == "i" else "uitofp"
        elif new.itemsize < old.itemsize:
            instruction = "fptrunc" if old.kind == "f" else "trunc"
        else:
            instruction = {"f": "fpext", "i": "sext"}.get(old.kind, "zext")
        return self._add(f"{instruction} {kind} {number} to {new_kind}")

    def _from_library(self, each: Instruction, operands: list[str]) -> str:
        name, kind = each.op + "f" * (each.dtype == np.float32), _TYPES[each.dtype]
        one = lambda numbers: self._call(name, kind, [kind] * len(numbers), numbers)
        if not each.varies:
            return one(operands)
        registers = self.lanes * each.dtype.itemsize / self.register_bytes
        routine = libraries.vector_function(name, each.dtype, len(operands), self.register_bytes)
        if routine is not None and registers in (1, 2):
            return self._by_registers(routine, each.dtype, operands, int(registers))
        extract = lambda vector, lane: self._add(f"extractelement {self._type(each.dtype, True)} {vector}, i32 {lane}")
        return self._vector(each.dtype, [one([extract(x, lane) for x in operands]) for lane in range(self.lanes)])

    def _by_registers(self, routine: str, dtype: np.dtype, operands: list[str], registers: int) -> str:
        """A routine applied to vectors that fill one register or two."""
        self.routines.add(routine)
        whole, count = self._type(dtype, True), self.lanes // registers
        part = f"<{count} x {_TYPES[dtype]}>"
        lanes = lambda first, count: f"<{count} x i32> <{', '.join(f'i32 {first + i}' for i in range(count))}>"
        cut = lambda vector, first: self._add(f"shufflevector {whole} {vector}, {whole} poison, {lanes(first, count)}")
        one = lambda first: self._call(routine, part, [part] * len(operands), [cut(x, first) for x in operands])
        results = [one(first) for first in range(0, self.lanes, count)]
        return self._add(f"shufflevector {part} {results[0]}, {part} {results[-1]}, {lanes(0, self.lanes)}")

    def _unary(self, each: Instruction, kind: str, number: str) -> str:
        if each.op == "not":
            ones = each.builder.constant(~each.dtype.type(0), each.dtype)
            return self._add(f"xor {kind} {number}, {self._operand(ones, each.varies)}")
        if each.op == "neg":
            return self._add(
                f"fneg {kind} {number}" if each.dtype.kind == "f" else f"sub {kind} zeroinitializer, {number}"
            )
        if each.op == "abs" and each.dtype.kind == "i":
            return self._call(
                f"llvm.abs.{self._suffix(each.dtype, each.varies)}", kind, [kind, "i1"], [number, "false"]
            )
        raise Untranslatable(f"{each.op} of {each.args[-1].dtype}")


def _in_memory(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int8) if dtype == BOOL else dtype


def _literal(value: np.generic) -> str:
    if value.dtype.kind == "f":  # as the bits of a double, whatever the type
        return "0x" + struct.pack(">d", value).hex()
    return str(value).lower()
