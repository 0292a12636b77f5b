"""Dates and clocks written as plain numbers, such as 201912 or 25.01, whose differences are not lengths of time."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeco.errors import InputError
from jaxeco.tables.sheets import Sheet
from jaxeco.tables.time_names import DATE_WORDS, UNIT_LENGTHS, core_words, unit_of


class _Code(NamedTuple):
    spelling: str
    pattern: str  # for strptime, of the number padded with zeros to the length of `spelling`
    unit: str  # of its last place
    is_clear: bool = False  # enough to be read, if no other code fits


_CODES = (
    _Code("yyyymmddhhmmss", "%Y%m%d%H%M%S", "second", is_clear=True),
    _Code("yyyymmddhhmm", "%Y%m%d%H%M", "minute", is_clear=True),
    _Code("yyyymmddhh", "%Y%m%d%H", "hour", is_clear=True),
    _Code("yyyymm", "%Y%m", "month", is_clear=True),
    _Code("yyyy.mm", "%Y.%m", "month", is_clear=True),
    _Code("yyyyddd", "%Y%j", "day"),
    _Code("ddmmyyyy", "%d%m%Y", "day"),
    _Code("mmddyyyy", "%m%d%Y", "day"),
    _Code("yymmdd", "%y%m%d", "day"),
    _Code("ddmmyy", "%d%m%y", "day"),
    _Code("mmddyy", "%m%d%y", "day"),
    _Code("mm.yyyy", "%m.%Y", "month"),
    _Code("dd.mm", "%d.%m", "day"),
    _Code("mm.dd", "%m.%d", "day"),
    _Code("yymm", "%y%m", "month"),
    _Code("mmdd", "%m%d", "day"),
    _Code("hhmm", "%H%M", "minute"),
    _Code("hh.mm", "%H.%M", "minute"),
)
_YEARS = (1700, 2100)  # of any series of counts
# Numbers with this many digits all fit a code by chance too seldom to need other evidence.
_TELLING_DIGITS = 6
_FEWEST_EVEN = 4  # times, for equal steps to be evidence
# A year with the number of a quarter, a month or a week after it: the number's place value, and the most it can be.
_NUMBERED_PERIODS = ((10, 4), (100, 53))


def decoded(sheet: Sheet, column: int, numbers: np.ndarray) -> tuple[dict[float, dt.datetime], str] | None:
    """The date that each number clearly stands for, and their unit; None for plain numbers. Refuses if in doubt."""
    name, distinct = sheet.names[column], pd.unique(numbers[~np.isnan(numbers)])
    if len(distinct) < 2 or np.abs(distinct).max() >= 10 ** len(_CODES[0].spelling) or unit_of(name) == "second":
        return None
    readings = {code: dates for code in _CODES if (dates := _dates(distinct, code))}
    steps = {code: _steps(dates, code.unit) for code, dates in readings.items()}
    if any(np.allclose(each, np.diff(distinct)) for each in steps.values()):
        return None  # such as the days of one month
    tidier = [code for code in readings if _is_tidier(steps[code], np.diff(distinct))]
    # 40, 50, 100 is no clock, though it would make even steps of ten minutes.
    tidier = [code for code in tidier if code.spelling[0] != "h" or max(readings[code]).hour > 1]
    declared = [code for code in readings if re.search(rf"(?<![a-z]){re.escape(code.spelling)}(?![a-z])", name.lower())]
    likely = declared or [code for code in readings if code in tidier or _is_telling(code, name, sheet.labels(column))]
    if len(likely) == 1 and "y" in (code := likely[0]).spelling:
        is_decimal = "." in code.spelling and code not in tidier  # 2019.05 may be a twentieth of the year
        if declared or (code.is_clear and not is_decimal):
            return dict(zip(distinct, readings[code], strict=True)), code.unit
    spellings = [code.spelling for code in likely] or _year_and_period(distinct, sheet.labels(column))
    if not spellings:
        return None
    row = int(np.argmax(numbers == distinct[0])) % len(sheet)
    named = [f"{name} ({code.spelling})" for code in likely if "y" in code.spelling]
    declare = f" Or say which it is in the column's name, as in {named[0]!r}." if named else ""
    raise InputError(
        f"{sheet.locate(row, column)}: {sheet.labels(column)[row]!r} and the times after it may be plain numbers, or "
        f"stand for {' or '.join(spellings)}. Write dates like 2020-03-25 and clocks like 8:30; count plain numbers "
        f"from 0.{declare}"
    )


def _dates(numbers: np.ndarray, code: _Code) -> list[dt.datetime] | None:
    width, decimals = len(code.spelling), len(code.spelling.partition(".")[2])
    dates = []
    for number in numbers.tolist():
        text = f"{number:0{width}.{decimals}f}"
        try:
            date = _parsed(text, code.pattern)
        except ValueError:
            return None
        if float(text) != number or date.strftime(code.pattern) != text or not _YEARS[0] <= date.year <= _YEARS[1]:
            return None
        dates.append(date)
    return dates


def _parsed(text: str, pattern: str) -> dt.datetime:
    """A code without a year is put in a leap year, in which every day exists."""
    has_year = "%y" in pattern.lower()
    return dt.datetime.strptime(text, pattern) if has_year else dt.datetime.strptime(f"2000 {text}", f"%Y {pattern}")


def _steps(dates: list[dt.datetime], unit: str) -> np.ndarray:
    if unit == "month":
        return np.diff([12 * date.year + date.month for date in dates])
    return np.diff([(date - dates[0]) / dt.timedelta(days=UNIT_LENGTHS[unit]) for date in dates])


def _is_tidier(coded: np.ndarray, plain: np.ndarray) -> bool:
    """Whether the code puts in order, or spaces evenly, what plain numbers do not."""
    is_even = lambda steps: len(steps) + 1 >= _FEWEST_EVEN and np.allclose(steps, steps[0])
    in_order = lambda steps: len(steps) + 1 >= _FEWEST_EVEN and np.all(steps > 0)
    return bool((in_order(coded) and not in_order(plain)) or (is_even(coded) and not is_even(plain)))


def _is_telling(code: _Code, name: str, labels: list[str]) -> bool:
    """Whether so many digits, a zero in front or the column's name make it no accident that the code fits."""
    is_long = len(code.spelling.replace(".", "")) >= _TELLING_DIGITS
    is_padded = any(len(label) == len(code.spelling) and re.match(r"0\d", label) for label in labels)
    named_as_date = not DATE_WORDS.isdisjoint(core_words(name))
    return is_long or is_padded or (named_as_date and "." in code.spelling and code.unit == "day")


def _year_and_period(numbers: np.ndarray, labels: list[str]) -> list[str]:
    """Such as 2019.4 before 2020.1, 2019.9 before 2019.10, or 201952 before 202001."""
    if any(label.endswith(".10") for label in labels) and any(label.endswith((".9", ".1")) for label in labels):
        return ["a year and a month"] * bool(_YEARS[0] <= numbers.min() <= numbers.max() <= _YEARS[1])
    for place, most in _NUMBERED_PERIODS:
        for scaled in (numbers, np.round(numbers * place, 6)):
            years, periods = np.divmod(scaled, place)
            are_years = _YEARS[0] <= years.min() < years.max() <= _YEARS[1]
            # The last period of one year is followed by the first of the next. Decimal years have no such gap.
            if are_years and np.isin(periods, range(1, most + 1)).all() and {1, 2} <= set(periods):
                return ["a year and its quarter, month or week"]
    return []
