"""Finding the table among a file's rows: its header, and what stands above, between and below its values."""

import re
from collections.abc import Sequence
from itertools import groupby, pairwise
from statistics import median_low

from jaxeco.errors import InputError
from jaxeco.tables.cells import Cell, Row, is_missing, is_value, is_word, spell
from jaxeco.tables.names import counted, find, fold, listing

_UNIT = re.compile(r"^[(\[]|[/#%]|^(days|years|hours|weeks|d|h|yr|ind\.?|individuals|thousands|units?)$", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?((?P<total>totals?|sum)|mean|average|median|sd|se|min|max):?", re.IGNORECASE)
# Fewer rows of values than this, above the main table, are remarks such as "Temperature, 25".
_TABLE_ROWS = 3


def find_table(
    rows: list[Row], source: str, separator: str, expected: Sequence[str]
) -> tuple[list[str], list[Row], list[str]]:
    """The column names, the rows of values and notes on the rows left out."""
    rows = [row for row in rows if any(cell != "" for cell in row[1])]
    kept = [row for row in rows if not _is_comment(row[1])]
    if not any(is_value(cells[0]) for _, cells in kept):  # then "#1" is a label, not a row that was commented out
        kept = [row for row in rows if not _is_comment(row[1]) or re.fullmatch(r"# ?\d+", spell(row[1][0]))]
    if not any(_has_value(row) for row in kept):
        raise InputError(f"{source} holds no numbers. A table needs a row of column names, and values below it.")
    header, body = _split(kept, rows, source, expected)
    names = [spell(cell) for cell in header[1]]
    key, numbered = _key(header), _has_value(header)
    body = [row for row in body if (_has_value(row) and not numbered) or _key(row) != key]
    if not body:
        raise InputError(f"{source} has no rows of values below its column names in row {header[0]}. Add them.")
    body = _without_footer(body, len(key))
    names, notes = _align(names, body, source, separator)
    used = {header[0], *(number for number, _ in body)}
    if skipped := [number for number, _ in rows if number not in used]:
        notes.append(
            f"The column names are in row {header[0]}. Skipped as titles, comments or totals: "
            f"{counted('row', skipped)}."
        )
    return names, body, notes


def _is_comment(cells: list[Cell]) -> bool:
    first = cells[0]
    return isinstance(first, str) and first.startswith(("#", "//")) and not is_missing(first)


def _has_value(row: Row) -> bool:
    return any(map(is_value, row[1]))


def _key(row: Row) -> list[str]:
    return [fold(spell(cell)) for cell in row[1] if cell != ""]


def _split(kept: list[Row], rows: list[Row], source: str, expected: Sequence[str]) -> tuple[Row, list[Row]]:
    """The header, and every row from the first values below it."""
    width = median_low(sum(cell != "" for cell in row[1]) for row in kept if _has_value(row))
    # A title is narrower than the table. A header may leave a column of row numbers unnamed.
    least = max(min(width, 2), (width + 1) // 2)
    is_names = lambda row: (
        not _has_value(row) and sum(cell != "" for cell in row[1]) >= least and any(map(is_word, row[1]))
    )
    runs = [(named, list(run)) for named, run in groupby(kept, is_names)]
    tables = [
        (_best_header(above, expected), [row for row in below if _has_value(row)])
        for (named, above), (_, below) in pairwise(runs)
        if named and any(map(_has_value, below))
    ]
    if not tables:
        return _unusual_header(kept, rows, source, width, expected)
    header = max(tables, key=lambda table: (_hits(table[0], expected) > 0, len(table[1])))[0]
    header, values = next(table for table in tables if _key(table[0]) == _key(header))
    above = [row for row in kept if row[0] < header[0] and sum(map(is_value, row[1])) >= min(width, 2)]
    if len(above) >= _TABLE_ROWS:
        raise InputError(
            f"{source}, row {header[0]}: this row of text stands between rows of values. Keep one table, with one "
            "row of column names, and tell experiments apart by a column."
        )
    return header, [row for row in kept if row[0] >= values[0][0]]


def _hits(row: Row, expected: Sequence[str]) -> int:
    names = [spell(cell) for cell in row[1]]
    return sum(bool(find(name, names)) for name in expected)


def _best_header(run: list[Row], expected: Sequence[str]) -> Row:
    """Of neighbouring rows of text, the one with the names rather than a title or the units."""
    return max(run, key=lambda row: (_hits(row, expected), len({n for n in _key(row) if not _UNIT.search(n)}), row[0]))


def _unusual_header(
    kept: list[Row], rows: list[Row], source: str, width: int, expected: Sequence[str]
) -> tuple[Row, list[Row]]:
    """A header that is written as a comment, as NumPy does, or that has numbers among its names."""
    first = next(row for row in kept if _has_value(row) and 2 * len(_key(row)) > width)
    body = [row for row in kept if row[0] > first[0]]
    if body and any(is_word(a) and is_value(b) for a, b in zip(first[1], body[0][1], strict=False)):
        return first, body
    comments = []
    for number, cells in rows:
        if number < first[0] and _is_comment(cells):
            name = spell(cells[0]).lstrip("#/ ")
            names = [name, *cells[1:]] if name or len(cells) == len(first[1]) else cells[1:]
            if len(names) == len(first[1]) and not any(map(is_value, names)):
                comments.append((number, names))
    if not comments:
        raise InputError(
            f"{source}, row {first[0]}: the values ({listing(map(spell, first[1]))}) have no column names above "
            "them. Add a row of names. Times must run down one column, and each quantity down another."
        )
    return _best_header(comments, expected), [first, *body]


def _without_footer(body: list[Row], width: int) -> list[Row]:
    def is_footer(row: Row) -> bool:
        filled = [cell for cell in row[1] if cell != ""]
        if summary := _SUMMARY.fullmatch(spell(filled[0])):
            # "SE" may be a site, and "max" a scenario. A summary stands once, and where no label belongs.
            column = row[1].index(filled[0])
            others = [cells[column] for number, cells in body if number != row[0] and column < len(cells)]
            misplaced = summary["total"] or len(filled) < width or any(map(is_value, others))
            return bool(misplaced) and filled[0] not in others
        return width > 1 and is_word(filled[0]) and not _has_value(row)

    end = len(body)
    while end > 1 and is_footer(body[end - 1]):
        end -= 1
    return body[:end]


def _align(names: list[str], body: list[Row], source: str, separator: str) -> tuple[list[str], list[str]]:
    """Refuse rows of a text file whose cells may have slipped into other columns."""
    if not separator:
        return names, []
    if separator != "," and all(len(cells) == len(names) + 1 and cells[-1] != "" for _, cells in body):
        return ["", *names], ["The header is one name short, so the first column was taken for row names, as R writes."]
    named = max(i for i, name in enumerate(names, 1) if name)
    for number, cells in body:
        long = len(cells) > len(names) and any(cell != "" for cell in cells[named:])
        if long or (separator == " " and len(cells) < named):
            raise InputError(
                f"{source}, row {number}: there are {len(cells)} cells under {named} column names. Give each column "
                f"a name and a cell, and put quotes around a cell that contains {separator!r}."
            )
    short = [number for number, cells in body if len(cells) < named]
    return names, [f"The last cells are absent, and were taken as empty, in {counted('row', short)}."] * bool(short)
