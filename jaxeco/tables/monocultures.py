"""Treatments such as "monoculture", under which a table lists several cultures of one species each."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeco.tables.designs import ONLY_EXPERIMENT
from jaxeco.tables.names import listing, words
from jaxeco.tables.sheets import Sheet

_ALONE = frozenset({"monoculture", "monocultures", "mono", "alone", "separately"})


class Cultures(NamedTuple):
    names: pd.Series  # of each observation's experiment
    absent: dict[str, tuple[str, ...]]  # monoculture -> the species that it lacks
    notes: list[str]


def split_monocultures(
    sheet: Sheet, table: pd.DataFrame, names: pd.Series, columns: Iterable[int], *, all_species: bool
) -> Cultures:
    """Make each species that grew alone an experiment of its own.

    `columns` describe the treatment. `all_species` says that the table itself calls its observables species.
    """
    marked: np.ndarray = np.zeros(len(sheet), dtype=bool)
    for labels in map(sheet.labels, columns):
        marked |= np.isin(labels, [label for label in set(labels) if _ALONE.intersection(words(label))])
    alone = pd.Series(marked[table["row"]], index=table.index).groupby(names).transform("all")
    if not alone.any():
        return Cultures(names, {}, [])
    # One species and its resource may well be a monoculture. As many series as the mixture has cannot be one.
    seen = table["observable"].where(table["value"] != 0)
    has_every_series = seen.groupby(names).transform("nunique") == table["observable"].nunique()
    to_split = alone & has_every_series & (seen.nunique() > 1)
    if to_split.any() and alone.all() and not all_species:
        note = f"Though labelled as alone, {listing(sorted(set(seen.dropna())))} were taken to live together."
        return Cultures(names, {}, [note])
    names = names.where(~to_split, (names + ", " + table["observable"]).str.removeprefix(f"{ONLY_EXPERIMENT}, "))
    grown = seen[alone].dropna().groupby(names).unique()
    single = {name: found[0] for name, found in grown.items() if len(found) == 1}
    species = sorted(set(single.values()))
    if len(species) < 2:
        return Cultures(names, {}, [])
    absent = {name: tuple(other for other in species if other != one) for name, one in single.items()}
    note = f"Going by the labels, one species grew without the others in each of {listing(absent)}."
    return Cultures(names, absent, [note])
