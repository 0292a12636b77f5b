"""The reader's arguments as a message should write them: `time='Day'` in Python, `--time Day` on the command line."""

import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
# These flags are repeated for each name. The others take names with commas between them.
_REPEATED = ("by",)


@contextmanager
def command_line() -> Iterator[None]:
    """Within this, messages name flags."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def argument(name: str, value: str | list[str] | Mapping[str, str | list[str]] | None = None) -> str:
    """What the caller would type to give `name` this value; without a value, only the argument's name."""
    if not _ON_COMMAND_LINE.get():
        return f"{name}=" if value is None else f"{name}={value!r}"
    if value is None:
        return f"--{name}"
    if isinstance(value, Mapping):
        texts = [f"{key}={_joined(item)}" for key, item in value.items()]
    else:
        texts = (value or [""]) if name in _REPEATED and isinstance(value, list) else [_joined(value)]
    return " ".join(f"--{name} {shlex.quote(text)}" for text in texts)


def _joined(names: str | list[str]) -> str:
    return names if isinstance(names, str) else ",".join(names)
