"""A user's table, from a file, a DataFrame or a Dataset, as columns of cells that remember where they stood."""

import math
import os
import re
import string
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from jaxeco.errors import InputError, unknown_name
from jaxeco.tables.across import Turned, turn
from jaxeco.tables.arguments import argument
from jaxeco.tables.cells import MAX_BYTES, Cell, Row, check_size, clean, is_missing, letter, spell
from jaxeco.tables.delimited import read_delimited
from jaxeco.tables.durations import read_hours
from jaxeco.tables.headers import find_table
from jaxeco.tables.names import NameOrList, counted, find, listed_names, listing
from jaxeco.tables.numerals import is_number, read_numbers, shown_marks
from jaxeco.tables.sections import has_title, is_time_name, one_table
from jaxeco.tables.workbooks import chosen_title, is_workbook, read_workbook

Table: TypeAlias = str | os.PathLike[str] | pd.DataFrame | xr.Dataset | xr.DataArray | Mapping[str, object]


@dataclass(frozen=True)
class Sheet:
    """Named columns of cells. Methods take positions from 0; `rows` and `letters` are those of the file."""

    source: str
    names: tuple[str, ...]
    columns: tuple[tuple[Cell, ...], ...] = field(repr=False)
    rows: tuple[int, ...] = field(repr=False)
    letters: tuple[str, ...] = field(repr=False)
    separator: str = ""
    notes: tuple[str, ...] = ()
    subnames: tuple[str, ...] = field(default=(), repr=False)  # a second row of names, if there is one
    after_gaps: tuple[int, ...] = field(default=(), repr=False)  # the columns that follow an empty one
    # If the times ran across a row: where each cell stood, by column, and the columns that stood above the times.
    addresses: tuple[tuple[str, ...], ...] = field(default=(), repr=False)
    headings: tuple[int, ...] = ()
    # The table from which these rows were taken. Its other rows may show which decimal mark is meant.
    whole: "Sheet | None" = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, name: str) -> list[int]:
        """The columns of this name; failing that, in any letter case; failing that, with a unit in brackets."""
        return find(str(name), self.names)

    def column(self, name: str) -> int:
        """The one column that `find` finds."""
        found = self.find(name)
        if not found:
            raise InputError(unknown_name("column", name, self.names, self.source))
        if len(found) > 1:
            letters = " and ".join(self.letters[i] for i in found)
            raise InputError(f"{self.source}: columns {letters} are each called {name!r}. Rename or remove one.")
        return found[0]

    def columns_named(self, names: NameOrList, kind: str) -> list[int]:
        """Every column that has one of these names, in their order."""
        columns = []
        for name in listed_names(names, self.names):
            if not (found := self.find(name)):
                raise InputError(unknown_name(kind, name, self.names, self.source))
            columns += found
        return list(dict.fromkeys(columns))

    def is_unnamed(self, column: int) -> bool:
        """Whether its name was made up, here or by pandas."""
        return re.fullmatch(r"unnamed [A-Z]+|Unnamed: \d+", self.names[column]) is not None

    def subname(self, column: int) -> str:
        return self.subnames[column] if self.subnames else ""

    def mention(self, rows: Iterable[int], column: int) -> str:
        """Such as "rows 3, 7"."""
        if self.addresses:
            return counted("cell", [self.addresses[column][row] for row in rows])
        return counted("row", [self.rows[row] for row in rows])

    def place(self, row: int, column: int) -> str:
        name = self.names[column]
        if self.addresses:
            return f"cell {self.addresses[column][row]} ({name!r})"
        letter = f" ({self.letters[column]})" if self.names.count(name) > 1 else ""
        return f"row {self.rows[row]}, column {name!r}{letter}"

    def locate(self, row: int, column: int) -> str:
        """The source and the place, to begin a message."""
        return f"{self.source}, {self.place(row, column)}"

    def labels(self, column: int) -> list[str]:
        return [spell(cell) for cell in self.columns[column]]

    def numbers(self, column: int) -> np.ndarray:
        """The column as floats, NaN where missing. A cell that is no number, or could be two, is an `InputError`."""
        return self.noted_numbers(column)[0]

    def noted_numbers(self, column: int) -> tuple[np.ndarray, list[str]]:
        """The numbers, and a note if the decimal mark was taken from the rest of the table."""
        marks = lambda: {mark for cells in (self.whole or self).columns for mark in shown_marks(cells)}
        return read_numbers(self.columns[column], lambda row: self.locate(row, column), self.separator, marks)

    def hours(self, column: int) -> tuple[np.ndarray, list[str]]:
        """A column of durations in hours, and notes."""
        return read_hours(self.columns[column], self.names[column], lambda row: self.locate(row, column))

    def is_numeric(self, column: int) -> bool:
        """Whether most filled cells are numbers, so that a typing error does not turn a column into labels."""
        filled = [cell for cell in self.columns[column] if not is_missing(cell)]
        return 2 * sum(map(is_number, filled)) > len(filled)

    def take(self, rows: Sequence[int]) -> "Sheet":
        columns = tuple(tuple(cells[row] for row in rows) for cells in self.columns)
        addresses = tuple(tuple(cells[row] for row in rows) for cells in self.addresses)
        numbers = tuple(self.rows[row] for row in rows)
        return replace(self, columns=columns, addresses=addresses, rows=numbers, whole=self.whole or self)


class Sought(NamedTuple):
    """What the caller hopes to find, which helps to tell the header from a title, and the table from others."""

    names: Sequence[str]
    times: Sequence[str] | None  # the names given for the time; None if the table is not one of times
    title: str | None = None  # of the table, if a file or a sheet holds several


def read_sheet(
    data: Table, *, sheet: str | int | None = None, expected: Sequence[str] = (), times: Sequence[str] | None = None
) -> Sheet:
    """Read a text file, a workbook, a DataFrame or a Dataset.

    `sheet` is the name of a workbook's sheet, its number from 1, or the title above one of several tables. `expected`
    are column names that the caller hopes for. If the table is one of times, which may then run across a row, `times`
    lists any names that the user gave for them.
    """
    sought = Sought(expected, times)
    if not isinstance(data, str | os.PathLike):
        if sheet is not None:
            raise InputError(f"{argument('sheet', str(sheet))} applies only to a file. Leave it out.")
        return _from_frame(_as_frame(data), sought)
    source = str(data)
    raw = _read_bytes(Path(data).expanduser(), source)
    if is_workbook(raw):
        return _from_workbook(*read_workbook(raw, source, sheet), source, sheet, sought)
    rows, separator, notes = read_delimited(raw, source)
    if sheet is not None:
        if not has_title(rows, str(sheet)):
            raise InputError(f"{source} has no sheet or table called {sheet!r}. Leave {argument('sheet')} out.")
        sought = sought._replace(title=str(sheet))
    return _from_rows(rows, source, separator, notes, sought)


def _read_bytes(path: Path, source: str) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"cannot read {source}: {reason}. Give the path of a text file or a workbook.") from None
    check_size(source, size=len(raw))
    return raw


def _from_workbook(
    pages: dict[str, list[Row]], every_title: list[str], source: str, sheet: str | int | None, sought: Sought
) -> Sheet:
    if sheet is not None and chosen_title(every_title, sheet) is None:
        pages = {title: rows for title, rows in pages.items() if has_title(rows, str(sheet))}
        sought = sought._replace(title=str(sheet))
        if not pages:
            raise InputError(unknown_name("sheet", sheet, every_title, source))
    if not pages:
        raise InputError(f"{source} has no visible sheet with numbers. Check that the table was saved.")
    titles = list(pages)
    if len(titles) > 1:
        titles = [title for title in titles if _mentions(pages[title], sought.names)]
        if len(titles) != 1:
            raise InputError(
                f"{source} has numbers on the sheets {listing(pages)}. Choose one with {argument('sheet')}."
            )
    notes = [f"Of the sheets {listing(pages)}, only {titles[0]!r} has the names sought."] * (len(pages) > 1)
    return _from_rows(pages[titles[0]], f"{source}, sheet {titles[0]!r}", "", notes, sought)


def _mentions(rows: list[Row], names: Sequence[str]) -> bool:
    texts = list({cell for row in rows for cell in row.cells if isinstance(cell, str)})
    return any(find(name, texts) for name in names)


def _from_rows(rows: list[Row], source: str, separator: str, notes: list[str], sought: Sought) -> Sheet:
    if sought.times is not None or sought.title is not None:
        rows = one_table(rows, source, sought.title)
        if turned := turn(rows, source, sought.names, sought.times or ()):
            return _from_turned(turned, source, separator, notes)
    names, subnames, body, more = find_table(rows, source, separator, sought.names)
    width = max(len(names), *(len(cells) for _, cells in body))
    check_size(source, cells=width * len(body))
    columns = list(zip(*(cells + [""] * (width - len(cells)) for _, cells in body), strict=True))
    names, subnames = (each + [""] * (width - len(each)) for each in (names, subnames))
    sheet = _assemble(source, names, subnames, columns, [number for number, _ in body])
    return replace(sheet, separator=separator, notes=(*notes, *more))


def _from_turned(turned: Turned, source: str, separator: str, notes: list[str]) -> Sheet:
    """Its `letters` are the numbers of the file's rows, and its `rows` only count the samples."""
    numbers = tuple(cells[0].lstrip(string.ascii_uppercase) for cells in turned.addresses)
    return Sheet(
        source=source,
        names=tuple(name or f"unnamed row {number}" for name, number in zip(turned.names, numbers, strict=True)),
        columns=tuple(turned.columns),
        rows=tuple(range(len(turned.columns[0]))),
        letters=numbers,
        separator=separator,
        notes=(*notes, *turned.notes),
        addresses=tuple(turned.addresses),
        headings=tuple(turned.headings),
    )


def _assemble(
    source: str, names: list[str], subnames: list[str], columns: list[tuple[Cell, ...]], rows: list[int]
) -> Sheet:
    """A column without a name goes by its letter, unless it is empty too."""
    kept = [i for i, name in enumerate(names) if name or any(cell != "" for cell in columns[i])]
    return Sheet(
        source=source,
        names=tuple(names[i] or f"unnamed {letter(i)}" for i in kept),
        columns=tuple(columns[i] for i in kept),
        rows=tuple(rows),
        letters=tuple(map(letter, kept)),
        subnames=tuple(subnames[i] for i in kept),
        after_gaps=tuple(k for k, (before, i) in enumerate(pairwise(kept), 1) if i > before + 1),
    )


def _as_frame(data: object) -> pd.DataFrame:
    try:
        if isinstance(data, xr.DataArray):
            data = data.to_dataset(name=data.name or "value")
        if isinstance(data, xr.Dataset):
            check_size("the Dataset", cells=math.prod(data.sizes.values()) * len(data.variables))
            return data.to_dataframe()
        if isinstance(data, pd.DataFrame | pd.Series | Mapping):
            return pd.DataFrame(data)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"the data do not form a table ({error}). Give columns of equal length.") from None
    raise InputError(f"a table is a path, a DataFrame or a Dataset, but this is of type {type(data).__name__}")


def _from_frame(frame: pd.DataFrame, sought: Sought) -> Sheet:
    """Rows go by their labels if those are plain row numbers, and else by their positions from 0."""
    check_size("the table", cells=frame.size)
    numbered = frame.index.names == [None] and frame.index.dtype.kind in "iu"
    rows = frame.index.tolist() if numbered else list(range(len(frame)))
    if not numbered:
        repeated = [name for name in frame.index.names if name is not None and name in frame.columns]
        frame = frame.reset_index(allow_duplicates=True, drop=len(repeated) == frame.index.nlevels)
    filled = frame.notna().any(axis=1).to_numpy()
    if not filled.any():
        raise InputError("the table has no rows of values. Check how it was read or filtered.")
    cells = frame[filled].astype(object).where(frame[filled].notna(), None)
    columns = [
        tuple(clean(x.item() if isinstance(x, np.number) else x) for x in column.tolist())
        for _, column in cells.items()
    ]
    names = [spell(clean(name)) for name in frame.columns]
    if sought.times is not None and not any(map(is_time_name, names[1:])):
        lines = [Row(i, list(line)) for i, line in enumerate([names, *zip(*columns, strict=True)], 1)]
        lines = lines[list(frame.columns) == list(range(len(names))) :]  # pandas numbers columns that have no names
        if turned := turn([line for line in lines if line.filled], "the table", sought.names, sought.times):
            return _from_turned(turned, "the table", "", [])
    return _assemble("the table", names, [""] * len(names), columns, np.array(rows)[filled].tolist())
