"""Which rows belong to which experiment, and under which treatment."""

import difflib
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxeco.errors import InputError
from jaxeco.tables.arguments import argument
from jaxeco.tables.cells import clean, spell
from jaxeco.tables.names import fold, is_design_name, listing
from jaxeco.tables.numerals import is_number, number_in
from jaxeco.tables.sheets import Sheet

ONLY_EXPERIMENT = "all"
_YES_OR_NO = frozenset({"yes", "no", "y", "n", "true", "false", "present", "absent", ""})
# A label this like another (by difflib's ratio), and this many times rarer, is a slip of the keyboard.
_TYPO_LIKENESS = 0.8
_TYPO_RARITY = 5
_MOST_TYPOS = 2  # a spelling that occurs more often is meant
# Comparing more pairs of labels than this would take many seconds.
_TYPO_PAIRS = 100_000


class Experiments(NamedTuple):
    names: pd.Series  # of each observation's experiment
    conditions: dict[str, dict[str, float]]  # experiment -> the parameters that its treatment sets
    columns: list[int]  # that tell the experiments apart
    notes: list[str]


def design_columns(sheet: Sheet) -> list[int]:
    return [i for i, name in enumerate(sheet.names) if is_design_name(name)]


def select_rows(sheet: Sheet, where: Mapping[str, object]) -> tuple[Sheet, list[str]]:
    """Keep the rows in which each named column has the value given, or one of a list of values."""
    notes = []
    for name, wanted in where.items():
        column = sheet.column(name)
        values = [clean(value) for value in np.atleast_1d(np.asarray(wanted, dtype=object)).tolist()]
        rows: set[int] = set()
        for value in values or [""]:
            if not (found := _rows_with(sheet, column, spell(value))):
                raise InputError(
                    f"{sheet.source}: no row has {spell(value)!r} in column {sheet.names[column]!r}. Choose from "
                    f"{listing(sorted(set(sheet.labels(column))))}."
                )
            rows.update(found)
        choice = " or ".join(map(spell, values))
        notes.append(f"Kept {len(rows)} of {len(sheet)} rows, where {sheet.names[column]!r} is {choice}.")
        sheet = sheet.take(sorted(rows))
    return sheet, notes


def _rows_with(sheet: Sheet, column: int, value: str) -> list[int]:
    labels = sheet.labels(column)
    number = number_in(value, ".")
    if number is not None and number.is_integer():  # 4 is 4.0, but plot 1.1 need not be plot 1.10
        return [row for row, label in enumerate(labels) if _canonical(label) == _canonical(value)]
    if number is not None and value not in labels and sheet.is_numeric(column):
        return np.flatnonzero(sheet.numbers(column) == number).tolist()
    # A letter or two, such as a genotype, may differ from another label in nothing but case.
    key = str if len(value) <= 2 and value in labels else fold
    return [row for row, label in enumerate(labels) if key(label) == key(value)]


def refuse_typos(
    sheet: Sheet, column: int, rows: Sequence[int], labels: Sequence[str], known: Collection[str] = ()
) -> None:
    """A misspelt label would take its row out of its series. If labels are `known`, only slips from those count."""
    tally = Counter(labels)
    common = [label for label, count in tally.items() if count >= _TYPO_RARITY and label in (known or tally)]
    if len(tally) * len(common) > _TYPO_PAIRS:
        return
    for row, label in zip(rows, labels, strict=True):
        is_numbered = any(map(str.isdigit, label))  # "plot 12" is much like "plot 1"
        if tally[label] <= _MOST_TYPOS and label not in known and not is_numbered:
            rivals = [other for other in common if tally[other] >= _TYPO_RARITY * tally[label]]
            if meant := difflib.get_close_matches(label, rivals, 1, _TYPO_LIKENESS):
                raise InputError(
                    f"{sheet.locate(row, column)}: {label!r} is rare, and much like {meant[0]!r}. Spell them alike if "
                    "they mean the same, and else give them names that differ more."
                )


def name_experiments(
    sheet: Sheet, table: pd.DataFrame, by: Sequence[int] | None, treatments: Mapping[str, int], spare: Sequence[int]
) -> Experiments:
    """Split the observations by the columns `by`, or else by those that are named like a design, and by treatment.

    `table` has the columns row, time, observable, replicate and place. `spare` are the sheet's columns with no use yet.
    """
    treatment_values = {name: _treatment(sheet, table, name, column) for name, column in treatments.items()}
    if by is None:
        named = sorted(set(design_columns(sheet)).intersection(spare), key=lambda i: fold(sheet.names[i]))
        columns = [i for i in named if _makes_series(table, _labels(sheet, table, i).map(_canonical))]
        columns = _with_headings(sheet, table, columns, spare)
    else:
        columns = [column for column in by if column not in treatments.values()]
    parts = [_design_labels(sheet, table, column, columns) for column in columns]
    parts += [table["replicate"]] * bool(table["replicate"].any())
    names = _join(table, parts)
    for name, values in treatment_values.items():
        varies_within_experiment = values.groupby(names).nunique().max() > 1
        if varies_within_experiment or treatments[name] in (by or ()):
            parts.append(values.map(lambda value, name=name: f"{name}={spell(value)}"))
            names = _join(table, parts)
            columns = [*columns, treatments[name]]
            if not _makes_series(table, names) and names.nunique() > 1:
                raise InputError(
                    f"{sheet.source}: column {sheet.names[treatments[name]]!r} is named like the parameter {name!r}, "
                    "but changes from time to time. A treatment has one value per experiment; rename or remove it."
                )
    conditions = {
        name: {key: float(values[rows[0]]) for key, values in treatment_values.items()}
        for name, rows in sorted(table.groupby(names).groups.items())
    }
    notes = [f"Column {sheet.names[i]!r} sets the parameter {name!r}." for name, i in treatments.items()]
    notes += [note for column in treatments.values() for note in sheet.noted_numbers(column)[1]]
    return Experiments(names, conditions, columns, notes)


def _with_headings(sheet: Sheet, table: pd.DataFrame, columns: list[int], spare: Sequence[int]) -> list[int]:
    """Where times ran across a row, a label above them that changes only as they begin again tells series apart."""
    if not sheet.headings:
        return columns
    goes_on = (table.groupby("row")["time"].first().diff() > 0).to_numpy()
    labels = {i: _labels(sheet, table, i).map(_canonical) for i in {*sheet.headings, *columns}}
    cells = pd.DataFrame(labels).groupby(table["row"]).first()
    changes = cells != cells.shift()
    headings = [i for i in sheet.headings if i in spare and changes[i].sum() > 1 and not changes[i][goes_on].any()]
    if not headings or not _makes_series(table, _join(table, [labels[i] for i in headings])):
        return columns
    columns = sorted({*columns, *headings})
    enough = [i for i in columns if cells[i].nunique() == len(cells[columns].drop_duplicates())]
    return enough[-1:] or columns


def holds_treatments(sheet: Sheet, table: pd.DataFrame, column: int) -> bool:
    """Whether each value of the column lasts through a series, as a parameter's would."""
    labels = _labels(sheet, table, column)
    return labels.nunique() == 1 or _makes_series(table, labels)


def _labels(sheet: Sheet, table: pd.DataFrame, column: int) -> pd.Series:
    return pd.Series(np.array(sheet.labels(column), dtype=object)[table["row"]], index=table.index)


def _join(table: pd.DataFrame, parts: list[pd.Series]) -> pd.Series:
    return pd.Series([", ".join(row) for row in zip(*parts, strict=True)] or ONLY_EXPERIMENT, index=table.index)


def _makes_series(table: pd.DataFrame, labels: pd.Series) -> bool:
    """Whether the labels make several groups that are mostly followed over time, as a sample's number does not."""
    times = table["time"].groupby(labels).nunique()
    return len(times) > 1 and 2 * (times > 1).sum() >= len(times)


def _repeats(table: pd.DataFrame, *keys: pd.Series) -> pd.Series:
    """Which observations have the time, the observable and the keys of an earlier one."""
    return pd.concat(
        [table["time"], table["observable"], table["replicate"], *keys], axis=1, ignore_index=True
    ).duplicated()


def _treatment(sheet: Sheet, table: pd.DataFrame, name: str, column: int) -> pd.Series:
    values = pd.Series(sheet.numbers(column)[table["row"]], index=table.index)
    if values.isna().any():
        row = table["row"][values.isna()].min()
        raise InputError(f"{sheet.locate(row, column)}: the parameter {name!r} has no value. Give it in every row.")
    return values


def _design_labels(sheet: Sheet, table: pd.DataFrame, column: int, columns: Sequence[int]) -> pd.Series:
    labels = _labels(sheet, table, column)
    if (labels == "").any():
        row = table["row"][labels == ""].min()
        raise InputError(
            f"{sheet.locate(row, column)}: the cell is empty, so the row belongs to no experiment. Fill in every row, "
            "without merged cells."
        )
    # Spellings such as "Mixed" and "mixed." are one label, unless they were counted at the same times, like AA and Aa.
    others = [_labels(sheet, table, i).map(_canonical) for i in columns if i != column]
    canonical = labels.map(_canonical)
    if _repeats(table, canonical, *others).sum() == _repeats(table, labels, *others).sum():
        labels = labels.groupby(canonical).transform(lambda spellings: spellings.mode()[0])
    once = ~table["row"].duplicated()
    refuse_typos(sheet, column, table["row"][once].tolist(), labels[once].tolist())
    prefix = fold(sheet.names[column])
    return labels.map({x: f"{prefix} {x.removesuffix('.0')}" if is_number(x) else x for x in set(labels)})


@lru_cache(maxsize=1024)
def _canonical(label: str) -> str:
    number = number_in(label, ".")
    return fold(label).rstrip(".") if number is None else spell(number)


def check_pooling(
    sheet: Sheet, table: pd.DataFrame, names: pd.Series, spare: Sequence[int], used: Sequence[int], *, strict: bool
) -> list[str]:
    """Refuse to pool series that the table tells apart or, if the user chose the columns, say that it was done."""
    repeats = _repeats(table, names)
    chosen = [sheet.names[i] for i in used]
    notes = []
    for column in spare:
        labels, name = _labels(sheet, table, column), sheet.names[column]
        if not _divides(table, names, labels, numeric=sheet.is_numeric(column)):
            continue
        if strict and (parted := repeats & ~_repeats(table, names, labels)).any():
            raise _second_value(
                sheet,
                table[parted],
                f"column {name!r} tells the two apart. Pass {argument('by', [*chosen, name])} for separate "
                f"experiments, {argument('where', {name: labels.iloc[0]})} for one of them, or "
                f"{argument('by', chosen)} to pool them.",
            )
        if repeats.any() or not _is_covariate(sheet, table, names, column):
            notes.append(
                f"Rows that differ in {name!r} were pooled. If it separates experiments, name it with {argument('by')}."
            )
    if not repeats.any():
        return notes
    blocks = _blocks(sheet, table)
    if strict and _divides(table, names, blocks, numeric=True) and not _repeats(table, names, blocks).any():
        raise _second_value(
            sheet,
            table[repeats],
            "the rows stand in blocks, as separate experiments would. Add a column 'experiment' that names them, or "
            f"pass {argument('by', chosen)} to pool them.",
        )
    first = table["place"][repeats].iloc[0]
    return [
        *notes,
        f"Values that repeat a time of their series ({repeats.sum()}, as in {first}) were kept as further counts of "
        "the same population. If they are separate experiments, add a column 'experiment' that names them.",
    ]


def _divides(table: pd.DataFrame, names: pd.Series, labels: pd.Series, *, numeric: bool) -> bool:
    """Whether the labels cut some series into smaller ones. Numbers that are unique to a time are measurements."""
    mostly_empty = 2 * (labels != "").sum() <= len(labels)
    if mostly_empty or labels.groupby([names, table["observable"]]).nunique().max() < 2:
        return False
    are_measurements = numeric and table["time"].groupby(labels).nunique().min() < 2
    return _makes_series(table, labels) and not are_measurements


def _is_covariate(sheet: Sheet, table: pd.DataFrame, names: pd.Series, column: int) -> bool:
    """Whether it is a number or a yes or no that comes and goes within a series, such as a winter's ice."""
    labels = _labels(sheet, table, column)
    if not (sheet.is_numeric(column) or _YES_OR_NO.issuperset(map(fold, labels.unique()))):
        return False
    series = labels.groupby([names, table["observable"]])
    return bool((series.agg(lambda each: (each != each.shift()).sum()) > series.nunique()).any())


def _blocks(sheet: Sheet, table: pd.DataFrame) -> pd.Series:
    """A number for each stretch of rows between empty rows, comments or repeated headers."""
    rows = np.array((sheet.whole or sheet).rows)
    block = dict(zip(rows, np.cumsum(np.diff(rows, prepend=rows[0]) > 1).tolist(), strict=True))
    return table["row"].map(lambda row: block[sheet.rows[row]])


def _second_value(sheet: Sheet, repeats: pd.DataFrame, advice: str) -> InputError:
    first = repeats.iloc[0]
    return InputError(
        f"{sheet.source}, {first['place']}: {first['observable']!r} has a second value at the same time, and {advice}"
    )
