"""A user's table of counts as one tidy table: experiment, time, observable, value and place."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxeco.errors import InputError, unknown_name
from jaxeco.tables.arguments import argument
from jaxeco.tables.designs import Experiments, check_pooling, design_columns, name_experiments, select_rows
from jaxeco.tables.matching import SeriesSource
from jaxeco.tables.monocultures import Cultures, split_monocultures
from jaxeco.tables.names import SPECIES_NAMES, NameOrList, counted, fold, listing
from jaxeco.tables.observations import labelled_rows, read_observations
from jaxeco.tables.replicates import match_replicates
from jaxeco.tables.sheets import Sheet, Table, read_sheet
from jaxeco.tables.time_checks import check_times
from jaxeco.tables.time_columns import TimeSource, find_time
from jaxeco.tables.treatments import find_treatments, refuse_doubtful

# Arguments of their own, which a user may take for names to match.
_ARGUMENTS = ("time", "by", "where", "sheet")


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
    observe: Mapping[str, NameOrList] | None = None,
    time: NameOrList | None = None,
    by: NameOrList | None = None,
    where: Mapping[str, object] | None = None,
    parameters: Sequence[str] = (),
    free: Collection[str] = (),
    sheet: str | int | None = None,
) -> Counts:
    """Read the counts of a model's `observables` from a wide or long table.

    `observe` maps an observable to its column, or to its label in a long table, or to a list of either with one for
    each experiment. `time` names the time column, or its parts, and `by` the columns that separate experiments (`[]`
    pools all rows). `where` maps columns to the values whose rows are kept. A column with the name of one of
    `parameters` gives that parameter's value in each experiment. If the name is only similar, `observe` must confirm
    it, or the parameter be among those that the user set `free`.
    """
    observe, setting = _check_observe(observe, observables, parameters)
    where = _mapping(where, "where", "{'set': 4}")
    times, by = _names(time) or [], _names(by)
    observed = [*observables, *(name for given in observe.values() for name in _names(given) or ())]
    expected = [*observed, *times, *(by or ()), *map(str, where)]
    page, on_selection = select_rows(read_sheet(data, sheet=sheet, expected=expected, times=times), where)

    by_columns = None if by is None else list(dict.fromkeys(page.column(name) for name in by))
    filters = {page.column(name) for name in where}
    named = {i for i, name in enumerate(page.names) if name in (*observed, *parameters)}.union(by_columns or ())
    clock = find_time(page, times[0] if len(times) == 1 else times or None, named, by_columns or design_columns(page))
    treatments, doubtful = find_treatments(page, parameters, setting, observed, clock.columns)
    taken = {*clock.columns, *treatments.values(), *(by_columns or ())}
    series = match_replicates(
        page, observables, observe, taken.union(doubtful.values()), filters.union(design_columns(page))
    )

    page, on_labels = labelled_rows(page, series)
    table, read, on_reading = read_observations(page, series, clock)
    refuse_doubtful(page, table, {name: column for name, column in doubtful.items() if name not in free})
    taken |= {one.column for one in series}
    spare = [i for i in range(len(page.names)) if i not in taken and i != series[0].label_column]
    found = name_experiments(page, table, by_columns, treatments, spare)
    spare = [i for i in spare if i not in found.columns]
    table["experiment"] = found.names
    check_times(page, table, clock, read.unit, spare, pooling=by == [])
    found.notes.extend(check_pooling(page, table, found.names, spare, found.columns, strict=by is None))
    describing = set() if by == [] else {*found.columns, *filters, *design_columns(page)}
    cultures, conditions = _cultures(page, table, series, found, describing)
    table["experiment"] = cultures.names

    notes = [*page.notes, *on_selection, _describe(page, series, clock), *on_labels, *on_reading, *cultures.notes]
    if unused := [page.names[i] for i in spare if i not in filters]:
        notes.append(f"Not used: {counted('column', unused)}.")
    present = set(table["observable"])
    matched = {o: ", ".join(names) for o, names in _matched(page, series).items() if o in present}
    order = ["experiment", "time", "observable", "value"]
    table = table.sort_values([*order, "row"], ignore_index=True)[[*order, "place"]]
    return Counts(table, matched, conditions, read.name, read.origin, tuple(notes), cultures.absent)


def _cultures(
    sheet: Sheet, table: pd.DataFrame, series: list[SeriesSource], found: Experiments, describing: set[int]
) -> tuple[Cultures, dict[str, dict[str, float]]]:
    """The experiments, with monocultures apart, and the parameters of each. `describing` columns name treatments."""
    labels = series[0].label_column
    all_species = labels is not None and fold(sheet.names[labels]) in SPECIES_NAMES
    cultures = split_monocultures(sheet, table, found.names, describing, all_species=all_species)
    pairs = sorted(set(zip(cultures.names, found.names, strict=True)))
    conditions = {new: dict(found.conditions[old]) for new, old in pairs}
    notes = [*found.notes, *cultures.notes]
    if len(conditions) > 1:
        basis = f", by {counted('column', [sheet.names[i] for i in found.columns])}" * bool(found.columns)
        notes.insert(0, f"There are {len(conditions)} experiments{basis}: {listing(conditions)}.")
    return cultures._replace(notes=notes), conditions


def _names(given: object) -> list[str] | None:
    if given is None:
        return None
    return [str(name) for name in (given if isinstance(given, Iterable) and not isinstance(given, str) else [given])]


def _mapping(given: object, name: str, example: str) -> dict[str, object]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{name}= takes a dict such as {example}, not {given!r}")
    return dict(given or {})


def _check_observe(
    observe: object, observables: Sequence[str], parameters: Sequence[str]
) -> tuple[dict[str, NameOrList], dict[str, str]]:
    """What is given for observables, and the columns that are given for parameters."""
    pairs: dict[str, NameOrList] = {}
    setting = {}
    for key, given in _mapping(observe, "observe", "{'prey': 'Hare'}").items():
        names = _names(given)
        if not names or isinstance(given, Mapping):
            raise InputError(f"{argument('observe')} takes a column or label for {key!r}, or a list, not {given!r}")
        if key in observables:
            pairs[key] = str(given) if np.isscalar(given) else names
        elif key in parameters:
            setting[key] = ",".join(names)
        elif key in _ARGUMENTS:
            raise InputError(f"{key!r} is no observable of the model. Write {argument(key, names[0])} by itself.")
        else:
            turned = f"; {argument('observe')} goes from the model's name to the table's" * (names[0] in observables)
            raise InputError(unknown_name("observable", key, observables, "the model") + turned)
    claims = Counter(name for given in pairs.values() for name in set(_names(given) or ()))
    if twice := [name for name, count in claims.items() if count > 1]:
        raise InputError(
            f"{argument('observe')} gives {twice[0]!r} to two observables. For a sum, define one observable for it."
        )
    return pairs, setting


def _matched(sheet: Sheet, series: list[SeriesSource]) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for one in series:
        names.setdefault(one.observable, []).append(one.labels[0] if one.labels else sheet.names[one.column])
    return names


def _describe(sheet: Sheet, series: list[SeriesSource], clock: TimeSource) -> str:
    pairs = ", ".join(f"{observable} = {listing(names)}" for observable, names in _matched(sheet, series).items())
    names = [repr(sheet.names[i]) for i in clock.columns]
    own = ", each series with its own" * (len(names) > 1)
    time = "time = " + (" + ".join(names) if clock.parts else names[0] + own)
    if (labels := series[0].label_column) is None:
        return f"Matched columns: {pairs}; {time}."
    return f"Matched labels of {sheet.names[labels]!r}: {pairs}; values = {sheet.names[series[0].column]!r}; {time}."
