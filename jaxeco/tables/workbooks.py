"""Bytes of an xlsx workbook to rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxeco.errors import InputError, unknown_name
from jaxeco.tables.cells import Row, check_size, clean, is_value
from jaxeco.tables.names import fold

if TYPE_CHECKING:  # slow to import, and most tables are text
    from openpyxl.cell import Cell as WorkbookCell
    from openpyxl.worksheet.worksheet import Worksheet


def read_workbook(raw: bytes, source: str, sheet: str | int | None) -> dict[str, list[Row]]:
    """The rows of the chosen sheet or, with no choice, of each visible sheet that has a number or a date."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_size(source, size=sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no values
            return _read_sheets(raw, source, sheet)
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, the XML parser or openpyxl
        raise InputError(f"{source} is damaged or is no xlsx workbook. Save the table as CSV or xlsx.") from error


def _read_sheets(raw: bytes, source: str, sheet: str | int | None) -> dict[str, list[Row]]:
    import openpyxl

    values, formulas = (openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=d) for d in (True, False))
    if sheet is None:
        titles = [page.title for page in values.worksheets if page.sheet_state == "visible"]
    else:
        titles = [_choose([page.title for page in values.worksheets], sheet, source)]
    found, cells = {}, 0
    for title in titles:
        rows, blanks = [], set()
        for number, row in _rows(values[title], source):
            cells += len(row)
            check_size(source, cells=cells)
            rows.append(Row(number, [clean(cell.value) for cell in row]))
            # A formula whose stored result is empty text has the type "str".
            blanks |= {c.coordinate for c in row if c.value is None and c.data_type == "n" and hasattr(c, "row")}
        if blanks:
            _refuse_uncomputed(formulas[title], blanks, source)
        if sheet is not None or any(is_value(cell) for row in rows for cell in row.cells):
            found[title] = rows
    return found


def _rows(page: "Worksheet", source: str) -> Iterator[tuple[int, tuple["WorkbookCell", ...]]]:
    page.reset_dimensions()  # some programs declare a wrong extent
    for number, row in enumerate(page.iter_rows(), 1):
        check_size(source, cells=number)
        if row:
            yield number, row


def _choose(titles: list[str], sheet: str | int, source: str) -> str:
    for title in titles:
        if fold(title) == fold(str(sheet)):
            return title
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise InputError(unknown_name("sheet", sheet, titles, source))


def _refuse_uncomputed(page: "Worksheet", blanks: set[str], source: str) -> None:
    for _, row in _rows(page, source):
        for cell in row:
            if cell.data_type == "f" and cell.coordinate in blanks:
                raise InputError(
                    f"{source}, sheet {page.title!r}, row {cell.row}, column {cell.column_letter}: the formula has no "
                    "stored result. Open the workbook in a spreadsheet program and save it again."
                )
