"""The cells of matched series as observations: a time, a value and a place for each."""

from itertools import pairwise

import numpy as np
import pandas as pd

from jaxeco.errors import InputError
from jaxeco.tables.designs import refuse_typos
from jaxeco.tables.matching import Series
from jaxeco.tables.names import counted, listing
from jaxeco.tables.sheets import Sheet
from jaxeco.tables.times import read_times

# What loggers and older programs write for a missing value.
_CODES = (-9.0, -99.0, -999.0, -9999.0, -99999.0, -99.9, -999.9)


def labelled_rows(sheet: Sheet, series: list[Series]) -> tuple[Sheet, list[str]]:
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


def _pair_clocks(sheet: Sheet, series: list[Series], clocks: list[int]) -> dict[int, int]:
    """The time column of each column of values: the nearest before it or, if times follow values, after it."""
    columns = sorted({one.column for one in series})
    if len(clocks) == 1:
        return dict.fromkeys(columns, clocks[0])
    if all(later - earlier > 1 for earlier, later in pairwise(clocks)):
        if clocks[0] < columns[0]:
            return {column: max(clock for clock in clocks if clock < column) for column in columns}
        if clocks[-1] > columns[-1]:
            return {column: min(clock for clock in clocks if clock > column) for column in columns}
    raise InputError(
        f"{sheet.source}: columns {' and '.join(sheet.letters[i] for i in clocks)} all hold times. Put each to the "
        "left of the counts that it times, or keep only one."
    )


def gather(
    sheet: Sheet, series: list[Series], clocks: list[int]
) -> tuple[pd.DataFrame, pd.Timestamp | None, list[str]]:
    """One row for each value that is there."""
    clock_of = _pair_clocks(sheet, series, clocks)
    times, origin, notes = read_times(sheet, sorted(set(clock_of.values())))
    numbers = {}
    for column in clock_of:
        numbers[column], assumed = sheet.noted_numbers(column)
        notes += assumed
    parts = []
    for one in series:
        clock = clock_of[one.column]
        part = pd.DataFrame({"row": range(len(sheet)), "time": times[clock], "value": numbers[one.column]})
        if one.label_column is not None:
            part = part[np.isin(sheet.labels(one.label_column), one.labels)]
        notes += _check_values(sheet, one, clock, part)
        parts.append(part.dropna().assign(observable=one.observable, column=one.column))
    table = pd.concat(parts, ignore_index=True)
    if table.empty:
        columns = counted("column", [sheet.names[column] for column in numbers])
        raise InputError(f"{sheet.source} has no values in {columns}. Check observe= and where=.")
    table["place"] = [sheet.place(row, column) for row, column in zip(table["row"], table["column"], strict=True)]
    return table, origin, notes


def _check_values(sheet: Sheet, series: Series, clock: int, part: pd.DataFrame) -> list[str]:
    timeless = part["row"][part["time"].isna() & part["value"].notna()]
    if len(timeless):
        raise InputError(
            f"{sheet.locate(timeless.iloc[0], clock)}: the row has a count but no time. Fill it in, or remove the row."
        )
    negative = part[part["value"] < 0]
    if len(negative) and negative["value"].isin(_CODES).all():
        raise InputError(
            f"{sheet.locate(negative['row'].iloc[0], series.column)}: {negative['value'].iloc[0]:g} looks like a code "
            "for a missing value. Leave the cell empty, or write NA."
        )
    missing = part["row"][part["time"].notna() & part["value"].isna()]
    notes = []
    for rows, what, fate in ((missing, "Missing", "were left out"), (negative["row"], "Negative", "were kept")):
        if len(rows):
            numbers = [sheet.rows[row] for row in rows]
            notes.append(f"{what} values of {series.observable!r} ({len(rows)}) {fate}: {counted('row', numbers)}.")
    return notes
