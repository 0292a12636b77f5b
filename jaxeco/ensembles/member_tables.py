"""An ensemble's draws, from a dict or a table, checked against the model."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxeco.errors import InputError, unknown_name
from jaxeco.execution.memory import require_memory
from jaxeco.numerics import precision
from jaxeco.symbolic.layout import Layout
from jaxeco.system import Model
from jaxeco.system.domains import as_numbers
from jaxeco.tables.sheets import read_sheet

# Columns of numbers that only tell a table's rows apart. Any other unknown name may be a misspelt parameter.
_ROW_NAMES = re.compile(r"id|index|member|row|run|set|chain|draw|unnamed\b.*", re.IGNORECASE)


class Members(NamedTuple):
    """Arrays with an entry per member."""

    values: dict[str, np.ndarray]  # of parameters and starting values
    labels: dict[str, np.ndarray]  # which are only carried into the result
    described: dict[str, str]  # how each of the values was made

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))


DrawSource: TypeAlias = Mapping[str, Any] | pd.DataFrame | str | os.PathLike[str] | Members


def members_of(model: Model, draws: DrawSource) -> Members:
    if isinstance(draws, Members):
        return draws
    columns, labels = _columns(model, draws)
    if not columns:
        raise InputError(f"the draws set nothing; {model.name} has: {', '.join([*model.params, *model.states])}")
    values = {name: _checked(model, name, column) for name, column in columns.items()}
    lengths = {name: len(column) for name, column in (values | labels).items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise InputError(f"the draws must be equally long, but {listed}; for every combination use je.draws.grid")
    if len({_without_spaces(name) for name in values}) < len(values):
        raise InputError(f"the draws set one entry twice: {', '.join(values)}")
    return Members(values, labels, {name: getattr(draws, "described", {}).get(name, "given") for name in values})


def crossed(parts: Sequence[Members]) -> Members:
    """Every member of each part with every member of the others. The last changes fastest."""
    if len(parts) == 1:
        return parts[0]
    names = [name for part in parts for name in part.values]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{twice[0]!r} is both an axis and a draw; drop one of them")
    size = math.prod(part.size for part in parts)
    member_bytes = 8 * (len(names) + len(parts))  # its values, and an index into each part
    require_memory(size * member_bytes, f"{size:,} members", "use fewer values per axis, or fewer draws")
    places = list(zip(parts, np.unravel_index(np.arange(size), [part.size for part in parts]), strict=True))
    return Members(
        {name: x[index] for part, index in places for name, x in part.values.items()},
        {name: x[index] for part, index in places for name, x in part.labels.items()},
        {name: text for part in parts for name, text in part.described.items()},
    )


def _without_spaces(name: str) -> tuple[str, str]:
    """The array and the index, which are the same for `A[0, 1]` and `A[0,1]`."""
    return Layout.array_of(name), name.partition("[")[2].replace(" ", "")


def _is_known(model: Model, name: object) -> bool:
    return bool(model.traced.params.positions(str(name)) or model.traced.states.positions(str(name)))


def _as_in_model(model: Model, name: str) -> str:
    """A file's header in another letter case means the model's name, if only one is like it."""
    alike = [known for known in (*model.params, *model.states) if known.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 and not _ROW_NAMES.fullmatch(name) else name


def _columns(model: Model, draws: object) -> tuple[Mapping[str, object], dict[str, np.ndarray]]:
    """The columns that set values, not yet checked, and those that only label the rows."""
    if isinstance(draws, str | os.PathLike | pd.DataFrame):
        return _of_table(model, draws)
    if isinstance(draws, Mapping):
        return {str(name): column for name, column in draws.items()}, {}
    raise InputError(
        'draws must be a dict of equally long arrays such as {"K": [500, 1100]}, a table, the path of one, '
        f"or a fit's draws such as fit.sample(), not {type(draws).__name__}"
    )


def _of_table(
    model: Model, source: pd.DataFrame | str | os.PathLike[str]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    columns: dict[str, np.ndarray] = {}
    labels: dict[str, np.ndarray] = {}
    for name, column in _of_frame(source) if isinstance(source, pd.DataFrame) else _of_file(model, source):
        if name in columns or name in labels:
            raise InputError(f"the table has two columns called {name!r}; drop one")
        if _is_known(model, name) or (column.dtype.kind in "biuf" and not _ROW_NAMES.fullmatch(name)):
            columns[name] = column
        else:
            labels[name] = column if column.dtype.kind in "biuf" else column.astype(str)
    return columns, labels


def _of_frame(frame: pd.DataFrame) -> list[tuple[str, np.ndarray]]:
    index_is_named = any(name is not None and name not in frame for name in frame.index.names)
    if index_is_named or frame.index.dtype.kind == "O":
        frame = frame.reset_index(allow_duplicates=True)
    return [(str(name).strip(), column.to_numpy()) for name, column in frame.items()]


def _of_file(model: Model, path: str | os.PathLike[str]) -> list[tuple[str, np.ndarray]]:
    sheet, columns = read_sheet(path, expected=[*model.params, *model.states]), []
    for i, header in enumerate(sheet.names):
        name = _as_in_model(model, header) if sheet.is_numeric(i) else header
        known = _is_known(model, name)
        values = sheet.numbers(i) if known or sheet.is_numeric(i) else np.array(sheet.labels(i))
        if known and np.isnan(values).any():
            raise InputError(
                f"{sheet.locate(int(np.isnan(values).argmax()), i)} has no value; give one, or drop the row"
            )
        columns.append((name, values))
    return columns


def _checked(model: Model, name: str, column: object) -> np.ndarray:
    defaults = {**model.params, **model.states}
    whole = name if name in defaults else Layout.array_of(name)
    if not _is_known(model, name) or whole not in defaults:
        known = [*model.traced.params.entries, *model.traced.states.entries] if "[" in name else defaults
        raise InputError(f"in the draws: {unknown_name('name', name, known, model.name)}")
    values = as_numbers(column, f"the draw of {name!r}")
    model.traced.domain(whole).check(values, f"the draw of {name!r}")
    own = defaults[name].shape if name in defaults else ()
    if not values.ndim:
        raise InputError(f"the draws of {name!r} are one number; a fixed value goes in params or y0")
    if values.shape[1:] != own:
        entry = f"; or draw one entry, as in '{name}[{','.join('0' * len(own))}]'" if own else ""
        wanted = ", ".join(["members", *map(str, own)])
        raise InputError(f"the draws of {name!r} have shape {values.shape}, but must have shape ({wanted}){entry}")
    if not len(values):
        raise InputError(f"the draws of {name!r} are empty; give at least one member")
    return values.astype(precision.real(), copy=False)  # A copy would be a large part of a large ensemble's memory.
