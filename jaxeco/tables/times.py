"""Columns of times as numbers: plain ones as they stand, durations in hours, and dates since the first."""

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeco.tables.calendar_codes import decoded
from jaxeco.tables.cells import is_missing, spell
from jaxeco.tables.dates import are_serials, is_compact_date, looks_like_date, read_dates, serial_dates
from jaxeco.tables.durations import are_durations
from jaxeco.tables.names import listing
from jaxeco.tables.sheets import Sheet
from jaxeco.tables.time_names import UNIT_LENGTHS, labelled_number, unit_of
from jaxeco.tables.time_parts import read_parts

_DAY = pd.Timedelta(days=1)


class TimeColumns(NamedTuple):
    values: dict[int, np.ndarray]  # by column
    name: str  # for the axis of a picture
    unit: str | None  # if it is known
    notes: list[str]
    origin: pd.Timestamp | None = None  # the date of time 0, if the times are days since one


def read_times(sheet: Sheet, columns: Sequence[int]) -> TimeColumns:
    """Columns that each hold whole times, all of one kind."""
    cells = [cell for column in columns for cell in sheet.columns[column] if not is_missing(cell)]
    name = sheet.names[columns[0]]
    if not cells:
        return _read_numeric_times(sheet, columns)
    if all(isinstance(cell, dt.timedelta) for cell in cells):  # of a DataFrame; a workbook's come as text
        spans = {c: pd.to_timedelta([None if is_missing(x) else x for x in sheet.columns[c]]) for c in columns}
        days = {column: np.asarray(span / _DAY) for column, span in spans.items()}
        return TimeColumns(days, name, "day", [f"{name!r} was read in days."])
    if labelled := _read_labelled_times(sheet, columns):
        return labelled
    if are_durations(cells):
        read = {column: sheet.hours(column) for column in columns}
        notes = [*read[columns[0]][1], f"The times in {name!r} were read in hours, so rates are per hour."]
        return TimeColumns({column: hours for column, (hours, _) in read.items()}, "hours", "hour", notes)
    if 2 * sum(map(looks_like_date, cells)) >= len(cells) or all(map(is_compact_date, cells)):
        return _since_first({column: read_dates(sheet, column) for column in columns}, "day", [name])
    return _read_numeric_times(sheet, columns)


def read_spread_time(sheet: Sheet, parts: Mapping[str, int]) -> TimeColumns:
    """One time from its parts, under the column of the first."""
    moments, unit = read_parts(sheet, parts)
    column, names = next(iter(parts.values())), [sheet.names[i] for i in parts.values()]
    if moments.dtype.kind == "M":
        return _since_first({column: moments}, unit, names)
    note = f"The times in {listing(names)} were added up in {unit}s, so rates are per {unit}."
    return TimeColumns({column: moments.to_numpy()}, f"{unit}s", unit, [note])


def _since_first(dates: Mapping[int, pd.Series], unit: str, names: list[str]) -> TimeColumns:
    moments = pd.concat(dates.values())
    first, last = moments.min(), moments.max()
    if unit == "month":
        times = {i: 12 * (x.dt.year - first.year) + x.dt.month - first.month for i, x in dates.items()}
    else:
        times = {i: (x - first) / _DAY / UNIT_LENGTHS[unit] for i, x in dates.items()}
    start, end = (re.sub(r"-01$", "", spell(x)) if unit == "month" else spell(x) for x in (first, last))
    note = (
        f"The dates in {listing(names)} run from {start} to {end}. They were turned into {unit}s since the first, so "
        f"rates are per {unit}."
    )
    values = {column: found.to_numpy(float) for column, found in times.items()}
    if unit == "day":
        return TimeColumns(values, names[0], unit, [note], first)
    return TimeColumns(values, f"{unit}s since {start}", unit, [note])


def _read_labelled_times(sheet: Sheet, columns: Sequence[int]) -> TimeColumns | None:
    """Numbers that all carry one label, as in "Day 3" or "900s", are used as they stand."""
    found = {}
    for cell in {cell for column in columns for cell in sheet.columns[column] if not is_missing(cell)}:
        if (pair := labelled_number(cell)) is None:
            return None
        found[cell] = pair
    if len(labels := {label for label, _ in found.values()}) > 1:
        return None
    values = {i: np.array([found[x][1] if x in found else np.nan for x in sheet.columns[i]]) for i in columns}
    name, unit = sheet.names[columns[0]], unit_of(labels.pop())
    note = f"The times in {name!r} were read as their numbers" + f", so rates are per {unit}" * bool(unit) + "."
    return TimeColumns(values, f"{unit}s" if unit else name, unit, [note])


def _read_numeric_times(sheet: Sheet, columns: Sequence[int]) -> TimeColumns:
    read = {column: sheet.noted_numbers(column) for column in columns}
    times = {column: numbers for column, (numbers, _) in read.items()}
    notes = [note for _, found in read.values() for note in found]
    name, every = sheet.names[columns[0]], pd.Series(np.concatenate(list(times.values())))
    if coded := decoded(sheet, columns[0], every.to_numpy()):
        dates = {column: pd.to_datetime(pd.Series(numbers).map(coded[0])) for column, numbers in times.items()}
        return _since_first(dates, "month" if coded[1] == "month" else "day", [name])
    if not are_serials(name, every):
        return TimeColumns(times, name, unit_of(name), notes)
    origin = serial_dates(every).min()
    notes.append(
        f"The numbers in {name!r} were taken for a spreadsheet's dates, and became days since {spell(origin)}."
    )
    return TimeColumns({i: numbers - every.min() for i, numbers in times.items()}, name, "day", notes, origin)
