"""Columns that set a parameter in each experiment. Only an exact name, or the user's word, does that."""

from collections.abc import Collection, Mapping, Sequence

import pandas as pd

from jaxeco.errors import InputError
from jaxeco.tables.arguments import argument
from jaxeco.tables.designs import holds_treatments
from jaxeco.tables.sheets import Sheet


def find_treatments(
    sheet: Sheet, parameters: Sequence[str], given: Mapping[str, str], observed: Sequence[str], times: Collection[int]
) -> tuple[dict[str, int], dict[str, int]]:
    """Parameter -> column, for the sure matches and for the loose ones, such as "K (mg/L)" for K."""
    sure, loose = {name: sheet.column(column) for name, column in given.items()}, {}
    for name in (name for name in parameters if name not in given):
        columns = [i for i in sheet.find(name) if i not in (*times, *sure.values()) and sheet.names[i] not in observed]
        if columns and sheet.names[columns[0]] == name:
            sure[name] = sheet.column(name)
        elif columns:
            rivals = [other for other in (*parameters, *observed) if other != name]
            unclaimed = [i for i in columns if sheet.is_numeric(i) and not any(i in sheet.find(r) for r in rivals)]
            if unclaimed:
                loose[name] = unclaimed[0]
    return sure, loose


def refuse_doubtful(sheet: Sheet, table: pd.DataFrame, loose: Mapping[str, int]) -> None:
    """A loose match whose values change from time to time is a measurement, and leaves no doubt."""
    for name, column in loose.items():
        if holds_treatments(sheet, table, column):
            raise InputError(
                f"{sheet.source}: column {sheet.names[column]!r} may set the parameter {name!r}, or be something else. "
                f"To set it, pass {argument('observe', {name: sheet.names[column]})}. To estimate it, rename the "
                f"column, or list {name!r} in {argument('free')} with all else that is to be estimated."
            )
