"""A user's table of counts as one tidy table: experiment, time, observable, value and place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxeco.errors import InputError, unknown_name
from jaxeco.tables.designs import design_columns, name_experiments, select_rows
from jaxeco.tables.matching import SPECIES_NAMES, SeriesSource, match_series
from jaxeco.tables.monocultures import Cultures, split_monocultures
from jaxeco.tables.names import counted, fold, listing
from jaxeco.tables.observations import labelled_rows, read_observations
from jaxeco.tables.sheets import Sheet, Table, read_sheet
from jaxeco.tables.times import find_time_columns


@dataclass(frozen=True, eq=False)
class Counts:
    """Observations, and everything that was assumed in reading them."""

    table: pd.DataFrame = field(repr=False)  # experiment, time, observable, value, place; sorted in that order
    matched: dict[str, str]  # observable -> its column or, in a long table, its label
    conditions: dict[str, dict[str, float]]  # every experiment -> the parameters that its treatment sets
    time_name: str
    origin: pd.Timestamp | None  # the date of time 0, if the times were dates
    notes: tuple[str, ...]
    absent: dict[str, tuple[str, ...]] = field(default_factory=dict)  # monoculture -> the species that it lacks


def read_counts(
    data: Table,
    observables: Sequence[str],
    *,
    observe: Mapping[str, str] | None = None,
    time: str | None = None,
    by: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    parameters: Sequence[str] = (),
    sheet: str | int | None = None,
) -> Counts:
    """Read the counts of a model's `observables` from a wide or long table.

    `observe` maps an observable to its column, or to its label in a long table. `time` names the time column, and
    `by` the columns that separate experiments (`[]` pools all rows). `where` maps columns to the values whose rows
    are kept. A column named like one of `parameters` gives that parameter's value in each experiment.
    """
    observe, where = _check_observe(observe, observables), _mapping(where, "where", "{'set': 4}")
    by = None if by is None else [str(name) for name in np.atleast_1d(by)]
    observed = [*observables, *observe.values()]
    expected = [*observed, *([str(time)] if time else []), *(by or ()), *map(str, where)]
    page, on_selection = select_rows(read_sheet(data, sheet=sheet, expected=expected), where)

    by_columns = None if by is None else list(dict.fromkeys(page.column(name) for name in by))
    named = {i for i, name in enumerate(page.names) if name in (*observed, *parameters)}
    time_columns = find_time_columns(page, time, named.union(by_columns or ()))
    treatments = _find_treatments(page, parameters, observed, time_columns)
    taken = {*time_columns, *treatments.values(), *(by_columns or ())}
    filters = {page.column(name) for name in where}
    series = match_series(page, observables, observe, taken, filters.union(design_columns(page)))

    page, on_labels = labelled_rows(page, series)
    table, origin, on_reading = read_observations(page, series, time_columns)
    cultures, conditions = _experiments(page, table, series, by_columns, treatments, taken, filters)
    table["experiment"] = cultures.names
    matched = {s.observable: s.labels[0] if s.labels else page.names[s.column] for s in series}
    on_matching = _describe(page, series, matched, time_columns)
    notes = (*page.notes, *on_selection, on_matching, *on_labels, *on_reading, *cultures.notes)
    present = set(table["observable"])
    matched = {observable: name for observable, name in matched.items() if observable in present}
    order = ["experiment", "time", "observable", "value"]
    table = table.sort_values([*order, "row"], ignore_index=True)[[*order, "place"]]
    return Counts(table, matched, conditions, page.names[time_columns[0]], origin, notes, cultures.absent)


def _experiments(
    sheet: Sheet,
    table: pd.DataFrame,
    series: list[SeriesSource],
    by: list[int] | None,
    treatments: dict[str, int],
    taken: set[int],
    filters: set[int],
) -> tuple[Cultures, dict[str, dict[str, float]]]:
    """The experiments, and the parameters of each. `taken` columns have another use, and `filters` chose the rows."""
    labels = series[0].label_column
    spare = [i for i in range(len(sheet.names)) if i not in {*taken, labels, *(one.column for one in series)}]
    names, conditions, used, notes = name_experiments(sheet, table, by, treatments, spare)
    describing = set() if by == [] else {*used, *filters, *design_columns(sheet)}
    all_species = labels is not None and fold(sheet.names[labels]) in SPECIES_NAMES
    cultures = split_monocultures(sheet, table, names, describing, all_species=all_species)
    conditions = {new: dict(conditions[old]) for new, old in sorted(set(zip(cultures.names, names, strict=True)))}
    if len(conditions) > 1:
        basis = f", by {counted('column', [sheet.names[i] for i in used])}" * bool(used)
        notes.insert(0, f"There are {len(conditions)} experiments{basis}: {listing(conditions)}.")
    notes += cultures.notes
    if unused := [sheet.names[i] for i in spare if i not in used and i not in filters]:
        notes.append(f"Not used: {counted('column', unused)}.")
    return cultures._replace(notes=notes), conditions


def _mapping(given: object, name: str, example: str) -> dict[str, object]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{name}= takes a dict such as {example}, not {given!r}")
    return dict(given or {})


def _check_observe(observe: object, observables: Sequence[str]) -> dict[str, str]:
    pairs = _mapping(observe, "observe", "{'prey': 'Hare'}")
    for observable, name in pairs.items():
        if observable not in observables:
            turned = "; observe= goes from the model's name to the table's" * (str(name) in observables)
            raise InputError(unknown_name("observable", observable, observables, "the model") + turned)
        if not isinstance(name, str | int):
            raise InputError(f"observe= takes one column or label for {observable!r}, not {name!r}")
    names = [str(name) for name in pairs.values()]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"observe= gives {name!r} to two observables. For a sum, define one observable for it.")
    return dict(zip(pairs, names, strict=True))


def _find_treatments(
    sheet: Sheet, parameters: Sequence[str], observed: list[str], time_columns: list[int]
) -> dict[str, int]:
    """Parameter -> column. A loose match must not be one for an observable or another parameter as well."""
    found = {}
    for name in parameters:
        columns = [i for i in sheet.find(name) if i not in time_columns and sheet.names[i] not in observed]
        if columns and sheet.names[columns[0]] != name:
            rivals = [other for other in (*parameters, *observed) if other != name]
            columns = [i for i in columns if sheet.is_numeric(i) and not any(i in sheet.find(r) for r in rivals)]
        if columns:
            found[name] = sheet.column(name)
    return found


def _describe(sheet: Sheet, series: list[SeriesSource], matched: dict[str, str], time_columns: list[int]) -> str:
    pairs = ", ".join(f"{observable} = {name!r}" for observable, name in matched.items())
    time = f"time = {sheet.names[time_columns[0]]!r}" + ", each series with its own" * (len(time_columns) > 1)
    if (labels := series[0].label_column) is None:
        return f"Matched columns: {pairs}; {time}."
    return f"Matched labels of {sheet.names[labels]!r}: {pairs}; values = {sheet.names[series[0].column]!r}; {time}."
