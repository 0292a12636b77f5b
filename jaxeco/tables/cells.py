"""What one cell of a user's table can hold, and how large such a table may be."""

import datetime as dt
import math
import re
import unicodedata
from typing import NamedTuple

from jaxeco.errors import InputError

Cell = str | float | dt.datetime | dt.timedelta


class Row(NamedTuple):
    number: int  # that a spreadsheet shows beside it
    cells: list[Cell]

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    @property
    def has_value(self) -> bool:
        return any(map(is_value, self.cells))

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


# Far above any census, and still read within a minute and a gigabyte.
MAX_BYTES = 50_000_000
MAX_CELLS = 2_000_000

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "nat", "null", "none", "missing"}
    | {"nd", "n.d.", "n/d", "no data", "\\n", ".", "..", "...", "?", "-", "--", "---", "\u2013", "\u2014"}
)
# Invisible marks go, and full-width characters become ASCII. NFKC would also turn 10 squared into 102.
_PLAIN = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")) | {c: c - 0xFEE0 for c in range(0xFF01, 0xFF5F)}
_MONTH = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?"
    "|nov(?:ember)?|dec(?:ember)?)"
)
# Digits with the marks of a number, a date or a time; or a date with its month in words.
_VALUE = re.compile(
    r"[-+\u2212]?[.,]?\d[-+\d.,/:'\u2019 eTZ]*(?:[ap]m|utc|%)?"
    rf"|(?:[a-z]+,? )?(?:\d{{1,2}}(?:st|nd|rd|th|\.)?[- /]?)?{_MONTH}\.?[- /]?(?!\d$)\d[-\d ,/:stndrh]*(?:[ap]m)?",
    re.IGNORECASE,
)


def clean(raw: object) -> Cell:
    """Text without stray spaces, a number, a date or a duration. An empty cell is empty text."""
    if isinstance(raw, str):
        return " ".join((raw if raw.isascii() else unicodedata.normalize("NFC", raw).translate(_PLAIN)).split())
    if isinstance(raw, dt.datetime | dt.timedelta):
        return raw
    if isinstance(raw, dt.date):
        return dt.datetime(raw.year, raw.month, raw.day)
    if isinstance(raw, int | float) and not isinstance(raw, bool):
        return "" if math.isnan(raw) else float(raw)
    return "" if raw is None else clean(str(raw))


def spell(cell: Cell) -> str:
    """The cell as text, with whole numbers and midnight dates written as people write them."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, dt.datetime) else str(cell)


def letter(column: int) -> str:
    """What a spreadsheet calls the column at this position from 0."""
    return (letter(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def is_value(cell: Cell) -> bool:
    """Whether it looks like a number or a date. This finds the table in a file; reading it is stricter."""
    return not isinstance(cell, str) or _VALUE.fullmatch(cell) is not None


def is_word(cell: Cell) -> bool:
    return not is_missing(cell) and not is_value(cell)


def check_size(source: str, *, size: int = 0, cells: int = 0) -> None:
    if size > MAX_BYTES or cells > MAX_CELLS:
        raise InputError(
            f"{source} is too large: a table may hold {MAX_BYTES // 10**6} MB (unpacked, for a workbook) and "
            f"{MAX_CELLS:,} cells. Keep only the rows and columns that you need."
        )
