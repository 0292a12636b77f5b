"""What a column's name says about time: whether it is one, and in which unit."""

import re
from enum import IntEnum
from functools import lru_cache

from jaxeco.tables.names import without_unit, words

# In days. A month and a year have their mean lengths.
UNIT_LENGTHS = {
    "second": 1 / 86_400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 365.25 / 12,
    "year": 365.25,
}
_UNIT_WORDS = (
    {word: unit for unit in UNIT_LENGTHS for word in (unit, unit + "s")}
    | {"hr": "hour", "hrs": "hour", "yr": "year", "yrs": "year", "doy": "day"}
    | {"tag": "day", "jour": "day", "día": "day", "jahr": "year", "année": "year", "año": "year"}
)
# Too short to name a time by themselves, but plain in "Age (d)" or "time_h".
_UNIT_SYMBOLS = {"s": "second", "sec": "second", "min": "minute", "mins": "minute", "h": "hour", "d": "day"}
DATE_WORDS = frozenset({"date", "dates", "datum", "fecha", "datetime", "timestamp"})
_TIME_WORDS = (
    {"t", "time", "times", "timepoint", "timestep", "generation", "generations", "zeit", "temps", "tiempo"}
    | DATE_WORDS
    | _UNIT_WORDS.keys()
)
_HINTS = (_TIME_WORDS - {"t", "second"}) | {"elapsed", "dpi", "hpi", "clock"}
# These add nothing to the meaning of "year" or "date".
_QUALIFIERS = frozenset(
    {"sample", "sampling", "sampled", "survey", "census", "collection", "collected", "obs", "observation"}
    | {"calendar", "local", "utc", "of", "the", "no", "nr"}
)
# With one of these, as in "day length" or "doubling time", a column is most likely something that was measured.
_MEASURES = frozenset(
    {"per", "length", "light", "degree", "doubling", "lag", "handling", "residence", "retention", "development"}
    | {"temp", "temperature", "rain", "rainfall", "mean", "max", "sd"}
)
_JOINT = re.compile(
    rf"(?<=[a-z])(?=[A-Z])|(?<=[a-z])(?=\d+$)|(?i:(?<=sample)|(?<=survey)|(?<=sampling))(?={'|'.join(_HINTS)})"
)
_LABELLED = re.compile(r"([a-z]*)[ _]?(-?\d+(?:\.\d+)?) ?([a-z]*)")


class Timeliness(IntEnum):
    """How surely a name is that of the time."""

    NONE = 0
    MEASURE = 1  # "day length"
    UNIT = 2  # "Age (days)"
    LOOSE = 3  # "days since start"
    PLAIN = 4  # "Time (h)"


def name_words(name: str) -> list[str]:
    """The words before any unit in brackets, parted also where they are written as one, as in "SampleYear"."""
    name = without_unit(name)
    return words(name) if _TIME_WORDS.issuperset(words(name)) else words(_JOINT.sub(" ", name))


def core_words(name: str) -> frozenset[str]:
    return frozenset(name_words(name)) - _QUALIFIERS


@lru_cache(maxsize=4096)
def timeliness(name: str) -> Timeliness:
    parts = set(name_words(name))
    if (written := words(without_unit(name))) and _TIME_WORDS.issuperset(written):
        return Timeliness.PLAIN
    if parts & _HINTS and "per" not in parts:
        return Timeliness.MEASURE if parts & _MEASURES else Timeliness.LOOSE
    unit = name.removeprefix(without_unit(name)).strip(" ()[]")
    has_unit = unit.lower() in _UNIT_WORDS or unit in _UNIT_SYMBOLS
    return Timeliness.UNIT if has_unit and not parts & _MEASURES else Timeliness.NONE


def time_words(name: str) -> frozenset[str]:
    return frozenset(name_words(name)) & _TIME_WORDS


def unit_of(name: str) -> str | None:
    """The one unit of time that the name mentions."""
    known = _UNIT_WORDS | _UNIT_SYMBOLS
    units = {known[word] for word in words(_JOINT.sub(" ", name)) if word in known}
    return units.pop() if len(units) == 1 else None


def labelled_number(cell: object) -> tuple[str, float] | None:
    """The label and the number of a time such as "Day 3", "t0", "900s", or "X2001" as R writes a name."""
    if not isinstance(cell, str) or not (match := _LABELLED.fullmatch(cell.lower())):
        return None
    label = match[1] + match[3]
    is_known = label in _TIME_WORDS or label in _HINTS or label in _UNIT_SYMBOLS or label == "x"
    return (unit_of(label) or label, float(match[2])) if is_known else None
