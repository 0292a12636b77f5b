"""Dates, in any order of day and month that their column itself settles."""

import datetime as dt
import re

import pandas as pd
from dateutil import parser

from jaxeco.errors import InputError
from jaxeco.tables.cells import Cell, is_missing, is_value, spell
from jaxeco.tables.names import words
from jaxeco.tables.numerals import is_number
from jaxeco.tables.sheets import Sheet

_ORDERS = ("dmy", "mdy", "ymd")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:,?[ T](\d\d?:\d\d.*))?")
# Two-digit years that lie further apart than this are more likely to straddle the turn of their century.
_CENTURY_DOUBT = pd.Timedelta(days=50 * 365)
# A spreadsheet's date without its format is a count of days. These span 1927 to 2064, and no year or day of a study.
_SERIALS = (10_000, 60_000)
_SERIAL_ZERO = pd.Timestamp("1899-12-30")


def are_serials(name: str, numbers: pd.Series) -> bool:
    named_as_dates = not {"date", "datum"}.isdisjoint(words(name))
    return named_as_dates and bool(_SERIALS[0] <= numbers.min() <= numbers.max() <= _SERIALS[1])


def serial_dates(numbers: pd.Series) -> pd.Series:
    return _SERIAL_ZERO + pd.to_timedelta(numbers, unit="D")


def looks_like_date(cell: Cell) -> bool:
    return is_value(cell) and not is_number(cell)


def is_compact_date(cell: Cell) -> bool:
    """Such as 20200325."""
    return re.fullmatch(r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", spell(cell)) is not None


def read_dates(sheet: Sheet, column: int) -> pd.Series:
    cells = sheet.columns[column]
    orders = list(_ORDERS)  # that every cell so far allows
    readings: dict[Cell, dict[str, dt.datetime | None]] = {}
    for row, cell in enumerate(cells):
        if cell not in readings and not is_missing(cell):
            readings[cell] = {order: _date(cell, order) for order in orders}
            orders = [order for order in orders if readings[cell][order]]
            if not orders:
                raise _date_error(sheet, row, column, "is not a date, or not in the form of those above it")
    for cell, meanings in readings.items():
        if len(options := sorted({spell(meanings[order] or "") for order in orders})) > 1:
            doubt = f"may be {' or '.join(options)}, and no other cell settles it"
            raise _date_error(sheet, cells.index(cell), column, doubt)
    dates = pd.Series([readings[c][orders[0]] if c in readings else None for c in cells], dtype="datetime64[us]")
    spans_decades = dates.max() - dates.min() > _CENTURY_DOUBT
    has_true_dates = any(isinstance(cell, dt.datetime) for cell in readings)
    for cell in (cell for cell in readings if isinstance(cell, str)):
        if spans_decades and not re.search(r"\d{4}", spell(cell)):
            raise _date_error(sheet, cells.index(cell), column, "does not say which century it is in")
        # A spreadsheet of another country leaves 25/03/2020 as text, but turns 04/03/2020 into the wrong date.
        if has_true_dates and len(orders) < len(_ORDERS):
            raise _date_error(
                sheet, cells.index(cell), column, "is text among dates, whose day and month may be swapped"
            )
    return dates


def _date_error(sheet: Sheet, row: int, column: int, fault: str) -> InputError:
    cell = spell(sheet.columns[column][row])
    return InputError(f"{sheet.locate(row, column)}: {cell!r} {fault}. Write dates as year-month-day, like 2020-03-25.")


def _date(cell: Cell, order: str) -> dt.datetime | None:
    """The cell's date if its parts come in this order; a date that shows its own order ignores `order`."""
    try:
        date = cell if isinstance(cell, dt.datetime) else _parse(spell(cell), order)
    except (ValueError, OverflowError):
        return None
    return date.astimezone(dt.UTC).replace(tzinfo=None) if date.tzinfo else date


def _parse(text: str, order: str) -> dt.datetime:
    if is_compact_date(text) or re.fullmatch(r"\d{4}-\d\d", text):
        return parser.isoparse(text)
    if match := _NUMERIC_DATE.fullmatch(text):
        first, mark, second, third, clock = match.groups()
        part = dict(zip("ymd" if len(first) == 4 else order, (first, second, third), strict=True))
        if mark == "." and order != "dmy" and len(first) < 4:
            raise ValueError("dates with points begin with the day or the full year")
        year = "%Y" if len(part["y"]) == 4 else "%y"
        day = dt.datetime.strptime("{y} {m} {d}".format(**part), f"{year} %m %d")
        return parser.parse(clock, default=day) if clock else day
    if not (is_value(text) and re.search("[a-z]{3}", text, re.IGNORECASE)):
        raise ValueError("no month is named")
    if match := re.fullmatch(r"(\d\d?)[- /]([a-z]{3})[a-z]*[- /](\d\d)", text, re.IGNORECASE):
        return dt.datetime.strptime(" ".join(match.groups()), "%d %b %y")
    if not re.search(r"\d{4}", text):
        raise ValueError("no year is given")
    return parser.parse(text, default=dt.datetime(2000, 1, 1))
