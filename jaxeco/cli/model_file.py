"""Run a user's Python file, and find the line of theirs at which something went wrong."""

import inspect
import linecache
import os
import re
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import click

from jaxeco.errors import InputError

_FOLDER = "jaxeco.model_folder"  # Its key in click's context.


class SourceLine(NamedTuple):
    file: str
    number: int
    text: str


class FileReference(NamedTuple):
    path: Path
    name: str | None  # of something that the file defines


def parse_file_reference(argument: str) -> FileReference | None:
    """None unless the argument is file.py or file.py:name."""
    found = re.fullmatch(r"(.+\.py)(?::([^/\\]*))?", argument, re.IGNORECASE)
    return FileReference(Path(found[1]).expanduser(), found[2]) if found else None


def run_file(path: Path) -> ModuleType:
    """Run `path` as a module that may import its siblings. Its `__main__` block does not run."""
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if b"\0" in source:
        raise InputError(f"{path} is not Python source in UTF-8; save it again with that encoding")
    path = path.resolve()
    click.get_current_context().meta[_FOLDER] = path.parent
    # Under a name of its own, so that a file called random.py hides nothing.
    module = sys.modules["jaxeco_model_file"] = ModuleType("jaxeco_model_file")
    module.__file__ = str(path)
    folder = str(path.parent)
    sys.path.insert(0, folder)
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), module.__dict__)
    except SystemExit as stop:
        raise InputError('the file exits when run; put that under `if __name__ == "__main__":`') from stop
    finally:
        # Last from now on, so that the siblings cannot shadow what jaxeco imports later.
        if folder in sys.path:
            sys.path.remove(folder)
        sys.path.append(folder)
    return module


def functions_of(module: ModuleType) -> list[str]:
    """Those that it defines itself."""
    is_own = lambda value: inspect.isfunction(value) and value.__module__ == module.__name__
    return [name for name, value in vars(module).items() if is_own(value)]


def line_in_users_code(error: BaseException) -> SourceLine | None:
    """The innermost line of the model file or its siblings that led to `error` or to its cause."""
    folder = click.get_current_context().meta.get(_FOLDER)
    if folder is None:
        return None
    inner = line_in_users_code(error.__cause__) if error.__cause__ else None
    lines = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    if isinstance(error, SyntaxError) and error.filename:
        lines.append((error.filename, error.lineno or 1))
    # The user's folder may hold a virtual environment, or jaxeco itself.
    libraries = [Path(__file__).resolve().parents[1], Path(os.__file__).resolve().parent]
    for file, line in reversed(lines):
        path = Path(file)
        is_library = "site-packages" in path.parts or any(map(path.is_relative_to, libraries))
        if path.is_relative_to(folder) and not is_library:
            shown = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
            return inner or SourceLine(str(shown), line, linecache.getline(file, line).strip())
    return inner
