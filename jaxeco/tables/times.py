"""Columns of times: which they are, and their dates in any order of day and month that the column itself settles."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from dateutil import parser

from jaxeco.errors import InputError, unknown_name
from jaxeco.tables.cells import Cell, is_missing, is_value, spell
from jaxeco.tables.names import listing, without_unit, words
from jaxeco.tables.numerals import is_number
from jaxeco.tables.sheets import Sheet

_UNITS = {"year", "yr", "month", "week", "day", "hour", "hr", "minute", "second", "generation"}
_TIME_NAMES = (
    {"t", "time", "times", "date", "dates", "datetime", "timestamp", "timepoint", "timestep", "doy"}
    | _UNITS
    | {unit + "s" for unit in _UNITS}
    | {"zeit", "datum", "jahr", "tag", "temps", "année", "jour", "tiempo", "fecha", "año", "día"}
)
_ORDERS = ("dmy", "mdy", "ymd")
_DAY = pd.Timedelta(days=1)
# A spreadsheet's date without its format is a count of days. These span 1927 to 2064, and no year or day of a study.
_SERIALS = (10_000, 60_000)
_SERIAL_ZERO = pd.Timestamp("1899-12-30")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:,?[ T](\d\d?:\d\d.*))?")
# Two-digit years that lie further apart than this are more likely to straddle the turn of their century.
_CENTURY_DOUBT = pd.Timedelta(days=50 * 365)


class TimeColumns(NamedTuple):
    values: dict[int, np.ndarray]  # by column
    origin: pd.Timestamp | None  # the date of time 0, if they held dates
    notes: list[str]


def find_time_columns(sheet: Sheet, time: str | None, taken: set[int]) -> list[int]:
    """The time column, or several of one name when each series has its own."""
    # pandas renames the second of two columns called "time" to "time.1".
    names = {i: re.sub(r"\.\d$", "", name) for i, name in enumerate(sheet.names)}
    if time is not None:
        if not (found := sheet.find(time)):
            raise InputError(unknown_name("time column", time, sheet.names, sheet.source))
        return [i for i, name in names.items() if i in found or name == sheet.names[found[0]]]
    parts = {i: words(without_unit(name)) for i, name in names.items() if i not in taken}
    found = (
        [i for i, part in parts.items() if part and _TIME_NAMES.issuperset(part)]
        or [i for i, part in parts.items() if _TIME_NAMES.intersection(part) - {"t"} and "per" not in part]
        or [i for i in parts if all(map(_looks_like_date, sheet.columns[i]))]
    )
    found = [i for i in found if len(set(sheet.columns[i])) > 1] or found
    # "prey time" and "predator time" are one name if each stands before the column that it mentions.
    beside = {i: words(names[i + 1]) if i + 1 in names and i + 1 not in found else [] for i in found}
    if len({frozenset(parts[i]).difference(beside[i]) for i in found}) != 1:
        which = f"could be any of {listing(names[i] for i in found)}" if found else f"is none of {listing(sheet.names)}"
        raise InputError(
            f"{sheet.source}: going by the names, the time column {which}. Name it with time=. Times must run down "
            "one column."
        )
    return found


def read_times(sheet: Sheet, columns: Sequence[int]) -> TimeColumns:
    """Each column as numbers. Dates become days."""
    cells = [cell for column in columns for cell in sheet.columns[column] if not is_missing(cell)]
    name = sheet.names[columns[0]]
    if cells and all(isinstance(cell, dt.timedelta) for cell in cells):
        spans = {c: pd.to_timedelta([None if is_missing(x) else x for x in sheet.columns[c]]) for c in columns}
        days = {column: np.asarray(span / _DAY) for column, span in spans.items()}
        return TimeColumns(days, None, [f"{name!r} was read in days."])
    mostly_dates = 2 * sum(map(_looks_like_date, cells)) >= len(cells)
    if not cells or not (mostly_dates or all(map(_is_compact_date, cells))):
        return _read_numeric_times(sheet, columns)
    dates = {column: _read_dates(sheet, column) for column in columns}
    moments = pd.concat(dates.values())
    origin = moments.min()
    note = (
        f"The dates in {name!r} run from {spell(origin)} to {spell(moments.max())}. They were turned into days since "
        "the first, so rates are per day."
    )
    return TimeColumns({column: np.asarray((found - origin) / _DAY) for column, found in dates.items()}, origin, [note])


def _read_numeric_times(sheet: Sheet, columns: Sequence[int]) -> TimeColumns:
    read = {column: sheet.noted_numbers(column) for column in columns}
    times = {column: numbers for column, (numbers, _) in read.items()}
    notes = [note for _, found in read.values() for note in found]
    name, every = sheet.names[columns[0]], pd.Series(np.concatenate(list(times.values())))
    named_as_dates = not {"date", "datum"}.isdisjoint(words(name))
    within_serials = _SERIALS[0] <= every.min() <= every.max() <= _SERIALS[1]
    if not (named_as_dates and within_serials):
        return TimeColumns(times, None, notes)
    origin = _SERIAL_ZERO + every.min() * _DAY
    notes.append(
        f"The numbers in {name!r} were taken for a spreadsheet's dates, and became days since {spell(origin)}."
    )
    return TimeColumns({column: numbers - every.min() for column, numbers in times.items()}, origin, notes)


def _looks_like_date(cell: Cell) -> bool:
    return is_value(cell) and not is_number(cell)


def _is_compact_date(cell: Cell) -> bool:
    """Such as 20200325."""
    return re.fullmatch(r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", spell(cell)) is not None


def _read_dates(sheet: Sheet, column: int) -> pd.Series:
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
    if _is_compact_date(text) or re.fullmatch(r"\d{4}-\d\d", text):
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
