"""Bytes of an xlsx, xls or ods workbook to rows of cells."""

import datetime as dt
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxeco.errors import InputError
from jaxeco.tables.cells import Cell, Row, check_size, clean
from jaxeco.tables.names import fold

if TYPE_CHECKING:  # slow to import, and most tables are text
    from openpyxl.cell import Cell as WorkbookCell
    from openpyxl.worksheet.worksheet import Worksheet

_ZIP_SIGNATURE = b"PK\x03\x04"  # with which xlsx and ods files begin
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_ZIP_SIGNATURE, _XLS_SIGNATURE))


def read_workbook(raw: bytes, source: str, sheet: str | int | None) -> tuple[dict[str, list[Row]], list[str]]:
    """The rows of the chosen sheet or, if there is none such, of each visible one with a value; and all the titles."""
    try:
        members = []
        if raw.startswith(_ZIP_SIGNATURE):
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                members = archive.infolist()
        check_size(source, size=sum(member.file_size for member in members))
        # Only openpyxl tells an error, or a formula without a result, from an empty cell. It reads only xlsx.
        is_xlsx = any(member.filename.startswith("xl/") and "workbook.xml" in member.filename for member in members)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no values
            pages, titles = (_read_xlsx if is_xlsx else _read_other)(raw, source, sheet)
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, the XML parser or either library
        raise InputError(
            f"{source} is damaged, locked, too large, or no xlsx, xls or ods workbook. Save the table as CSV or xlsx."
        ) from error
    is_chosen = chosen_title(titles, sheet) is not None
    return {title: rows for title, rows in pages.items() if is_chosen or any(r.has_value for r in rows)}, titles


def chosen_title(titles: list[str], sheet: str | int | None) -> str | None:
    """The title that `sheet` gives, as a name or a number from 1."""
    if sheet is None:
        return None
    numbered = titles[int(sheet) - 1] if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles) else None
    return next((title for title in titles if fold(title) == fold(str(sheet))), numbered)


def _wanted(visible: dict[str, bool], sheet: str | int | None) -> list[str]:
    chosen = chosen_title(list(visible), sheet)
    return [title for title, is_visible in visible.items() if is_visible] if chosen is None else [chosen]


def _cell(value: object) -> Cell:
    """A duration becomes the text that the spreadsheet shows, so that a workbook reads like its CSV file."""
    if not isinstance(value, dt.timedelta):
        return clean(value)
    minutes, seconds = divmod(round(abs(value.total_seconds()), 3), 60)
    sign, fraction = "-" * (value < dt.timedelta(0)), f"{seconds:06.3f}".removesuffix(".000")
    return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{fraction}"


def _read_other(raw: bytes, source: str, sheet: str | int | None) -> tuple[dict[str, list[Row]], list[str]]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    visible = {page.name: page.visible == SheetVisibleEnum.Visible for page in book.sheets_metadata}
    found, cells = {}, 0
    for title in _wanted(visible, sheet):
        page = book.get_sheet_by_name(title)
        height, width = page.end or (0, 0)
        cells += (height + 1) * (width + 1)
        check_size(source, cells=cells)
        rows = enumerate(page.to_python(skip_empty_area=False), 1)
        found[title] = [Row(number, [_cell(value) for value in row]) for number, row in rows]
    return found, list(visible)


def _read_xlsx(raw: bytes, source: str, sheet: str | int | None) -> tuple[dict[str, list[Row]], list[str]]:
    import openpyxl

    values, formulas = (openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=d) for d in (True, False))
    visible = {page.title: page.sheet_state == "visible" for page in values.worksheets}
    found, cells = {}, 0
    for title in _wanted(visible, sheet):
        rows, blanks = [], set()
        for number, row in _rows(values[title], source):
            cells += len(row)
            check_size(source, cells=cells)
            rows.append(Row(number, [_cell(cell.value) for cell in row]))
            # A formula whose stored result is empty text has the type "str".
            blanks |= {c.coordinate for c in row if c.value is None and c.data_type == "n" and hasattr(c, "row")}
        if blanks:
            _refuse_uncomputed(formulas[title], blanks, source)
        found[title] = rows
    return found, list(visible)


def _rows(page: "Worksheet", source: str) -> Iterator[tuple[int, tuple["WorkbookCell", ...]]]:
    page.reset_dimensions()  # some programs declare a wrong extent
    for number, row in enumerate(page.iter_rows(), 1):
        check_size(source, cells=number)
        if row:
            yield number, row


def _refuse_uncomputed(page: "Worksheet", blanks: set[str], source: str) -> None:
    for _, row in _rows(page, source):
        for cell in row:
            if cell.data_type == "f" and cell.coordinate in blanks:
                raise InputError(
                    f"{source}, sheet {page.title!r}, row {cell.row}, column {cell.column_letter}: the formula has no "
                    "stored result. Open the workbook in a spreadsheet program and save it again."
                )
