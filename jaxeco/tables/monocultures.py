"""Treatments such as "monoculture", under which a table lists several cultures of one species each."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxeco.tables.designs import ONLY_EXPERIMENT
from jaxeco.tables.names import listing, words
from jaxeco.tables.sheets import Sheet

_ALONE = frozenset({"monoculture", "monocultures", "mono", "alone", "separately"})


def split_monocultures(
    sheet: Sheet, table: pd.DataFrame, names: pd.Series, columns: Iterable[int], *, all_species: bool
) -> tuple[pd.Series, dict[str, tuple[str, ...]], list[str]]:
    """Each observation's experiment, the species absent from each monoculture, and notes.

    `columns` describe the treatment. `all_species` says that the table itself calls its observables species.
    """
    marked: np.ndarray = np.zeros(len(sheet), dtype=bool)
    for labels in map(sheet.labels, columns):
        marked |= np.isin(labels, [label for label in set(labels) if _ALONE.intersection(words(label))])
    alone = pd.Series(marked[table["row"]], index=table.index).groupby(names).transform("all")
    if not alone.any():
        return names, {}, []
    # One species and its resource may well be a monoculture. As many series as the mixture has cannot be one.
    held = table["observable"].where(table["value"] != 0)
    full = alone & (held.groupby(names).transform("nunique") == table["observable"].nunique()) & (held.nunique() > 1)
    if full.any() and alone.all() and not all_species:
        return (
            names,
            {},
            [f"Though labelled as alone, {listing(sorted(set(held.dropna())))} were taken to live together."],
        )
    names = names.where(~full, (names + ", " + table["observable"]).str.removeprefix(f"{ONLY_EXPERIMENT}, "))
    grown = held[alone].dropna().groupby(names).unique()
    single = {name: found[0] for name, found in grown.items() if len(found) == 1}
    species = sorted(set(single.values()))
    if len(species) < 2:
        return names, {}, []
    absent = {name: tuple(other for other in species if other != one) for name, one in single.items()}
    return names, absent, [f"Going by the labels, one species grew without the others in each of {listing(absent)}."]
