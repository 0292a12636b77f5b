"""The cells of matched series as observations: a time, a value and a place for each."""

from itertools import pairwise

import numpy as np
import pandas as pd

from jaxeco.errors import InputError
from jaxeco.tables.arguments import argument
from jaxeco.tables.designs import refuse_typos
from jaxeco.tables.matching import SeriesSource
from jaxeco.tables.names import counted, listing
from jaxeco.tables.sheets import Sheet
from jaxeco.tables.time_columns import TimeSource
from jaxeco.tables.times import TimeColumns, read_spread_time, read_times

# What loggers and older programs write for a missing value.
_MISSING_CODES = (-9.0, -99.0, -999.0, -9999.0, -99999.0, -99.9, -999.9)
_MOST_REMARKS = 12  # a plate would otherwise give one for each of its wells


def labelled_rows(sheet: Sheet, series: list[SeriesSource]) -> tuple[Sheet, list[str]]:
    """Drop the rows of a long table that belong to no observable."""
    if (column := series[0].label_column) is None:
        return sheet, []
    labels, wanted = sheet.labels(column), {label for one in series for label in one.labels}
    for row, label in enumerate(labels):
        if not label and sheet.columns[series[0].column][row] != "":
            raise InputError(
                f"{sheet.locate(row, column)}: the cell is empty, so the count belongs to nothing. Fill in every row, "
                "without merged cells."
            )
    meaning = {label: one.labels[0] for one in series for label in one.labels}
    refuse_typos(sheet, column, range(len(sheet)), [meaning.get(label, label) for label in labels], wanted)
    others = sorted(set(labels) - wanted - {""})
    note = f"Rows were left out whose {sheet.names[column]!r} matches nothing in the model: {listing(others)}."
    return sheet.take([row for row, label in enumerate(labels) if label in wanted]), [note] * bool(others)


def _pair_with_times(sheet: Sheet, series: list[SeriesSource], time_columns: list[int]) -> dict[int, int]:
    """The time column of each column of values: the nearest before it or, if times follow values, after it."""
    columns = sorted({one.column for one in series})
    if len(time_columns) == 1:
        return dict.fromkeys(columns, time_columns[0])
    if all(later - earlier > 1 for earlier, later in pairwise(time_columns)):
        if time_columns[0] < columns[0]:
            return {
                column: max(time_column for time_column in time_columns if time_column < column) for column in columns
            }
        if time_columns[-1] > columns[-1]:
            return {
                column: min(time_column for time_column in time_columns if time_column > column) for column in columns
            }
    letters = " and ".join(sheet.letters[i] for i in time_columns)
    raise InputError(
        f"{sheet.source}: columns {letters} all hold times. Put each to the "
        f"left of the counts that it times, or name only one with {argument('time')}."
    )


def read_observations(
    sheet: Sheet, series: list[SeriesSource], time: TimeSource
) -> tuple[pd.DataFrame, TimeColumns, list[str]]:
    """One row for each value that is there, the times as they were read, and notes."""
    time_column_of = _pair_with_times(sheet, series, time.columns[:1] if time.parts else time.columns)
    used = sorted(set(time_column_of.values()))
    times = read_spread_time(sheet, time.parts) if time.parts else read_times(sheet, used)
    notes = list(times.notes)
    numbers = {}
    for column in time_column_of:
        numbers[column], assumed = sheet.noted_numbers(column)
        notes += assumed
    parts, remarks = [], []
    for one in series:
        time_column = time_column_of[one.column]
        part = pd.DataFrame({"row": range(len(sheet)), "time": times.values[time_column], "value": numbers[one.column]})
        if one.label_column is not None:
            part = part[np.isin(sheet.labels(one.label_column), one.labels)]
        remarks += _check_values(sheet, one, time_column, part)
        parts.append(part.dropna().assign(observable=one.observable, column=one.column, replicate=one.replicate))
    notes += remarks[:_MOST_REMARKS]
    if len(remarks) > _MOST_REMARKS:
        notes.append(f"There are {len(remarks) - _MOST_REMARKS} more such cases of missing or negative values.")
    table = pd.concat(parts, ignore_index=True)
    if table.empty:
        columns = counted("column", [sheet.names[column] for column in numbers])
        raise InputError(
            f"{sheet.source} has no values in {columns}. Check {argument('observe')} and {argument('where')}."
        )
    table["place"] = [sheet.place(row, column) for row, column in zip(table["row"], table["column"], strict=True)]
    return table, times, notes


def _check_values(sheet: Sheet, series: SeriesSource, time_column: int, part: pd.DataFrame) -> list[str]:
    timeless = part["row"][part["time"].isna() & part["value"].notna()]
    if len(timeless):
        place = sheet.locate(timeless.iloc[0], time_column)
        raise InputError(f"{place}: the row has a count but no time. Fill it in, or remove the row.")
    negative = part[part["value"] < 0]
    if len(negative) and negative["value"].isin(_MISSING_CODES).all():
        raise InputError(
            f"{sheet.locate(negative['row'].iloc[0], series.column)}: {negative['value'].iloc[0]:g} looks like a code "
            "for a missing value. Leave the cell empty, or write NA."
        )
    missing = part["row"][part["time"].notna() & part["value"].isna()]
    notes = []
    for rows, what, fate in ((missing, "Missing", "were left out"), (negative["row"], "Negative", "were kept")):
        if len(rows):
            whose = repr(series.observable) + f" in {series.replicate!r}" * bool(series.replicate)
            notes.append(f"{what} values of {whose} ({len(rows)}) {fate}: {sheet.mention(rows, series.column)}.")
    return notes
