"""A time that is spread over columns, such as year and month, or date and clock."""

import calendar
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxeco.errors import InputError
from jaxeco.tables.cells import Cell, is_missing, spell
from jaxeco.tables.dates import are_serials, is_compact_date, looks_like_date, read_dates, serial_dates
from jaxeco.tables.durations import HOURS_A_DAY, are_durations, hours_in
from jaxeco.tables.names import listing
from jaxeco.tables.numerals import number_in
from jaxeco.tables.sheets import Sheet
from jaxeco.tables.time_names import DATE_WORDS, UNIT_LENGTHS, core_words, unit_of

Parts = dict[str, int]  # part of the time -> its column, from the longest part to the shortest

_PART_NAMES = {
    "year": ("year", "yr", "jahr", "année", "año"),
    "quarter": ("quarter",),
    "month": ("month", "mo", "mon", "mth", "monat", "mois", "mes"),
    "week": ("week",),
    "doy": ("doy", "day year", "julian day", "yday"),
    "day": ("day", "dd", "tag", "jour", "día", "day month"),
    "hour": ("hour", "hr", "hour day"),
    "minute": ("minute", "min"),
    "second": ("second", "sec"),
}
_PART_BY_WORDS = {frozenset(name.split()): part for part, names in _PART_NAMES.items() for name in names}
_RANGES = {"year": (1000, 2999), "quarter": (1, 4), "month": (1, 12), "week": (1, 53), "doy": (1, 366)}
_RANGES |= {"hour": (0, HOURS_A_DAY), "minute": (0, 59), "second": (0, 60)}
_MONTHS = {name.lower(): i for names in (calendar.month_name, calendar.month_abbr) for i, name in enumerate(names) if i}
_DAYS = (("year", "month", "day"), ("year", "doy"), ("date",), ("day",))
_TIMES_OF_DAY = (("clock",), ("hour", "minute", "second"), ("hour", "minute"), ("hour",))
# The parts that make up a time; the first that a table has is taken.
_WHOLES = (
    *(day + time for day in _DAYS for time in (*_TIMES_OF_DAY, ()) if len(day + time) > 1),
    ("year", "month"),
    ("year", "quarter"),
    ("hour", "minute", "second"),
    ("hour", "minute"),
)
# Beside a year, these may instead count from the start of that year's experiment.
_ONLY_IF_NAMED = {("year", "week"): ("year", "week"), ("year", "day"): ("year", "doy")}
WITHIN_A_DAY = ("clock", "hour")


def part_of(sheet: Sheet, column: int, *, is_chosen: bool = False) -> str | None:
    """Which part of a time the column is, by its name and values. Dates that the user chose may have any name."""
    cells = [cell for cell in set(sheet.columns[column]) if not is_missing(cell)]
    core = core_words(sheet.names[column])
    if cells and are_durations(cells):
        return "clock" if all(0 <= (hours_in(cell) or 0) <= HOURS_A_DAY for cell in cells) else None
    if cells and all(looks_like_date(cell) or is_compact_date(cell) for cell in cells):
        has_clock = any(":" in spell(cell) for cell in cells)
        return "date" if (is_chosen or core <= DATE_WORDS | {"day"}) and not has_clock else None
    numbers = pd.Series(map(_number, cells), dtype=float)
    if are_serials(sheet.names[column], numbers) and (numbers % 1 == 0).all():
        return "date" if is_chosen or core <= DATE_WORDS else None
    part = _PART_BY_WORDS.get(core)
    low, high = _RANGES.get(part or "", (-np.inf, np.inf))
    fits = numbers.between(low, high).all() and (part == "hour" or (numbers % 1 == 0).all())
    return part if fits else None


def find_parts(sheet: Sheet, columns: Iterable[int]) -> Parts:
    """Those of the columns that make up one time; none if there are no such."""
    found = pd.Series({column: part_of(sheet, column) for column in columns}, dtype=object).dropna()
    column_of = {str(part): int(column) for column, part in found.drop_duplicates(keep=False).items()}
    wholes = [whole for whole in _WHOLES if "date" in whole or "date" not in column_of]
    return next(({part: column_of[part] for part in whole} for whole in wholes if column_of.keys() >= set(whole)), {})


def named_parts(sheet: Sheet, columns: list[int]) -> Parts:
    """The parts, if the user says that all these columns are one time. Plain numbers after a day are its hours."""
    parts = [part_of(sheet, column, is_chosen=True) for column in columns]
    if parts.count(None) == 1 and sheet.is_numeric(rest := columns[parts.index(None)]):
        within_a_day = pd.Series(sheet.numbers(rest)).dropna().between(0, HOURS_A_DAY).all()
        parts[parts.index(None)] = "hour" if within_a_day and unit_of(sheet.names[rest]) in (None, "hour") else None
    for given, whole in ({whole: whole for whole in _WHOLES} | _ONLY_IF_NAMED).items():
        if len(given) == len(parts) and set(given) == set(parts):
            return {part: columns[parts.index(name)] for name, part in zip(given, whole, strict=True)}
    return {}


def read_parts(sheet: Sheet, parts: Mapping[str, int]) -> tuple[pd.Series, str]:
    """Each row's date, or its plain number if the parts have no calendar; and the unit in which to count them."""
    values = {part: _values(sheet, part, column) for part, column in parts.items()}
    days = sum(values[part] * UNIT_LENGTHS[part] for part in ("hour", "minute", "second") if part in values)
    days += values.get("clock", 0) / HOURS_A_DAY
    if "year" not in parts and "date" not in parts:
        return (values["day"] + days, "day") if "day" in parts else (pd.Series(days) * HOURS_A_DAY, "hour")
    dates = values["date"] if "date" in parts else _calendar_dates(sheet, parts, values)
    unit = {"month": "month", "quarter": "month", "week": "week"}.get(list(parts)[-1], "day")
    return (dates + pd.to_timedelta(days, unit="D")).dt.round("ms"), unit


def _values(sheet: Sheet, part: str, column: int) -> pd.Series:
    if part == "clock":
        return pd.Series(sheet.hours(column)[0])
    numbers = pd.Series(map(_number, sheet.columns[column]), dtype=float)
    if part == "date":
        return serial_dates(numbers) if are_serials(sheet.names[column], numbers) else read_dates(sheet, column)
    return numbers


def _number(cell: Cell) -> float | None:
    return _MONTHS.get(spell(cell).lower().rstrip(".")) or number_in(cell, ".")


def _calendar_dates(sheet: Sheet, parts: Mapping[str, int], values: Mapping[str, pd.Series]) -> pd.Series:
    month = 3 * values["quarter"] - 2 if "quarter" in values else values.get("month", 1)
    fields = pd.DataFrame({"year": values["year"], "month": month, "day": values.get("day", 1)})
    dates = pd.to_datetime(fields, errors="coerce")
    if (impossible := dates.isna() & fields.notna().all(axis=1)).any():
        row = int(impossible.argmax())
        raise InputError(
            f"{sheet.locate(row, parts['year'])}: {listing(sheet.labels(i)[row] for i in parts.values())} make no "
            "date. Correct them, and give the year in four digits."
        )
    if "week" in values:  # ISO 8601: the first week, from its Monday, is the one with 4 January
        return dates + pd.to_timedelta(3 - (dates.dt.day_of_week + 3) % 7 + 7 * (values["week"] - 1), unit="D")
    return dates + pd.to_timedelta(values.get("doy", 1) - 1, unit="D")
