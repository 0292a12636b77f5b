"""Names as people type them: any letter case, stray spaces, a unit in brackets."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

# Words that say only that a column holds amounts.
AMOUNTS = frozenset(
    {"value", "values", "count", "counts", "abundance", "density", "individuals", "number", "numbers", "n"}
    | {"biomass", "concentration", "population", "observed", "obs", "cells", "amount"}
)
_UNIT = re.compile(r" ?(\([^()]*\)|\[(?![\d, ]*\])[^\[\]]*\])$")  # not the index of N[0]
# In brackets, these make a column something other than the quantity that it names.
_DERIVED = re.compile(r"\b(log\d*|ln|sqrt|sd|se|sem|std|var|ci|error|min|max)\b", re.IGNORECASE)
# More names than this bury the point of a message.
_LISTED = 8


def words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+|[+%]", unicodedata.normalize("NFKC", name).casefold())


def fold(name: str) -> str:
    """The name without letter case, and with one kind of gap between its words."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def without_unit(name: str) -> str:
    unit = _UNIT.search(name)
    return name[: unit.start()] if unit and unit.start() and not _DERIVED.search(unit[1]) else name


def find(name: str, among: Sequence[str]) -> list[int]:
    """Where `name` stands in `among`, by the strictest comparison that finds it at all."""
    for key in (str.strip, fold):
        if found := [i for i, other in enumerate(among) if key(other) == key(name)]:
            return found
    return [i for i, other in enumerate(among) if words(without_unit(other)) == words(name) != []]


def listing(items: Iterable[object]) -> str:
    shown = [repr(item) for item in items]
    return ", ".join(shown[:_LISTED]) + (f" and {len(shown) - _LISTED} more" if len(shown) > _LISTED else "")


def counted(noun: str, items: Sequence[object]) -> str:
    """Such as "row 3" or "rows 1, 2"."""
    return f"{noun}{'s' * (len(items) != 1)} {listing(items)}"
