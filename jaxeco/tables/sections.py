"""Where a table begins and ends, in a file that also holds an instrument's settings, results or further tables."""

from collections.abc import Sequence
from itertools import takewhile

from jaxeco.errors import InputError
from jaxeco.tables.arguments import argument
from jaxeco.tables.cells import Cell, Row, is_missing, is_value, is_word, spell
from jaxeco.tables.durations import hours_in
from jaxeco.tables.names import counted, fold
from jaxeco.tables.numerals import number_in
from jaxeco.tables.time_names import Timeliness, labelled_number, timeliness

# Fewer rows of values than this, beside the main table, are remarks such as "Temperature, 25".
TABLE_ROWS = 3
_MOST_UNIT_ROWS = 2  # between a header and its values


def is_time(cell: Cell) -> bool:
    return is_value(cell) or labelled_number(cell) is not None or hours_in(cell) is not None


def is_time_name(cell: Cell) -> bool:
    if not isinstance(cell, str) or not cell or cell[0].isdigit():
        return False
    return timeliness(cell) >= Timeliness.UNIT and not is_time(cell)


def times_below(rows: Sequence[Row], index: int) -> int:
    """How many times stand below a name of time in this one of the filled rows, counted up to `TABLE_ROWS`."""
    row = rows[index]
    columns = [i for i, cell in enumerate(row.cells) if is_time_name(cell)]
    if not columns or len(row.filled) < 2:
        return 0
    below = rows[index + 1 : index + 1 + _MOST_UNIT_ROWS + TABLE_ROWS]
    units = 0 if row.has_value else len(list(takewhile(lambda other: not other.has_value, below[:_MOST_UNIT_ROWS])))
    below = below[units : units + TABLE_ROWS]
    return max(len(list(takewhile(is_time, [other.at(i) for other in below]))) for i in columns)


def times_beside(row: Row) -> int:
    """How many times follow a name of time that begins the row."""
    if not is_time_name(next(cell for cell in row.cells if cell != "")):
        return 0
    rest = [cell for cell in row.filled[1:] if not is_missing(cell)]
    times = sum(map(is_time, rest))
    return times if 2 * times > len(rest) else 0


def has_title(rows: Sequence[Row], title: str) -> bool:
    return any(_is_title(row, title) for row in rows)


def _is_title(row: Row, title: str) -> bool:
    return len(row.filled) == 1 and fold(spell(row.filled[0])) == fold(title)


def one_table(rows: list[Row], source: str, title: str | None) -> list[Row]:
    """The filled rows, if they hold one table of times; with a `title`, the rows of the table that stands under it."""
    rows = [row for row in rows if row.filled]
    if title is not None:
        rows = rows[next(i for i, row in enumerate(rows) if _is_title(row, title)) + 1 :]
    heads = _heads(rows)
    if title is not None:
        return rows[: heads[1]] if len(heads) > 1 else rows
    # A header that is merely repeated, as on each page of a printout, begins no other table.
    if len({i if rows[i].has_value and times_beside(rows[i]) else _names(rows[i]) for i in heads}) < 2:
        return rows
    titles = [spell(row.filled[0]) for row in rows[: heads[0]] if len(row.filled) == 1]
    choice = f", or name its title, as in {argument('sheet', titles[-1])}" if titles else ""
    raise InputError(
        f"{source} holds several tables, whose times are named in {counted('row', [rows[i].number for i in heads])}. "
        f"Keep one table{choice}."
    )


def _names(row: Row) -> tuple[str, ...]:
    return tuple(fold(spell(cell)) for cell in row.filled)


def _heads(rows: list[Row]) -> list[int]:
    """The position of the row that names the time, for each table."""
    heads = [i for i in range(len(rows)) if times_below(rows, i) >= TABLE_ROWS]
    if heads:
        return [i for i in heads if i + 1 not in heads]
    for i, row in enumerate(rows):
        if times_beside(row) >= TABLE_ROWS:
            is_joined = heads and row.number - rows[heads[-1]].number == i - heads[-1]
            if not (is_joined and all(other.has_value for other in rows[heads[-1] : i])):
                heads.append(i)
    return heads


def is_like(row: Row, first: Row) -> bool:
    """Whether the row could belong to the table with this first row: its values begin in the same column."""
    key = next(i for i, cell in enumerate(first.cells) if is_value(cell))
    numbers_a_grid = [number_in(cell, ".") for cell in row.filled[:3]] == [1, 2, 3]
    return is_value(row.at(key)) and not numbers_a_grid and not _has_stray_word(row, first, key)


def _has_stray_word(row: Row, first: Row, width: int) -> bool:
    return any(is_word(row.at(i)) and not is_word(first.at(i)) for i in range(width))


def without_closing(body: list[Row]) -> list[Row]:
    """Drop what follows under a title or a gap, such as a plate's results, if none of it is like the table."""
    first = next((row for row in body if row.has_value), None)
    if first is None:
        return body
    last = next((i for i in reversed(range(len(body))) if is_like(body[i], first)), body.index(first))
    for end in range(last + 1, len(body)):
        row = body[end]
        follows_gap = row.number > body[end - 1].number + 1
        opening = row.cells.index(row.filled[0])
        # "day 14" is a time with a slip in it, and no title.
        is_caption = _has_stray_word(row, first, opening + 1) and not is_time(row.filled[0])
        if is_caption and (follows_gap or not row.has_value):
            return body[:end]
    return body
