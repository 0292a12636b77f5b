"""What a Python function takes from outside itself, read from its instructions."""

import dis
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec
from itertools import pairwise
from types import CodeType, FunctionType

_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")
# Methods that put something into a container, and tell nothing of what it holds.
_ADDING = {"add", "append", "extend"}
# The usual ways to a value that is in no variable: in a file or the environment, or under a name that is worked out.
_READING = {"environ", "eval", "exec", "fromfile", "genfromtxt", "getenv", "globals", "import_module", "input"}
_READING |= {"load", "load_dataset", "load_fit", "loadtxt", "open_dataset", "open_zarr"}
_WRITING_MODES = ("a", "ab", "w", "wb")


class Bytecode:
    """That of a function, with the functions that are defined within it."""

    def __init__(self, function: FunctionType) -> None:
        self._function, self._steps = function, list(_instructions(function.__code__))
        self.attributes = {step.argval for step in self._steps if step.opname in _ATTRIBUTES}
        pairs = [(step.argval, after) for step, after in pairwise(self._steps) if step.opname in _LOADS]
        self._names = {name for name, _ in pairs}
        used = {name for name, after in pairs if not (after.opname in _ATTRIBUTES and after.argval in _ADDING)}
        self._only_added_to = self._names - used

    def enclosed(self) -> dict[str, object]:
        found = {}
        for name, cell in zip(self._function.__code__.co_freevars, self._function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a name that has no value yet
                found[name] = cell.cell_contents
        return self._without_logs(found)

    def globals(self) -> dict[str, object]:
        known = self._function.__globals__
        names = sorted({step.argval for step in self._steps if step.opname in _LOADS and step.opname != "LOAD_DEREF"})
        return self._without_logs({name: known[name] for name in names if name in known})

    def imported(self) -> dict[str, object]:
        """The modules that it imports as it runs. One that is not loaded yet stands as its description."""
        names = [step.argval for step in self._steps if step.opname == "IMPORT_NAME"]
        return {name: sys.modules.get(name) or find_spec(name) for name in names}

    def outside_source(self) -> str | None:
        """The name by which it reads a file or the like, if it does."""
        for name in sorted(self._names | self.attributes):
            if name in _READING or name.startswith("read_"):
                return name
        opened = sum(step.opname in (*_LOADS, *_ATTRIBUTES) and step.argval == "open" for step in self._steps)
        written = sum(step.opname == "LOAD_CONST" and step.argval in _WRITING_MODES for step in self._steps)
        return "open" if opened > written else None

    def _without_logs(self, values: dict[str, object]) -> dict[str, object]:
        """A list or set that is only added to, as a log of calls is, decides nothing."""
        return {name: x for name, x in values.items() if not (name in self._only_added_to and type(x) in (list, set))}


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)
