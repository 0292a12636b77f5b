"""A user's table, from a file, a DataFrame or a Dataset, as columns of cells that remember where they stood."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from jaxeco.errors import InputError, unknown_name
from jaxeco.tables.cells import MAX_BYTES, Cell, Row, check_size, clean, is_missing, spell
from jaxeco.tables.delimited import read_delimited
from jaxeco.tables.headers import find_table
from jaxeco.tables.names import find, listing
from jaxeco.tables.numerals import is_number, read_numbers, shown_marks
from jaxeco.tables.workbooks import read_workbook

Table: TypeAlias = str | os.PathLike[str] | pd.DataFrame | xr.Dataset | xr.DataArray | Mapping[str, object]

_ZIP_SIGNATURE = b"PK\x03\x04"  # with which an xlsx file begins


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

    def place(self, row: int, column: int) -> str:
        name = self.names[column]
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

    def is_numeric(self, column: int) -> bool:
        """Whether most filled cells are numbers, so that a typing error does not turn a column into labels."""
        filled = [cell for cell in self.columns[column] if not is_missing(cell)]
        return 2 * sum(map(is_number, filled)) > len(filled)

    def take(self, rows: Sequence[int]) -> "Sheet":
        columns = tuple(tuple(cells[row] for row in rows) for cells in self.columns)
        return replace(self, columns=columns, rows=tuple(self.rows[row] for row in rows), whole=self.whole or self)


def read_sheet(data: Table, *, sheet: str | int | None = None, expected: Sequence[str] = ()) -> Sheet:
    """Read a CSV, TSV or xlsx file, a DataFrame or a Dataset.

    `sheet` is the name of a workbook's sheet, or its number from 1. `expected` are column names that the caller
    hopes for; they help to tell the header from a title or a row of units, and the table's sheet from others.
    """
    if not isinstance(data, str | os.PathLike):
        if sheet is not None:
            raise InputError(f"sheet={sheet!r} applies only to an xlsx file. Leave it out.")
        return _from_frame(_as_frame(data))
    source = str(data)
    raw = _read_bytes(Path(data).expanduser(), source)
    if raw.startswith(_ZIP_SIGNATURE):
        return _from_workbook(read_workbook(raw, source, sheet), source, expected)
    if sheet is not None:
        raise InputError(f"{source} is no xlsx workbook, so it has no sheet {sheet!r}. Leave sheet= out.")
    rows, separator, notes = read_delimited(raw, source)
    return _from_rows(rows, source, separator, notes, expected)


def _read_bytes(path: Path, source: str) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"cannot read {source}: {reason}. Give the path of a CSV, TSV or xlsx file.") from None
    check_size(source, size=len(raw))
    return raw


def _from_workbook(pages: dict[str, list[Row]], source: str, expected: Sequence[str]) -> Sheet:
    if not pages:
        raise InputError(f"{source} has no visible sheet with numbers. Check that the table was saved.")
    titles = list(pages)
    if len(titles) > 1:
        titles = [title for title in titles if _mentions(pages[title], expected)]
        if len(titles) != 1:
            raise InputError(f"{source} has numbers on the sheets {listing(pages)}. Choose one with sheet=.")
    notes = [f"Of the sheets {listing(pages)}, only {titles[0]!r} has the names sought."] * (len(pages) > 1)
    return _from_rows(pages[titles[0]], f"{source}, sheet {titles[0]!r}", "", notes, expected)


def _mentions(rows: list[Row], names: Sequence[str]) -> bool:
    texts = list({cell for row in rows for cell in row.cells if isinstance(cell, str)})
    return any(find(name, texts) for name in names)


def _from_rows(rows: list[Row], source: str, separator: str, notes: list[str], expected: Sequence[str]) -> Sheet:
    names, body, more = find_table(rows, source, separator, expected)
    width = max(len(names), *(len(cells) for _, cells in body))
    check_size(source, cells=width * len(body))
    columns = list(zip(*(cells + [""] * (width - len(cells)) for _, cells in body), strict=True))
    names += [""] * (width - len(names))
    return _assemble(source, names, columns, [number for number, _ in body], separator, notes + more)


def _assemble(
    source: str, names: list[str], columns: list[tuple[Cell, ...]], rows: list[int], separator: str, notes: list[str]
) -> Sheet:
    """A column without a name goes by its letter, unless it is empty too."""
    kept = [i for i, name in enumerate(names) if name or any(cell != "" for cell in columns[i])]
    return Sheet(
        source=source,
        names=tuple(names[i] or f"unnamed {_letter(i)}" for i in kept),
        columns=tuple(columns[i] for i in kept),
        rows=tuple(rows),
        letters=tuple(map(_letter, kept)),
        separator=separator,
        notes=tuple(notes),
    )


def _letter(column: int) -> str:
    return (_letter(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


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


def _from_frame(frame: pd.DataFrame) -> Sheet:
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
    return _assemble("the table", names, columns, np.array(rows)[filled].tolist(), "", [])
