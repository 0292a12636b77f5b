"""Several columns for one observable, each an experiment: a list of them, a plate's wells, or a merged header."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pandas as pd

from jaxeco.errors import InputError, unknown_name
from jaxeco.tables.arguments import argument
from jaxeco.tables.matching import SeriesSource, match_series
from jaxeco.tables.names import NameOrList, find, is_statistic, listed_names, listing
from jaxeco.tables.sheets import Sheet

# Replicates are typically within this factor of one another. A standard deviation or a log is seldom as near.
_ALIKE = 3
_LEAST_CORRELATION = 0.5
_ROUNDING = 0.005  # of a mean, as a share of its largest value
_NUMBERED = re.compile(r"(r|rep|replicate|run|flask|well)?[ _.#]*(\d+|[a-z]|[ivx]+)", re.IGNORECASE)


def match_replicates(
    sheet: Sheet, observables: Sequence[str], observe: Mapping[str, NameOrList], taken: set[int], design: set[int]
) -> list[SeriesSource]:
    """Every series. `taken` and `design` are as for `match_series`."""
    offered = [*sheet.names]
    offered += [
        x for i in range(len(offered)) if observe and not sheet.is_numeric(i) for x in dict.fromkeys(sheet.labels(i))
    ]
    chosen = {o: listed_names(given, offered) for o, given in observe.items()}
    lists = {o: names for o, names in chosen.items() if names != [observe[o]]}
    matched = match_series(sheet, observables, {o: names[0] for o, names in chosen.items()}, taken, design)
    busy = taken | {one.column for one in matched}
    sources = []
    for observable in dict.fromkeys(one.observable for one in matched):
        found = [one for one in matched if one.observable == observable]
        if observable in lists:
            found = _listed(sheet, found[0], lists[observable])
        elif len(found) > 1 and not found[0].replicate:
            raise _which_of(sheet, observable, [one.column for one in found])
        elif len(found) == 1 and found[0].label_column is None:
            found = _under_merged_header(sheet, found[0], busy)
        sources.append(found)
    return _paired(sheet, sources)


def _which_of(sheet: Sheet, observable: str, columns: list[int]) -> InputError:
    which = " and ".join(f"{sheet.letters[i]} ({sheet.names[i]!r})" for i in columns)
    every = argument("observe", {observable: [sheet.names[i] for i in columns]})
    return InputError(
        f"{sheet.source}: columns {which} could each hold {observable!r}. If they are replicates, pass {every}. Else "
        f"give them different names, and choose one with {argument('observe')}."
    )


def _listed(sheet: Sheet, first: SeriesSource, names: list[str]) -> list[SeriesSource]:
    """A source for each name. `first` shows whether they name columns or labels."""
    if first.label_column is None:
        found = [replace(first, column=i, replicate=sheet.names[i]) for i in sheet.columns_named(names, "column")]
    else:
        labels, found = sorted(set(sheet.labels(first.label_column))), []
        for name in dict.fromkeys(names):
            if not (spellings := tuple(labels[i] for i in find(name, labels))):
                raise InputError(unknown_name("label", name, labels, f"Column {sheet.names[first.label_column]!r}"))
            found.append(replace(first, labels=spellings, replicate=spellings[0]))
    has_own_names = len({one.replicate for one in found}) == len(found)
    return found if has_own_names and not any(sheet.is_unnamed(one.column) for one in found) else _numbered(found)


def _numbered(sources: list[SeriesSource]) -> list[SeriesSource]:
    return [replace(one, replicate=f"replicate {number}") for number, one in enumerate(sources, 1)]


def _under_merged_header(sheet: Sheet, first: SeriesSource, busy: set[int]) -> list[SeriesSource]:
    """A merged cell leaves its name over the first of its columns, and none over the others."""
    name = sheet.names[first.column]

    def continues(i: int) -> bool:
        is_renamed = re.fullmatch(rf"{re.escape(name)}\.\d+", sheet.names[i]) is not None  # by pandas
        is_nameless = sheet.is_unnamed(i) and i not in sheet.after_gaps
        return (is_nameless or is_renamed) and i not in busy and sheet.is_numeric(i)

    others = list(takewhile(continues, range(first.column + 1, len(sheet.names))))
    columns = [first.column, *(i for i in others if not is_statistic(sheet.subname(i)))]
    if len(columns) == 1:
        return [first]
    subnames = [sheet.subname(i) for i in columns]
    if all(map(_NUMBERED.fullmatch, subnames)) or (not any(subnames[1:]) and _look_like_replicates(sheet, columns)):
        return _numbered([replace(first, column=i) for i in columns])
    names = [sheet.names[i] for i in columns]
    raise InputError(
        f"{sheet.source}: the numbers in {listing(names[1:])} may be replicates of {name!r} under one header, or "
        f"something else. Pass {argument('observe', {first.observable: names})} for replicates, or give those columns "
        "names of their own."
    )


def _look_like_replicates(sheet: Sheet, columns: list[int]) -> bool:
    """Whether the columns rise and fall together, are of one size, and none is the mean of the others."""
    values = pd.DataFrame({i: sheet.numbers(i) for i in columns})
    sizes, together = values.abs().mean(), values.corr().to_numpy()
    if sizes.max() > _ALIKE * sizes.min() or not np.all(together >= _LEAST_CORRELATION):
        return False
    is_mean = lambda i: (values[i] - values.drop(columns=i).mean(axis=1)).abs().max() <= _ROUNDING * values[i].max()
    return not any(map(is_mean, (columns[0], columns[-1])))


def _paired(sheet: Sheet, sources: list[list[SeriesSource]]) -> list[SeriesSource]:
    """The first columns of all observables are one experiment, their second columns another, and so on."""
    if len({len(found) for found in sources}) > 1:
        sizes = ", ".join(f"{found[0].observable!r} has {len(found)}" for found in sources)
        raise InputError(
            f"{sheet.source}: each experiment takes one column of each observable, but {sizes}. Give equally long "
            f"lists with {argument('observe')}, and a name to any column of numbers that has none."
        )
    series = []
    for together in zip(*sources, strict=True):
        name = " + ".join(dict.fromkeys(one.replicate for one in together)) if len(sources[0]) > 1 else ""
        series += [replace(one, replicate=name) for one in together]
    if len({(one.column, one.labels) for one in series}) < len(series):
        raise InputError(f"{argument('observe')} gives one column to two observables. Give each its own.")
    return series
