"""Which instructions a program needs, and where in its workspace each array lives."""

from collections.abc import Iterator, Sequence

from jaxeco.native.instructions import Instruction, Loop, Scope

_ALIGNMENT = 64  # bytes: a line of the cache
_AFTER_ALL = 1 << 62  # the position in a block of the use that comes after its last instruction


def needed(outputs: Sequence[Instruction]) -> set[Instruction]:
    """What the outputs depend on. A loop keeps only those of its carried values that something reads."""
    found, waiting = set[Instruction](), list(outputs)
    while waiting:
        if (each := waiting.pop()) in found:
            continue
        found.add(each)
        if each.op == "loop":
            waiting += each.args[0], each.detail.again
        elif each.op == "carried":
            loop, i = each.detail
            waiting += loop, loop.args[1 + i], loop.detail.ends[i]
        elif each.op == "result" and each.args[0].op == "loop":
            waiting.append(each.args[0].detail.carried[each.detail])
        else:
            waiting += each.args
    return found


class Workspace:
    """Offsets in bytes. An array that is changed stays where it is, unless its old value is read later."""

    def __init__(self, root: Scope, outputs: Sequence[Instruction], lanes: int) -> None:
        self.needed, self.lanes, self.bytes = needed(outputs), lanes, 0
        self.offsets: dict[Instruction, int] = {}
        self._last_use: dict[Instruction, int] = {}  # by position in the array's own block
        self._read_within: dict[Instruction, set[Instruction]] = {}  # by loop: arrays from outside it
        self._note_uses(root, outputs)

    def bytes_of(self, array: Instruction) -> int:
        assert array.size is not None
        return array.size * array.dtype.itemsize * self.lanes

    def allocate(self, array: Instruction) -> int:
        """Room for an array like this one."""
        offset = self.bytes
        self.bytes += -(-self.bytes_of(array) // _ALIGNMENT) * _ALIGNMENT
        return offset

    def carried(self, loop: Instruction) -> Iterator[tuple[Instruction, Instruction, Instruction]]:
        """Each needed value of a loop, with its start and its end."""
        detail: Loop = loop.detail
        each = zip(detail.carried, loop.args[1:], detail.ends, strict=True)
        return (values for values in each if values[0] in self.needed)

    def may_overwrite(self, user: Instruction, position: int, array: Instruction) -> bool:
        """Whether `user`, at this position of its block, is the last and only one to want the array."""
        is_last = array.block is user.block and self._last_use[array] == position
        return is_last and self._arrays_read(user).count(array) == 1 and array not in self._read_within.get(user, ())

    def _arrays_read(self, user: Instruction) -> list[Instruction]:
        args = [start for _, start, _ in self.carried(user)] if user.op == "loop" else user.args
        return [arg for arg in args if arg.size is not None]

    def _note_uses(self, block: Scope, ends: Sequence[Instruction]) -> set[Instruction]:
        """Gives the arrays from outside the block that it reads."""
        last_use: dict[Instruction, int] = {}
        for position, user in enumerate(block.instructions):
            if user.op in ("load", "store", "call", "loop") and user in self.needed:
                last_use |= dict.fromkeys(self._arrays_read(user), position)
                if user.op == "loop":
                    inner = self._note_uses(user.detail.body, [end for _, _, end in self.carried(user)])
                    self._read_within[user] = inner
                    last_use |= dict.fromkeys(inner, position)
        last_use |= {end: _AFTER_ALL for end in ends if end.size is not None}
        self._last_use |= {array: position for array, position in last_use.items() if array.block is block}
        return {array for array in last_use if array.block is not block}
