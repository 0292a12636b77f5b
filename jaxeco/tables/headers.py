"""Finding the table among a file's rows: its header, and what stands above, between and below its values."""

import re
from collections.abc import Sequence
from itertools import groupby, pairwise
from statistics import median_low
from typing import NamedTuple

from jaxeco.errors import InputError
from jaxeco.tables.cells import Row, is_missing, is_value, is_word, spell
from jaxeco.tables.names import counted, find, fold, listing
from jaxeco.tables.sections import TABLE_ROWS, is_like, times_below, without_closing

_UNIT = re.compile(r"^[(\[]|[/#%]|^(days|years|hours|weeks|d|h|yr|ind\.?|individuals|thousands|units?)$", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
_SUMMARY = re.compile(r"(grand )?((?P<total>totals?|sum)|mean|average|median|sd|se|min|max):?", re.IGNORECASE)


class FoundTable(NamedTuple):
    names: list[str]
    subnames: list[str]  # a second row of names or units below them, if there is one
    body: list[Row]
    notes: list[str]  # on the rows left out


def find_table(rows: list[Row], source: str, separator: str, expected: Sequence[str]) -> FoundTable:
    rows = [row for row in rows if row.filled]
    kept = [row for row in rows if not _is_comment(row)]
    if not any(is_value(row.cells[0]) for row in kept):  # then "#1" is a label, not a row that was commented out
        kept = [row for row in rows if not _is_comment(row) or re.fullmatch(r"# ?\d+", spell(row.cells[0]))]
    if not any(row.has_value for row in kept):
        raise InputError(f"{source} holds no numbers. A table needs a row of column names, and values below it.")
    header, body = _header_and_body(kept, rows, source, expected)
    body = _without_repeats_of(header, body)
    if not body:
        raise InputError(f"{source} has no rows of values below its column names in row {header.number}. Add them.")
    if len(body) > 1 and _numbers_replicates(body[0], header):
        body = body[1:]
    body = _without_footer(without_closing(body), len(header.filled))
    names, notes = _align([spell(cell) for cell in header.cells], body, source, separator)
    used = {row.number for row in (header, *body)}
    if skipped := [row.number for row in rows if row.number not in used]:
        notes.append(
            f"The column names are in row {header.number}. Skipped as titles, comments or totals: "
            f"{counted('row', skipped)}."
        )
    between = [row for row in kept if header.number < row.number < body[0].number]
    return FoundTable(names, [spell(cell) for row in between[:1] for cell in row.cells], body, notes)


def _numbers_replicates(row: Row, header: Row) -> bool:
    """Such as ",1,2,3" under "time,N,,", where the name N was merged over three columns."""
    numbers = [spell(cell) for cell in row.filled]
    counts_on = all(x.isdigit() and x in ("1", str(int(before) + 1)) for before, x in pairwise(["0", *numbers]))
    is_merged = any(cell != "" and header.at(i) == "" for i, cell in enumerate(row.cells))
    return counts_on and is_merged and row.at(header.cells.index(header.filled[0])) == ""


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    is_error = _SPREADSHEET_ERROR.fullmatch(spell(first)) is not None
    return isinstance(first, str) and first.startswith(("#", "//")) and not is_missing(first) and not is_error


def _folded(row: Row) -> list[str]:
    return [fold(spell(cell)) for cell in row.filled]


def _without_repeats_of(header: Row, body: list[Row]) -> list[Row]:
    names, has_numbers = _folded(header), header.has_value
    return [row for row in body if (row.has_value and not has_numbers) or _folded(row) != names]


class _Block(NamedTuple):
    """Rows of values under a row of text, which may be the table or only a remark."""

    header: Row
    values: list[Row]

    @property
    def size(self) -> int:
        return sum(len(row.filled) for row in self.values)


def _header_and_body(kept: list[Row], rows: list[Row], source: str, expected: Sequence[str]) -> tuple[Row, list[Row]]:
    """The header, and every row from the first values below it. `kept` are the `rows` that are no comments."""
    width = median_low(len(row.filled) for row in kept if row.has_value)
    # A title is narrower than the table. A header may leave a column of row numbers unnamed.
    fewest_names = max(min(width, 2), (width + 1) // 2)

    # However few its names, and though some be numbers, a row that names a column of times is a header.
    timed = {row.number for i, row in enumerate(kept) if times_below(kept, i) >= TABLE_ROWS}

    def may_be_header(row: Row) -> bool:
        if row.number in timed:
            return True
        return not row.has_value and len(row.filled) >= fewest_names and any(map(is_word, row.cells))

    runs = [(is_text, list(run)) for is_text, run in groupby(kept, may_be_header)]
    blocks = [
        _Block(_best_header(above, expected), [row for row in below if row.has_value])
        for (is_text, above), (_, below) in pairwise(runs)
        if is_text and any(row.has_value for row in below)
    ]
    if not blocks:
        return _unusual_header(kept, rows, source, width, expected)
    merit = lambda block: (block.header.number in timed, _names_found(block.header, expected) > 0, block.size)
    main = max(blocks, key=merit)
    header, values = next(block for block in blocks if _folded(block.header) == _folded(main.header))
    above = [row for row in kept if row.number < header.number and sum(map(is_value, row.cells)) >= min(width, 2)]
    if sum(is_like(row, values[0]) for row in above) >= TABLE_ROWS:
        raise InputError(
            f"{source}, row {header.number}: this row of text stands between rows of values. Keep one table, with one "
            "row of column names, and tell experiments apart by a column."
        )
    return header, [row for row in kept if row.number >= values[0].number]


def _names_found(row: Row, expected: Sequence[str]) -> int:
    names = [spell(cell) for cell in row.cells]
    return sum(bool(find(name, names)) for name in expected)


def _best_header(run: list[Row], expected: Sequence[str]) -> Row:
    """Of neighbouring rows of text, the one with the names rather than a title or the units; else the last."""

    def merit(row: Row) -> tuple[int, int, int]:
        distinct_names = {name for name in _folded(row) if not _UNIT.search(name)}
        return _names_found(row, expected), len(distinct_names), row.number

    return max(run, key=merit)


def _unusual_header(
    kept: list[Row], rows: list[Row], source: str, width: int, expected: Sequence[str]
) -> tuple[Row, list[Row]]:
    """A header that is written as a comment, as NumPy does, or that has numbers among its names."""
    first = next(row for row in kept if row.has_value and 2 * len(row.filled) > width)
    body = [row for row in kept if row.number > first.number]
    if body and any(is_word(a) and is_value(b) for a, b in zip(first.cells, body[0].cells, strict=False)):
        return first, body
    comments = []
    for row in rows:
        if row.number < first.number and _is_comment(row):
            cells = row.cells
            name = spell(cells[0]).lstrip("#/ ")
            names = [name, *cells[1:]] if name or len(cells) == len(first.cells) else cells[1:]
            if len(names) == len(first.cells) and not any(map(is_value, names)):
                comments.append(Row(row.number, names))
    if not comments:
        raise InputError(
            f"{source}, row {first.number}: the values ({listing(map(spell, first.cells))}) have no column names above "
            "them. Add a row of names or, if the times run across a row, begin that row with 'time'."
        )
    return _best_header(comments, expected), [first, *body]


def _without_footer(body: list[Row], width: int) -> list[Row]:
    def is_footer(row: Row) -> bool:
        filled = row.filled
        if summary := _SUMMARY.fullmatch(spell(filled[0])):
            # "SE" may be a site, and "max" a scenario. A summary stands once, and where no label belongs.
            column = row.cells.index(filled[0])
            others = [cells[column] for number, cells in body if number != row.number and column < len(cells)]
            misplaced = summary["total"] or len(filled) < width or any(map(is_value, others))
            return bool(misplaced) and filled[0] not in others
        return width > 1 and is_word(filled[0]) and not row.has_value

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
        too_long = len(cells) > len(names) and any(cell != "" for cell in cells[named:])
        too_short = separator == " " and len(cells) < named  # spaces cannot show which cell is empty
        if too_long or too_short:
            raise InputError(
                f"{source}, row {number}: there are {len(cells)} cells under {named} column names. Give each column "
                f"a name and a cell, and put quotes around a cell that contains {separator!r}."
            )
    short = [number for number, cells in body if len(cells) < named]
    return names, [f"The last cells are absent, and were taken as empty, in {counted('row', short)}."] * bool(short)
