"""A function of one member, compiled to a loop over the members of a batch."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jax.extend import core

from jaxeco.native import machine
from jaxeco.native.instructions import Builder, Instruction, Untranslatable
from jaxeco.native.llvm_text import Writer
from jaxeco.native.storage import Workspace
from jaxeco.native.tensors import InMemory, Tensor, real_type, width
from jaxeco.native.translation import target_for, translate

_ALIGNMENT = 64  # of the workspace


class Slot(NamedTuple):
    """One member's part of an argument or a result, and its offset in the workspace; None if it is never read."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int | None


class Signature(NamedTuple):
    inputs: list[Slot]
    outputs: list[Slot]
    lanes: int
    workspace_bytes: int
    routines: list[str]


def assembly(traced: core.ClosedJaxpr, lanes: int) -> tuple[str, Signature]:
    """The function in LLVM's language, for `lanes` members at a time. Raises `Untranslatable`."""
    if traced.effects:
        raise Untranslatable("printing, or a call back to Python")
    builder = Builder(in_lanes=lanes > 1)
    targets = [target_for(builder, aval) for aval in traced.in_avals]
    arrays = [builder.array("input", real_type(x.dtype), math.prod(x.shape) * width(x.dtype)) for x in targets]
    inputs = [InMemory(array, x.shape, x.dtype) for array, x in zip(arrays, targets, strict=True)]
    with np.errstate(all="ignore"):  # constants are folded with NumPy
        outputs = translate(builder, traced, inputs)
        ends = [x.flat_array() if x.size else None for x in outputs]
    workspace = Workspace(builder.root, [end for end in ends if end is not None], lanes)
    writer = Writer(workspace, machine.register_bytes())
    text = (
        writer.module(builder.root)
        + "\n"
        + (Path(__file__).parent / "batch_loop.ll").read_text().replace("LANES", str(lanes))
    )

    def slot(x: Tensor, array: Instruction | None) -> Slot:
        return Slot(x.shape, x.dtype, None if array is None or not x.size else workspace.offsets.get(array))

    slots = list(map(slot, inputs, arrays)), list(map(slot, outputs, ends))
    return text, Signature(*slots, lanes, workspace.bytes, sorted(writer.routines))


class MachineCode:
    def __init__(self, code: bytes, signature: Signature) -> None:
        self.signature, self._run = signature, machine.linked(code, signature.routines)

    def on(self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> Callable[[np.ndarray], None]:
        """A function that fills the `outputs` of the members at some indices. An output may be an input too."""
        signature, count = self.signature, min(map(len, [*inputs, *outputs]))
        inputs = [x if _is_dense(x) else np.ascontiguousarray(x) for x in inputs]
        if not all(x.flags.writeable and _is_dense(x) for x in outputs):
            raise ValueError("the results need arrays of their own")
        tables = _listed(signature.inputs, inputs), _listed(signature.outputs, outputs)

        def run(members: np.ndarray, arrays: object = (inputs, outputs)) -> None:  # which must outlive the tables
            members = np.ascontiguousarray(members, np.int64)
            if not members.size:
                return
            if members.min() < 0 or members.max() >= count:
                raise IndexError("a member is not in the batch")
            workspace = np.empty(signature.workspace_bytes + _ALIGNMENT, np.uint8)
            aligned = -(-workspace.ctypes.data // _ALIGNMENT) * _ALIGNMENT
            self._run(aligned, tables[0].ctypes.data, tables[1].ctypes.data, members.ctypes.data, members.size)

        return run


def _is_dense(batch: np.ndarray) -> bool:
    """Whether each member's numbers follow one another."""
    return batch.ndim == 1 or batch[:1].flags.c_contiguous


def _listed(slots: Sequence[Slot], arrays: Sequence[np.ndarray]) -> np.ndarray:
    """As `batch_loop.ll` reads them. Compiled code checks nothing, so the shapes are checked here."""
    rows = []
    for slot, x in zip(slots, arrays, strict=True):
        if (x.shape[1:], x.dtype) != (slot.shape, slot.dtype):
            raise TypeError(f"the program is for {slot.dtype}{slot.shape}, not for {x.dtype}{x.shape[1:]}")
        if slot.offset is not None:
            numbers, size = math.prod(slot.shape) * width(x.dtype), x.itemsize // width(x.dtype)
            rows.append((x.__array_interface__["data"][0], x.strides[0], slot.offset, numbers, size))
    return np.array([*rows, (0, 0, 0, 0, 0)], np.int64)
