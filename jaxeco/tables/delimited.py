"""Bytes of a text file to rows of cells: the encoding, the separator and the quotes."""

import codecs
import csv
import io
import re
from collections.abc import Iterator

from jaxeco.errors import InputError
from jaxeco.tables.cells import Row, check_size, clean, is_value, is_word

# In order of trust: commas and spaces also stand inside numbers.
_SEPARATORS = "\t;|, "
# Enough lines to get past any preamble.
_SAMPLE = 300
# A more trusted separator wins although titles and ragged rows cost it a few lines.
_NEARLY = 0.8
# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_delimited(raw: bytes, source: str) -> tuple[list[Row], str, list[str]]:
    """The rows, the separator and notes on what was assumed."""
    text, notes = _decode(raw, source)
    line_ends, separators = max(map(text.count, "\r\n")), max(map(text.count, _SEPARATORS.replace(" ", "")))
    check_size(source, cells=line_ends + separators)
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        separator, lines[0] = declared[1], "\n"
    else:
        separator = _find_separator([line for line in lines[: 10 * _SAMPLE] if line.strip()][:_SAMPLE])
    return list(_split(lines, separator, source)), separator, notes


def _decode(raw: bytes, source: str) -> tuple[str, list[str]]:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    # UTF-16 without a mark shows itself by the zero byte beside each ASCII character.
    if encoding == "utf-8" and raw.count(0) > len(raw) // 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text, notes = raw.decode(encoding), []
    except UnicodeDecodeError:
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        notes = ["The file is not UTF-8, so it was read as Windows-1252; this affects only letters in names."]
    if control := re.search(r"[\x00-\x08]", text):
        row = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{source}, row {row}: {control[0]!r} is no character of a text file. Save the table as CSV or xlsx; "
            "compressed files are not read."
        )
    return text.lstrip("\ufeff").rstrip("\x1a"), notes


def _find_separator(lines: list[str]) -> str:
    scores = {separator: _score(lines, separator) for separator in _SEPARATORS}
    best = max(scores.values())
    return next(s for s in _SEPARATORS if scores[s] >= _NEARLY * best) if best else ","


def _score(lines: list[str], separator: str) -> float:
    """How many lines the separator splits into cells with a value; half that if it splits no header."""
    rows = []
    for line in lines:
        fields = next(csv.reader([line[: csv.field_size_limit()].strip()], delimiter=separator, skipinitialspace=True))
        if len(fields) > 1 and not fields[0].endswith((",", ";")):
            rows.append([clean(field) for field in fields])
    valued = [any(map(is_value, row)) for row in rows]
    headed = any(sum(map(is_word, row)) > 1 for row, has_value in zip(rows, valued, strict=True) if not has_value)
    return sum(valued) * (1 if headed else 0.5)


def _split(lines: list[str], separator: str, source: str) -> Iterator[Row]:
    number, cells = 1, 0
    taken: list[str] = []  # the lines of the row being read

    def feed() -> Iterator[str]:
        for line in lines:
            is_comment = not taken and line.lstrip().startswith("#")
            if is_comment and line.count('"') % 2:
                line = line.replace('"', "")
            taken.append(line)
            yield line.strip() + "\n" if separator == " " else line
        if taken:  # the file ends within a quotation
            raise csv.Error

    try:
        for fields in csv.reader(feed(), delimiter=separator, skipinitialspace=True):
            if len(taken) > 1 and all(_is_row(line, separator, len(fields)) for line in taken):
                raise csv.Error  # two stray quotes, such as ditto marks, would hide the rows between them in one cell
            cells += len(fields)
            check_size(source, cells=cells)
            yield Row(number, [clean(field) for field in fields])
            number += 1
            taken.clear()
    except csv.Error:
        raise InputError(
            f'{source}, row {number}: a cell runs on without end. Close or remove its quotation mark (").'
        ) from None


def _is_row(line: str, separator: str, width: int) -> bool:
    fields = line.split(separator)
    return len(fields) >= width > 1 and any(is_value(clean(field)) for field in fields)
