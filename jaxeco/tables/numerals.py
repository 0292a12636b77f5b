"""Numbers with either decimal mark and any grouping of thousands, read only where the spelling has one meaning."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxeco.errors import InputError
from jaxeco.tables.cells import Cell, is_missing, spell

_MARK_NAMES = {".": "point", ",": "comma"}
# By decimal mark. The first group is the separator of thousands, if there is one.
_GRAMMARS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}([{group} '\u2019])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}


def number_in(cell: Cell, mark: str) -> float | None:
    """The cell's number if `mark` is the decimal mark, or None if it then is no number."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, float) else None
    text = cell.replace("\u2212", "-")
    if not (match := _GRAMMARS[mark].fullmatch(text)):
        return None
    if match[1] and "e" in text.lower():  # nobody groups the digits before an exponent
        return None
    return float((text.replace(match[1], "") if match[1] else text).replace(",", "."))


def is_number(cell: Cell) -> bool:
    return any(number_in(cell, mark) is not None for mark in _GRAMMARS)


def shown_marks(cells: Iterable[Cell]) -> dict[str, int]:
    """The decimal marks that some cell cannot do without, each with the first such cell."""
    shown: dict[str, int] = {}
    for index, cell in enumerate(cells):
        if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in shown)):
            possible = [mark for mark in _GRAMMARS if number_in(cell, mark) is not None]
            if len(possible) == 1:
                shown.setdefault(possible[0], index)
    return shown


def read_numbers(
    cells: Sequence[Cell], place: Callable[[int], str], separator: str, table_marks: Callable[[], set[str]]
) -> tuple[np.ndarray, list[str]]:
    """One column as floats, NaN where missing, and notes. `table_marks` gives the marks shown anywhere in its table."""
    shown = shown_marks(cells)
    if len(shown) > 1:
        first, second = sorted(shown.values())
        raise InputError(
            f"{place(second)}: {cells[second]!r} has another decimal mark than {cells[first]!r} above it. "
            "Use one decimal mark, and no thousands separator."
        )
    mark, notes = (next(iter(shown)), []) if shown else _unshown_mark(cells, place, separator, table_marks)
    numbers = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        if not is_missing(cell):
            number = number_in(cell, mark)
            if number is None or not math.isfinite(number):
                raise InputError(
                    f"{place(index)}: {spell(cell)!r} is not a finite number. Write the number alone, or leave the "
                    "cell empty if there is none."
                )
            numbers[index] = number
    return numbers, notes


def _unshown_mark(
    cells: Sequence[Cell], place: Callable[[int], str], separator: str, table_marks: Callable[[], set[str]]
) -> tuple[str, list[str]]:
    """The decimal mark of a column whose only marks are like that of 1,234, and a note of the choice."""
    doubtful = {i: cell for i, cell in enumerate(cells) if isinstance(cell, str) and _is_doubtful(cell)}
    if not doubtful:
        return ".", []
    index = next((i for i, cell in doubtful.items() if "," in cell), min(doubtful))
    text = doubtful[index]
    written = "," if "," in text else "."
    marks = table_marks()
    if written == "." and separator == "," and "," not in marks:
        return ".", []
    # Counts such as 557 beside 3.721 suggest thousands, even if another column has labels such as 1.2.
    looks_grouped = written == "." and any(isinstance(cell, str) and cell.isdigit() and cell != "0" for cell in cells)
    if not marks and written == "." and separator != ";":
        marks = {"."}
    if len(marks) != 1 or (looks_grouped and marks == {"."}):
        raise InputError(
            f"{place(index)}: the {_MARK_NAMES[written]} in {text!r} may mark decimals or thousands, and no cell of "
            f"the column settles it. Write {text + '0'!r} for decimals, or remove the thousands separators."
        )
    (mark,) = marks
    meaning = "decimals" if mark == written else "thousands"
    return mark, [f"{place(index)}: the {_MARK_NAMES[written]} in {text!r} and its like was taken to mark {meaning}."]


def _is_doubtful(text: str) -> bool:
    return ("." in text or "," in text) and number_in(text, ".") != number_in(text, ",")
