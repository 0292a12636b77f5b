"""CSV: a plain table whose last column carries the provenance, the layout and a checksum as JSON.

The checksum is of the values, not of their spelling. The reader can therefore put up with whatever a
spreadsheet does to separators and encodings, and still never returns numbers other than those saved.
"""

import codecs
import hashlib
import io
import json
import re
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from jaxeco.errors import InputError
from jaxeco.storage.csv_layout import Columns, CsvLayout, flag_words, from_columns, row_count, to_columns
from jaxeco.storage.provenance_cells import COLUMN_NAME, LONGEST_CELL, PROVENANCE, provenance_columns, read_provenance

# A spreadsheet runs `-inf` as a formula, and with anything before it pandas reads text. This overflows to the same.
_MINUS_INFINITY = " -1e999"
# Where a spreadsheet may start a cell: some locales split a comma-separated file at semicolons.
_CELL_START = r"(^|[;\t\r\n])"
_MISSING = ["", "NA", "N/A", "#N/A", "NULL", "null"]
_ADVICE = "Use the file as jaxeco wrote it, or read this one as a plain table with pandas.read_csv."


def write_csv(dataset: xr.Dataset, path: Path) -> None:
    layout, columns = to_columns(dataset, reserved=COLUMN_NAME)
    words = {label: flag_words(e) for e in layout["variables"].values() for label in e.get("columns", [])}
    cells = {_text(label): _cells(values, words.get(label)) for label, values in columns.items()}
    provenance = provenance_columns({**layout, "checksum": _checksum(layout, columns)}, row_count(layout))
    pd.DataFrame(cells | provenance).to_csv(path, index=False, encoding="utf-8", lineterminator="\n")


def _cells(values: np.ndarray, words: dict[int, str] | None) -> pd.Series:
    if words:
        spelling = {code: _text(words.get(code, str(code))) for code in np.unique(values).tolist()}
        return pd.Series(values).map(spelling)
    if values.dtype.kind in "OTU":
        return pd.Series([_text(text) for text in values.tolist()])
    if values.dtype.kind == "f" and (lowest := values == -np.inf).any():
        return pd.Series(values.astype(str)).mask(np.isnan(values), "").mask(lowest, _MINUS_INFINITY)
    return pd.Series(values)


def _text(text: str) -> str:
    if len(cell := inert(text)) > LONGEST_CELL:
        raise InputError(
            f"the text {text[:30]!r}... has {len(cell):,} characters, and a spreadsheet's cell holds "
            f"{LONGEST_CELL:,}; shorten it, or use .nc"
        )
    return cell


def read_csv(path: Path) -> xr.Dataset:
    cells = _read_cells(path)
    layout, checksum = _read_layout(cells, path)
    if len(cells) != row_count(layout):
        raise InputError(f"{path} has {len(cells)} rows, but {row_count(layout)} were saved. {_ADVICE}")
    columns = {}
    for entry in layout["variables"].values():
        for label in entry.get("columns", []):
            columns[label] = _parse(_column(cells, label, path), entry["dtype"], flag_words(entry), path)
    if _checksum(layout, columns) != checksum:
        raise InputError(
            f"{path} no longer holds the values that were saved: it was edited or sorted, or a spreadsheet "
            f"rounded its numbers. {_ADVICE}"
        )
    return from_columns(layout, columns)


def inert(text: str) -> str:
    """Put an apostrophe before whatever a spreadsheet would run as a formula, and before an apostrophe."""
    return re.sub(_CELL_START + r"""(?=[\s"]*[=+\-@'])""", r"\1'", text)


def _checksum(layout: CsvLayout, columns: Columns) -> str:
    digest = hashlib.sha256(json.dumps(layout).encode())
    for entry in layout["variables"].values():
        for values in (columns[label] for label in entry.get("columns", [])):
            if values.dtype.kind == "f":  # NaN has many bit patterns, and zero has two.
                digest.update(np.isnan(values).tobytes())
                digest.update(np.where(np.isnan(values) | (values == 0), 0, values).astype("<f8").tobytes())
            elif values.dtype.kind in "biu":
                digest.update(values.astype("<i8").tobytes())
            else:
                digest.update(json.dumps(values.tolist()).encode())
    return digest.hexdigest()[:16]


def _read_cells(path: Path) -> pd.DataFrame:
    """The table as text, whatever its encoding and separator and whatever stands above its header."""
    raw = path.read_bytes()
    try:
        text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    name = rf' *"?{PROVENANCE}"? *'
    # The name with a separator before it, or at the start of a line with one after it.
    header = re.search(rf"([,;\t|]){name}(?:\1|[\r\n])|(?<![^\r\n]){name}([,;\t|])", text, re.IGNORECASE)
    if header is None:
        raise InputError(f"{path} is not a jaxeco result: it has no {PROVENANCE!r} column")
    line_start = lambda position: max(text.rfind(end, 0, position) for end in "\r\n") + 1
    start = line_start(header.start())
    while start and text.count('"', start, header.start()) % 2:  # within a name that has a line break
        start = line_start(start - 1)
    cells = pd.read_csv(io.StringIO(text[start:]), sep=header[1] or header[2], dtype=object, na_filter=False)
    return cells[(cells != "").any(axis=1)]


def _read_layout(cells: pd.DataFrame, path: Path) -> tuple[CsvLayout, str]:
    """And the checksum that was saved with it."""
    further = [name for name in cells.columns if COLUMN_NAME.fullmatch(name.strip())]
    record = read_provenance(_column(cells, PROVENANCE, path), cells[further].to_numpy().flat, path, _ADVICE)
    checksum = record.pop("checksum")
    return cast(CsvLayout, record), checksum


def _column(cells: pd.DataFrame, label: str, path: Path) -> pd.Series:
    if inert(label) in cells:
        return cells[inert(label)]
    # A spreadsheet may drop the apostrophe that kept a name inert. A wrong match here fails the checksum.
    for name in cells.columns:
        if name.strip().lower() in (label.lower(), inert(label).lower()):
            return cells[name]
    raise InputError(f"{path} has lost its column {label!r}. {_ADVICE}")


def _parse(cells: pd.Series, dtype: str, words: dict[int, str], path: Path) -> np.ndarray:
    kind = np.dtype(dtype).kind
    if kind == "U":
        return np.array([re.sub(_CELL_START + "'", r"\1", text) for text in cells], dtype=str)
    known: dict[str, float] = dict.fromkeys(_MISSING, np.nan) if kind == "f" else {}
    if kind == "b":
        known = {"True": 1, "TRUE": 1, "False": 0, "FALSE": 0}
    known |= {spelling: code for code, word in words.items() for spelling in (word, inert(word))}
    number = float if kind == "f" else int
    values = []
    for row, text in enumerate(map(str.strip, cells.tolist()), 1):
        try:
            values.append(known[text] if text in known else number(text.replace(",", ".")))
        except ValueError:
            raise InputError(
                f"{path}, row {row} below the header: {text!r} is no value of {cells.name!r}. {_ADVICE}"
            ) from None
    return np.array(values, dtype=dtype)
