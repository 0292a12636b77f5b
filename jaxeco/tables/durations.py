"""Elapsed times and times of day, such as 26:15:00, 2:30 PM or 3 h 15 min, in hours."""

import datetime as dt
import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxeco.errors import InputError
from jaxeco.tables.cells import Cell, is_missing, spell
from jaxeco.tables.time_names import unit_of

HOURS_A_DAY = 24
_CLOCK = re.compile(
    r"(?P<minus>-)?(?:(?P<d>\d+)(?: ?days?,? |d ?|\.(?=\d\d:\d\d:)))?"
    r"(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?(?: ?(?P<half>[ap])\.?m\.?)?",
    re.IGNORECASE,
)
_AMOUNT = r"\d+(?:\.\d+)?"
# In words, or as ISO 8601 and OpenDocument write it: PT26H15M00S.
_SPELT = re.compile(
    rf"P?(?:(?P<d>{_AMOUNT}) ?d(?:ays?)? ?)?T?(?:(?P<h>{_AMOUNT}) ?h(?:ours?|rs?)? ?)?"
    rf"(?:(?P<m>{_AMOUNT}) ?m(?:in(?:ute)?s?)? ?)?(?:(?P<s>{_AMOUNT}) ?s(?:ec(?:ond)?s?)?)?",
    re.IGNORECASE,
)
_SECONDS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
# A spreadsheet keeps 27:00:00 as 3 o'clock on the first day of its calendar, of which there are two.
_CALENDAR_ZEROS = (dt.datetime(1899, 12, 31), dt.datetime(1904, 1, 1))
_LONGEST_RUN = dt.timedelta(days=59)  # after which it counts a 29 February 1900 that never was


def hours_in(cell: Cell) -> float | None:
    """The cell's hours, or None if it is no duration."""
    if isinstance(cell, dt.timedelta):
        return cell / dt.timedelta(hours=1)
    if isinstance(cell, dt.datetime):
        spans = [cell.replace(tzinfo=None) - zero for zero in _CALENDAR_ZEROS if abs(cell.year - zero.year) <= 1]
        return next((hours_in(span) for span in spans if dt.timedelta(0) <= span <= _LONGEST_RUN), None)
    if not isinstance(cell, str) or not (match := _CLOCK.fullmatch(cell) or _SPELT.fullmatch(cell)):
        return None
    parts = match.groupdict()
    seconds = [float(parts[key].replace(",", ".")) * length for key, length in _SECONDS.items() if parts[key]]
    hours = sum(seconds) / _SECONDS["h"]
    if half := parts.get("half"):
        return hours % 12 + 12 * (half.lower() == "p")
    return (-hours if parts.get("minus") else hours) if seconds else None


def are_durations(cells: Sequence[Cell]) -> bool:
    """Whether most of these filled cells are. Whole days in January 1900 may be true dates."""
    durations = [cell for cell in cells if hours_in(cell) is not None]
    only_dates = all(isinstance(cell, dt.datetime) and cell.time() == dt.time() for cell in durations)
    return 2 * len(durations) > len(cells) and not only_dates


def read_hours(cells: Sequence[Cell], name: str, place: Callable[[int], str]) -> tuple[np.ndarray, list[str]]:
    """The column in hours, NaN where missing, and a note if 1:30 had to be given a meaning."""
    found = [np.nan if is_missing(cell) else 0.0 if spell(cell) == "0" else hours_in(cell) for cell in cells]
    if None in found:
        row = found.index(None)
        raise InputError(
            f"{place(row)}: {spell(cells[row])!r} is not a duration, as the other times are. Write "
            "hours:minutes:seconds, like 26:15:00."
        )
    hours = np.array(found, float)
    colons = np.array([spell(cell).count(":") if spell(cell)[-1:].isdigit() else 0 for cell in cells])
    if not (short := (colons == 1) & (hours != 0)).any():
        return hours, []
    row, as_minutes = int(short.argmax()), np.where(short, hours / 60, hours)
    in_minutes = unit_of(name) in ("minute", "second") or re.search(r"(?<!:)mm:ss", name) is not None
    if (colons == 2).any():  # some plate readers write 45:00, and then 1:00:00
        in_minutes = _falls(as_minutes) < _falls(hours)
        if _falls(as_minutes) == _falls(hours):
            raise InputError(
                f"{place(row)}: {cells[row]!r} may be hours:minutes or minutes:seconds. Write "
                "hours:minutes:seconds in every row."
            )
    meaning = "minutes:seconds" if in_minutes else "hours:minutes"
    return as_minutes if in_minutes else hours, [f"Times such as {cells[row]!r} were taken for {meaning}."]


def _falls(times: np.ndarray) -> int:
    return int(np.sum(np.diff(times[~np.isnan(times)]) < 0))
