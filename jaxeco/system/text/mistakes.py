"""A piece of a text, and the error that points at it."""

import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from jaxeco.errors import InputError

_SHOWN = 60  # characters on each side of the caret


class Token(NamedTuple):
    kind: str  # "name", "number", "end", or a symbol or keyword itself
    text: str  # in its plain spelling
    line: str  # as it was written
    row: int  # from 1
    start: int
    stop: int

    def touches(self, following: "Token") -> bool:
        return (self.row, self.stop) == (following.row, following.start)

    def through(self, last: "Token") -> "Token":
        """For a caret under both, and all between."""
        return self._replace(stop=last.stop) if last.row == self.row else self


def mistake(token: Token, message: str) -> InputError:
    first, last = max(token.start - _SHOWN, 0), token.start + _SHOWN
    before = "..." * (first > 0) + token.line[first : token.start]
    shown = before + token.line[token.start : last] + "..." * (last < len(token.line))
    carets = "^" * max(_width(token.line[token.start : min(token.stop, last)]), 1)
    return InputError(
        f"line {token.row}: {message}\n    {_printable(shown).rstrip()}\n    {' ' * _width(before)}{carets}"
    )


@contextmanager
def pointing_at(token: Token) -> Iterator[None]:
    """Gives a line and a caret to the complaint of a check that knows no text."""
    try:
        yield
    except InputError as error:
        raise mistake(token, str(error)) from None


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


def _width(text: str) -> int:
    """In the columns of a terminal."""
    return sum(0 if unicodedata.combining(each) else 1 + (unicodedata.east_asian_width(each) in "WF") for each in text)
